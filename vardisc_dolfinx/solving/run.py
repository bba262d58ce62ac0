"""What every solve does around its algorithm: check the arguments, record, report failure."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from ..arrays import EPS
from ..errors import Breakdown, ConvergenceError, InputError
from ..interrupts import deferred
from ..io.container import replaceable
from ..io.record import Record
from ..linalg.options import Options
from ..loading.load import Restorer, read, restart_notes, with_notes
from ..modeling.controls import is_count
from ..modeling.data import real_array
from ..optimize.iterate import Iterate
from ..optimize.methods import METHODS
from ..optimize.newton import Observer
from ..optimize.stopping import Settings
from ..optimize.verify import verified
from ..results.history import History, Step
from ..results.solution import BaseSolution, Bookmark
from .messages import explained
from .progress import Recorder

Result_co = TypeVar("Result_co", bound=BaseSolution, covariant=True)


@dataclass(frozen=True)
class Request:
    """The arguments of `solve`, and the message for a run that takes all its steps."""

    method: str
    initial: Any
    settings: Settings
    callback: Callable[[Step], Any] | None
    checkpoint: Any = None
    out_of_steps: str = "No convergence within `max_iterations` steps: raise it."

    @classmethod
    def checked(
        cls,
        method: Any,
        initial: Any,
        tol: Any,
        max_iterations: Any,
        callback: Any,
        options: Options,
        checkpoint: Any = None,
    ) -> "Request":
        """The request, or an `InputError`."""
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f"`method` must be one of {', '.join(METHODS)}, not {method!r}.")
        if tol is not None:
            tol = real_array(tol, "tol")
            if tol.ndim or not 0 < tol < np.inf:
                raise InputError(f"`tol` must be a positive number or None, not {tol}.")
            tol = float(tol)
        if not is_count(max_iterations):
            raise InputError(
                f"`max_iterations` must be a positive integer, not {max_iterations!r}."
            )
        if callback is not None and not callable(callback):
            raise InputError("`callback` must be a function of one Step, such as vd.monitor.")
        settings = Settings(tol, int(max_iterations), options)
        return cls(method, initial, settings, callback, checkpoint)

    def require_newton(self, problem: str) -> None:
        """Raise unless the method is the default one."""
        if self.method != "newton":
            raise InputError(f'`method` {self.method!r} does not solve {problem}: use "newton".')


class Driver(Restorer[Result_co], Protocol[Result_co]):
    """Solves one class of problem."""

    def iterate(self, request: Request, observe: Observer) -> Iterate:
        """Read the present data, and iterate to the optimum."""

    def controls(self, iterate: Iterate) -> tuple[Any, ...]:
        """The controls of an iterate, as the user gets them."""

    def norm(self, iterate: Iterate) -> float:
        """Return the norm of those controls."""

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> Result_co:
        """What the user gets."""

    def marked(self, record: Record) -> Record:
        """Return the record of an unfinished run with what `fits` compares."""

    @property
    def quadratic(self) -> bool:
        """Whether the problem is linear-quadratic, so that it ought to be convex."""


def run(driver: Driver[Result_co], request: Request, options: Options) -> Result_co:
    """Make a solution of the last iterate, also for the error of a failure."""
    kind, checkpoint = driver.kind(), request.checkpoint

    def unfinished() -> Result_co:
        assert recorder.last is not None
        solution = driver.solution(recorder.last, History(recorder.history))
        record, bookmark = (
            with_notes(driver.marked(solution._record), recorder.notes),
            Bookmark(kind, recorder.notes),
        )
        return replace(solution, converged=False, _record=record, _bookmark=bookmark)

    keep = None if checkpoint is None else lambda: unfinished().save(checkpoint)
    recorder = Recorder(request.callback, driver.controls, driver.norm, keep)
    if checkpoint is not None and driver.comm.bcast(replaceable(driver.comm, checkpoint).exists()):
        request = replace(request, initial=read(driver, checkpoint)[0])
    notes = restart_notes(driver, request.initial)
    request = replace(request, settings=replace(request.settings, notes=notes))
    with deferred(driver.comm), options.installed():
        try:
            last = _checked(driver.iterate(request, recorder), recorder, request)
        except ConvergenceError as error:
            message = explained(error, request.method, request.out_of_steps, recorder.last, options)
            if recorder.last is None:
                raise ConvergenceError(message) from None
            step = recorder.history[-1]
            message += f" The bound is {step.error_bound:.3g} after {step.iteration} steps."
            raise ConvergenceError(message, unfinished()) from None
        bound, norm = recorder.history[-1].error_bound, last.controls.norm
        automatic = request.settings.tol is None and request.method != "post-processing"
        if automatic and norm and bound > max(1e-2 * norm, EPS * recorder.first_norm):
            warnings.warn(
                f"Rounding limits the error bound to {bound:.1e}, while the control's norm is "
                f"{norm:.1e}: the optimal control is zero, or `alpha` is too small for doubles.",
                stacklevel=4,
            )
        if driver.quadratic and not driver.convex:
            warnings.warn(
                "`J` is not known to be convex in the state, so the answer may be a saddle point "
                "and is not certified: check the signs of its quadratic and its mixed terms.",
                stacklevel=4,
            )
        if unused := options.unused(driver.comm):
            warnings.warn(
                f"No solver has used {', '.join(map(repr, unused))} of `petsc_options`: check the "
                "spelling, and whether it belongs to the solver in use.",
                stacklevel=4,
            )
        solution = driver.solution(last, History(recorder.history))
        if checkpoint is not None:
            solution.save(checkpoint)
        return solution


def _checked(iterate: Iterate, recorder: Recorder, request: Request) -> Iterate:
    """The iterate after the last check, with a bound in the history that holds for it."""
    step, tol = recorder.history[-1], request.settings.tol
    try:
        last = verified(iterate)
    except ConvergenceError:
        recorder.history[-1] = replace(step, error_bound=np.inf)
        raise
    if last is not iterate and last.bound > step.error_bound:
        recorder.history[-1] = replace(step, error_bound=last.bound)
        if last.bound > max(10 * step.error_bound, 1e-9 * last.controls.norm) or (
            tol and request.method != "post-processing" and last.bound > tol
        ):
            raise Breakdown("The linear solves were too inexact for the error bound")
    return last
