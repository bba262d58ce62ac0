"""The loop on the multipliers of constraints, around SQP: the augmented Lagrangian method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..arrays import EPS, Array
from ..errors import ConvergenceError
from ..parallel import dot, largest, total
from ..pde.limits import Limits
from ..quadrature.cuts import Accuracy
from .iterate import Iterate
from .loop import Observer, Report
from .penalty import Penalized, Penalty
from .protocols import ControlMap, NonlinearModel
from .sqp import SQP, Point
from .stopping import Settings

# A constraint is met at this share of its quantity's range.
_MET = 1e-9
# A weight grows unless a round cuts the constraint's residual to this share.
_PROGRESS = 0.1
# Each round gains a digit or raises a weight tenfold, and doubles have 16 digits for each.
_ROUNDS = 50
# A multiplier this many times the one that would do for a linear control is as good as infinite.
_INFINITE = 1e12


class MultiplierLoop:
    """Finds a stationary point that obeys the limits.

    Attributes:
        multipliers: Those of the last iterate that was reported, for each constraint.
        violation: Its largest excess.
    """

    def __init__(
        self, model: NonlinearModel, read: Callable[[], ControlMap], limits: Sequence[Limits]
    ) -> None:
        self._model, self._read, self._limits, self._comm = model, read, limits, model.comm
        self.multipliers, self.violation = [0 * each.lower for each in limits], math.inf

    def __call__(self, point: Point, settings: Settings, observe: Observer) -> Iterate:
        """The last iterate belongs to the model as it is left."""
        notes, count = settings.notes, len(self._limits)
        size, masses = len(self._model.offset), notes.get("multipliers")
        penalties = [
            Penalty(limits, masses[k][limits.entries[0]], notes["weights"][k])
            if masses
            else Penalty(limits, self.multipliers[k], 0.0)
            for k, limits in enumerate(self._limits)
        ]
        # For each constraint: its first violation, and its last residual in units of the tolerance.
        first, last = (
            np.array(notes.get("first", np.zeros(count))),
            np.array(notes.get("last", np.full(count, np.inf))),
        )
        steps, hopeless = -1, 0

        def relay(report: Report) -> None:
            nonlocal steps
            if report.step_length or steps < 0 or tight:
                steps += bool(report.step_length) or steps < 0
                self._take(model, report.iterate)
                multipliers = [p.limits.spread(p.multipliers, size) for p in penalties]
                weights = [p.weight for p in penalties]
                report = report.noting(
                    multipliers=multipliers, weights=weights, first=first.copy(), last=last
                )
                # The bound of an early round says nothing about the problem that was asked for.
                observe(report if tight else replace(report, error_bound=math.inf))

        for _ in range(_ROUNDS):
            model, tight = Penalized(self._model, penalties), last.max() <= 30
            limits = replace(settings, max_iterations=settings.max_iterations - max(steps, 0))
            if not tight:
                limits = replace(limits, tol=None, relative=min(1e-3, 1e-2 * _MET * last.max()))
            sqp = SQP(model, self._read, model.first_length)
            iterate = sqp(point, limits, relay)
            point, settings = sqp.point, replace(settings, notes={})
            state = self._take(model, iterate)
            residuals = np.array([self._residual(p, state) for p in penalties])
            first = np.where([p.weight for p in penalties], first, residuals)
            residuals /= [
                self._tolerance(p.limits, state, size)
                for p, size in zip(penalties, first, strict=True)
            ]
            if tight and residuals.max() <= 1:
                return iterate
            stuck = 1 < residuals.max() > 0.5 * last.max() and self._out_of_reach(
                iterate, penalties, state
            )
            if (hopeless := (hopeless + 1) * stuck) == 2:
                break
            penalties = [
                Penalty(p.limits, multipliers, self._next_weight(iterate, p, state, new, old))
                for p, multipliers, new, old in zip(
                    penalties, self.multipliers, residuals, last, strict=True
                )
            ]
            last = residuals
        raise self._unmet(int(residuals.argmax()), state)

    def _take(self, model: Penalized, iterate: Iterate) -> Array:
        """Note the multipliers and the violation of an iterate, and return its whole state."""
        change = iterate.produced_state[: len(model.offset)]
        state, self.multipliers = model.offset + change, model.forces(change)
        self.violation = max(
            largest(self._comm, each.excess(each.of(state))) for each in self._limits
        )
        return state

    def _residual(self, penalty: Penalty, state: Array) -> float:
        """The largest excess, or distance from a bound that has a multiplier."""
        limits = penalty.limits
        nearest = np.clip(penalty.shifted(state), limits.lower, limits.upper)
        return largest(self._comm, limits.of(state) - nearest)

    def _tolerance(self, limits: Limits, state: Array, first: float) -> float:
        """A quantity that hardly varies has a hundredth of its `first` violation as its range."""
        values = limits.of(state)
        ends = total(
            self._comm, [values.max(initial=-np.inf), -values.min(initial=np.inf)], MPI.MAX
        )
        return max(_MET * ends.sum(), _MET * first / 100, 200 * EPS * ends.max(), 1e-300)

    def _next_weight(
        self, iterate: Iterate, penalty: Penalty, state: Array, new: float, old: float
    ) -> float:
        if new <= 1:
            return penalty.weight
        if penalty.weight:
            return penalty.weight * (
                1 if new <= _PROGRESS * old else 10 if new < 0.9 * old else 100
            )
        # The first weight is one whose multipliers would move the controls half way to the bounds.
        moved, needed = self._response(iterate, [replace(penalty, weight=1.0)], state)
        low, high = -120.0, 120.0
        if not (wanted := min(needed, moved(10**high)) / 2) > 0:
            raise self._unmet(self._limits.index(penalty.limits), state)
        while high - low > 0.5:
            middle = (low + high) / 2
            low, high = (middle, high) if moved(10**middle) < wanted else (low, middle)
        return 10**high

    def _response(
        self, iterate: Iterate, penalties: Sequence[Penalty], state: Array
    ) -> tuple[Callable[[float], float], float]:
        """How far t times the force γ · excess lowers Σ γ excess · g, and how far it has to."""
        load, needed = self._model.zeros(), 0.0
        for penalty in penalties:
            excess = penalty.limits.excess(penalty.limits.of(state))
            penalty.limits.add_transposed(penalty.weight * excess, load)
            needed += penalty.weight * dot(self._comm, excess, excess)
        pull = np.zeros_like(iterate.adjoint)
        pull[: len(load)] = self._model.solve_adjoint(load)
        controls = iterate.control_map.with_accuracy(Accuracy.ROUGH)
        present = controls.at(iterate.adjoint).load

        def moved(t: float) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                return dot(self._comm, pull, present - controls.at(iterate.adjoint + t * pull).load)

        return moved, needed

    def _out_of_reach(self, iterate: Iterate, penalties: Sequence[Penalty], state: Array) -> bool:
        """Whether no controls within their bounds remove the excess, if the equation is linear."""
        moved, needed = self._response(iterate, penalties, state)
        return moved(_INFINITE) < 0.9 * needed

    def _unmet(self, number: int, state: Array) -> ConvergenceError:
        limits = self._limits[number]
        excess = largest(self._comm, limits.excess(limits.of(state)))
        return ConvergenceError(
            f"`constraints[{number}]` cannot be met: it is still violated by {excess:.3g}, and the "
            "controls cannot remove that from here. Widen its bounds or those of the controls, and "
            "check that the constraints do not contradict each other."
        )
