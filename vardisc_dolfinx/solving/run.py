"""What every solve does around its algorithm: resume, record the steps, check, and warn."""

import logging
from dataclasses import replace
from typing import Generic

import numpy as np

from ..arrays import EPS
from ..errors import Breakdown, ConvergenceError, InputError, StepLimit, warn
from ..formulation.base import Formulation
from ..formulation.solutions import Result
from ..loading.read import restart_state
from ..optimize.iterate import Iterate
from ..optimize.report import Report
from ..optimize.verify import verified
from ..parallel import collectively
from ..quadrature.law import SetSizes
from ..results.history import History, Step
from .messages import breakdown_message, out_of_steps_message
from .progress import Progress
from .request import Request

_log = logging.getLogger("vardisc_dolfinx")

# The last check may raise the bound by this factor, or to this share of ‖u‖, without an error.
_BOUND_GROWTH, _NEGLIGIBLE_BOUND = 10, 1e-9
# A run whose bound is above this share of ‖u‖ has failed, even if rounding allows no better.
_POOR_BOUND = 1e-2
# In time, a solve holds at least so many vectors over all times.
_TRAJECTORIES = 12
_UNSTABLE = "raise `alpha`, and check whether `F` is unstable, as with a wrong sign"


class Run(Generic[Result]):
    """One call of `solve`.

    Attributes:
        answer: The iterate of the solution, once there is one.
    """

    answer: Iterate

    def __init__(self, formulation: Formulation[Result], request: Request) -> None:
        self._formulation = formulation
        self._request = request
        self._comm = formulation.comm
        self._history: list[Step] = []
        self._last: Report | None = None
        self._first_norm = 0.0
        self._progress = Progress(request.settings)

    def solve(self) -> Result:
        """Return the solution.

        Raises:
            ConvergenceError: It holds the solution of the last iterate, if there is one.
        """
        formulation, request = self._formulation, self._request
        initial, checkpoint = request.initial, request.checkpoint
        formulation.system.check_memory(_TRAJECTORIES)
        restart = restart_state(formulation, initial)
        settings = replace(request.settings, restart=restart, subspace=formulation.subspace)
        try:
            last = formulation.optimize(request.method, initial, settings, self._record)
            self._count_late_solves(last)
            last = self._after_last_check(last)
            self._check_floor(last)
        except StepLimit:
            raise self._failure(out_of_steps_message(request, self._last_iterate)) from None
        except Breakdown as error:
            raise self._failure(breakdown_message(error, request, self._last_iterate)) from None
        except ConvergenceError as error:
            raise self._failure(str(error)) from None
        except np.linalg.LinAlgError:  # The small dense matrices are the same on all ranks.
            raise self._failure(f"The iteration has overflowed: {_UNSTABLE}.") from None
        self._warn()
        self.answer = last
        solution = self._solution_of(last)
        *earlier, step = self._history  # The last check may have refined the state.
        step = replace(step, objective=solution.objective, violation=solution.violation)
        solution = replace(solution, history=History([*earlier, step]))
        if checkpoint is not None:
            solution.save(checkpoint)
        return solution

    @property
    def _last_iterate(self) -> Iterate | None:
        return None if self._last is None else self._last.iterate

    def _record(self, report: Report) -> None:
        """Add a step to the history, save the checkpoint, and show the step to the user."""
        self._last, iterate, request = report, report.iterate, self._request
        if not self._history:
            self._first_norm = iterate.controls.norm
        step = Step(
            iteration=len(self._history),
            error_bound=report.error_bound,
            step_length=report.step_length,
            cg_iterations=report.cg_iterations,
            pde_solves=iterate.model.solves - sum(step.pde_solves for step in self._history),
            sets=tuple(SetSizes(*sizes) for sizes in iterate.controls.set_sizes.tolist()),
            round=report.round,
            **self._formulation.numbers(report)._asdict(),
        )
        self._history.append(step)
        if request.checkpoint is not None:
            self._unfinished(report).save(request.checkpoint)
        if self._comm.rank == 0:
            _log.info("%s", step)
        if request.callback is not None:
            controls = self._formulation.controls(iterate)
            step = replace(step, controls=controls, progress=self._progress.after(report))
            with collectively(self._comm):
                request.callback(step)

    def _count_late_solves(self, last: Iterate) -> None:
        """Give the last step the solves that came after its report, as in the test of a minimum."""
        *earlier, step = self._history
        solves = last.model.solves - sum(each.pde_solves for each in earlier)
        self._history[-1] = replace(step, pde_solves=solves)

    def _solution_of(self, iterate: Iterate) -> Result:
        solution = self._formulation.solution(iterate, History(self._history))
        return replace(solution, _alpha_is_chosen=self._request.alpha_is_chosen)

    def _unfinished(self, report: Report) -> Result:
        """Return the solution of the last report, with all that is needed to go on from it."""
        formulation = self._formulation
        solution = self._solution_of(report.iterate)
        return replace(
            solution,
            converged=False,
            _record=formulation.with_restart(solution._record, report.restart),
            _restart_signature=formulation.restart_signature(),
        )

    def _failure(self, message: str) -> ConvergenceError:
        """Return the error that the user gets, with the last iterate's solution if there is one."""
        if self._last is None:
            return ConvergenceError(message)
        step = self._history[-1]
        message += f" The bound is {step.error_bound:.3g} after {step.iteration} steps."
        try:
            return ConvergenceError(message, self._unfinished(self._last))
        except InputError:  # The objective has overflowed there.
            return ConvergenceError(message)

    def _after_last_check(self, iterate: Iterate) -> Iterate:
        """Return the `verified` iterate, and give the history a bound that holds for it."""
        step, request = self._history[-1], self._request
        try:
            last = verified(iterate)
        except ConvergenceError:
            self._history[-1] = replace(step, error_bound=np.inf)
            raise
        if last is iterate or not last.bound > step.error_bound:
            return last
        self._history[-1] = replace(step, error_bound=last.bound)
        allowed = max(_BOUND_GROWTH * step.error_bound, _NEGLIGIBLE_BOUND * last.controls.norm)
        if request.settings.tol is not None and request.stops_at_bound:
            allowed = min(allowed, request.settings.tol)
        if last.bound > allowed:
            raise Breakdown("The linear solves were too inexact for the error bound")
        return last

    def _check_floor(self, last: Iterate) -> None:
        """Raise if the run has ended on a rounding floor that leaves the control in doubt."""
        request, bound, norm = self._request, self._history[-1].error_bound, last.controls.norm
        may_be_on_floor = request.settings.tol is None and request.stops_at_bound
        allowed = max(_POOR_BOUND * norm, EPS * self._first_norm, request.settings.absolute_tol)
        if (
            may_be_on_floor
            and norm
            and bound > allowed
            and not self._formulation.control_vanishes(last)
        ):
            raise ConvergenceError(
                f"Rounding limits the error bound to {bound:.1e}, while the control's norm is "
                f"{norm:.1e}: {_UNSTABLE}. To accept such a bound, give it as `tol`."
            )

    def _warn(self) -> None:
        """Warn of all that is doubtful about a successful run."""
        formulation, request = self._formulation, self._request
        if formulation.linear_quadratic and not formulation.convex:
            warn(
                "`J` is not known to be convex in the state, so the answer may be a saddle point "
                "and is not certified: check the signs of its quadratic and its mixed terms."
            )
        if unused := request.settings.options.unused(self._comm):
            warn(
                f"No solver has used {', '.join(map(repr, unused))} of `petsc_options`: check the "
                "spelling, and whether it belongs to the solver in use."
            )
