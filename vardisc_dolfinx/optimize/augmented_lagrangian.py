"""The augmented Lagrangian method, for problems with constraints.

Each *round* solves the problem with the present penalties, and then updates their multipliers and
weights. A constraint's *residual* is its violation, or the distance from a bound that has a
multiplier.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..arrays import EPS, UNBOUNDED, Array
from ..errors import ConvergenceError
from ..parallel import largest, total
from .iterate import Iterate
from .model import NonlinearModel
from .nodal_bounds import NodalBounds
from .penalty import Penalized, PenalizedQuadratic, Penalty
from .penalty_weights import (
    PROGRESS,
    Rounds,
    falls_short,
    first_weight,
    raised_weight,
)
from .report import DIGITS, Observer, Report
from .restart import AugmentedLagrangianState
from .settings import Settings
from .weighing import Weighing

# A constraint is met at this share of its quantity's range.
_MET = 1e-9
# Where progress is slow within so many tolerances, the quantity's rounding error is measured.
_NEAR = 1e5
# This multiple of that error counts as met too, since a larger weight would spoil the controls.
_FLOOR = 8
# Once all residuals are within so many tolerances, the next round may be the last.
_NEARLY_MET = 30
# Each round gains a digit or raises a weight tenfold, and doubles have 16 digits for each.
_ROUNDS = 50
# After so many stalled rounds in a row, a constraint cannot be met.
_STALLED_ROUNDS = 2


def constraint_tolerance(comm: MPI.Comm, values: Array, first_violation: float = 0.0) -> float:
    """Return how closely the values of a constrained quantity must meet their bounds.

    It is a share of their range. A single integral has none, so its first violation counts too.
    """
    ends = total(comm, [values.max(initial=-np.inf), -values.min(initial=np.inf)], MPI.MAX)
    rounding = 200 * EPS * ends.max()
    return max(_MET * ends.sum(), _MET * first_violation / 100, rounding, 1e-300)


class _WeightsDue(Exception):
    """The penalties with these numbers are to be weighed at this iterate."""

    def __init__(self, iterate: Iterate, numbers: list[int]) -> None:
        self.iterate = iterate
        self.numbers = numbers


class AugmentedLagrangian:
    """One run of the method. It finds a local minimum that obeys the bounds."""

    _reported: PenalizedQuadratic  # The model of the iterate that was reported last.

    def __init__(
        self,
        model: NonlinearModel,
        rounds: Rounds,
        bounds: Sequence[NodalBounds],
        gaps_of: Callable[[Iterate], list[Array]],
    ) -> None:
        """Take the problem, and the algorithm for its `rounds`.

        `gaps_of` returns what an iterate's true quantities have on top of those in its state. Each
        round moves the bounds by the gaps of the round before.
        """
        self._model = model
        self._rounds = rounds
        self._bounds = bounds
        self._gaps_of = gaps_of
        self._comm = model.quadratic.comm
        self._size = len(model.linearization_point)
        self._reports = self._round = 0
        self._weighing: Weighing | None = None
        # For each constraint, as in `AugmentedLagrangianState`:
        self._penalties = [Penalty(each, 0 * each.lower, 0.0) for each in bounds]
        self._gaps: list[Array] = [np.zeros(1) for _ in bounds]
        self._first_violations = np.zeros(len(bounds))
        self._last_residuals = np.full(len(bounds), np.inf)
        self._noise = np.zeros(len(bounds))

    def __call__(self, settings: Settings, observe: Observer) -> Iterate:
        """Return the last iterate, which belongs to the model as it is left."""
        resumed = settings.restart.augmented_lagrangian
        if resumed is not None:
            self._resume(resumed)
        if not self._rounds.convex:
            self._weighing = Weighing(self._model, self._rounds, settled=resumed is not None)
        stalled_rounds = 0
        for _ in range(_ROUNDS):
            self._round += 1
            may_end = bool(self._last_residuals.max() <= _NEARLY_MET)
            iterate = self._solve_round(settings, may_end, observe)
            settings = settings.for_new_run()
            if self._weighing is not None:
                self._weighing.settled = True
            state = self._model.linearization_point + iterate.produced_state[: self._size]
            multipliers = self.multipliers(iterate)
            self._gaps = self._gaps_of(iterate)
            moved = [b.lowered_by(gap) for b, gap in zip(self._bounds, self._gaps, strict=True)]

            # From here on, residuals are in units of their tolerances.
            absolute = np.array([self._residual(penalty, state) for penalty in self._penalties])
            tolerances = self._tolerances(iterate, state, absolute)
            drifts = [
                self._drift(*pair, state) for pair in zip(self._penalties, moved, strict=True)
            ]
            residuals, with_drifts = absolute / tolerances, (absolute + drifts) / tolerances
            if may_end and with_drifts.max() <= 1:
                return iterate

            stalled = self._is_stalled(iterate, state, residuals)
            stalled_rounds = stalled_rounds + 1 if stalled else 0
            if stalled_rounds == _STALLED_ROUNDS:
                raise self._cannot_be_met(int(residuals.argmax()), state)
            weights = [self._next_weight(k, iterate, state, r) for k, r in enumerate(residuals)]
            self._penalties = [
                Penalty(*each) for each in zip(moved, multipliers, weights, strict=True)
            ]
            self._last_residuals = with_drifts
        worst = int(self._last_residuals.argmax())
        raise ConvergenceError(
            f"The multiplier of `constraints[{worst}]` has not settled in {_ROUNDS} rounds, so it "
            "may be that the constraint cannot be met: widen its bounds or those of the controls, "
            "and check that the constraints do not contradict each other."
        )

    def multipliers(self, iterate: Iterate) -> list[Array]:
        """Return each constraint's multipliers, for the iterate that was reported last."""
        return self._reported.multipliers(iterate.produced_state[: self._size])

    def _restart_state(self) -> AugmentedLagrangianState:
        return AugmentedLagrangianState(
            multipliers=[p.bounds.scatter(p.multipliers, self._size) for p in self._penalties],
            weights=[penalty.weight for penalty in self._penalties],
            first_violations=self._first_violations.tolist(),
            last_residuals=self._last_residuals.tolist(),
            gaps=[gap.tolist() for gap in self._gaps],
        )

    def _resume(self, last: AugmentedLagrangianState) -> None:
        self._gaps = [np.array(gap) for gap in last.gaps] or self._gaps
        self._penalties = [
            Penalty(bounds.lowered_by(gap), bounds.gather(multipliers), weight)
            for bounds, gap, multipliers, weight in zip(
                self._bounds, self._gaps, last.multipliers, last.weights, strict=True
            )
        ]
        self._first_violations = np.array(last.first_violations)
        self._last_residuals = np.array(last.last_residuals)

    def _solve_round(self, settings: Settings, may_end: bool, observe: Observer) -> Iterate:
        """Return the minimum for the present penalties, whose weights may change on the way."""
        while True:
            try:
                return self._minimize(settings, may_end, observe)
            except _WeightsDue as due:
                for k in due.numbers:
                    self._weigh(k, due.iterate)
                settings = settings.for_new_run()

    def _weigh(self, k: int, iterate: Iterate) -> None:
        """Give a penalty the weight for the present point, and its tolerance a scale."""
        assert self._weighing is not None
        bounds, state = self._bounds[k], self._model.linearization_point
        is_broken = self._is_broken(bounds, state)
        self._penalties[k] = self._weighing.weighed(k, self._penalties[k], iterate, is_broken)
        # The start may be far off, or obey the bounds. So the least bound stands for its violation.
        sizes = abs(np.r_[bounds.lower, bounds.upper])
        least = float(total(self._comm, sizes[sizes > 0].min(initial=UNBOUNDED), MPI.MIN))
        size = largest(self._comm, bounds.values(state))
        self._first_violations[k] = least if least < UNBOUNDED else size

    def _minimize(self, settings: Settings, may_end: bool, observe: Observer) -> Iterate:
        """Return the minimum for the present penalties. An early round is solved roughly."""
        penalized = Penalized(self._model, list(self._penalties))

        def relay(report: Report) -> None:
            self._reported = penalized.quadratic
            is_step = bool(report.step_length or not self._reports)
            self._reports += is_step
            if is_step or may_end:  # The start of an early round is no step.
                restart = replace(report.restart, augmented_lagrangian=self._restart_state())
                report = replace(report, restart=restart, round=self._round, digits=self._digits())
                observe(report if may_end else report.without_bound())
            if self._weighing is not None:
                state = self._model.linearization_point
                broken = [self._is_broken(p.bounds, state) for p in self._penalties]
                if numbers := self._weighing.due(self._penalties, broken):
                    raise _WeightsDue(report.iterate, numbers)

        settings = settings.after(max(self._reports - 1, 0))
        if not may_end:
            relative_tol = min(1e-3, 1e-2 * _MET * self._last_residuals.max())
            settings = replace(settings, tol=None, relative_tol=relative_tol, provisional=True)
        iterate = self._rounds.solve(penalized, settings, relay)
        self._reported = penalized.quadratic
        return iterate

    def _digits(self) -> float:
        """Return the digits that the rounds so far have gained. The last one may gain all."""
        worst = self._last_residuals.max()
        return DIGITS if worst <= _NEARLY_MET else max(DIGITS - math.log10(worst), 1.0)

    def _is_broken(self, bounds: NodalBounds, state: Array) -> bool:
        tolerance = constraint_tolerance(self._comm, bounds.values(state))
        return largest(self._comm, bounds.violations(state)) > tolerance

    def _residual(self, penalty: Penalty, state: Array) -> float:
        """Return the largest violation, or distance from a bound that has a multiplier."""
        bounds = penalty.bounds
        nearest = np.clip(penalty.shifted_values(state), bounds.lower, bounds.upper)
        return largest(self._comm, bounds.values(state) - nearest)

    def _tolerances(self, iterate: Iterate, state: Array, residuals: Array) -> Array:
        """Return each constraint's tolerance, after a round that has left these residuals."""
        has_weight = [penalty.weight != 0 for penalty in self._penalties]
        self._first_violations = np.where(has_weight, self._first_violations, residuals)
        pairs = zip(self._penalties, self._first_violations, strict=True)
        tolerances = np.array(
            [constraint_tolerance(self._comm, p.bounds.values(state), first) for p, first in pairs]
        )
        hoped = np.maximum(1, PROGRESS * self._last_residuals) * np.maximum(tolerances, self._noise)
        slow_and_near = (residuals > hoped) & (residuals < _NEAR * tolerances)
        if slow_and_near.any():
            floors = _FLOOR * self._rounding_errors(iterate)
            self._noise = np.where(slow_and_near, floors, self._noise)
        return np.maximum(tolerances, self._noise)

    def _rounding_errors(self, iterate: Iterate) -> Array:
        """Return how far rounding moves each constraint's values."""
        change = self._rounds.state_noise(iterate)
        return np.array([largest(self._comm, bounds.values(change)) for bounds in self._bounds])

    def _drift(self, penalty: Penalty, moved: NodalBounds, state: Array) -> float:
        """Return how far the new gaps have `moved` a bound that acts, or that is now violated."""
        old, multipliers = penalty.bounds, penalty.gradient(state)
        violations = moved.violations(state)
        upper = np.where((multipliers > 0) | (violations > 0), moved.upper - old.upper, 0.0)
        lower = np.where((multipliers < 0) | (violations < 0), moved.lower - old.lower, 0.0)
        return largest(self._comm, np.r_[lower, upper])

    def _is_stalled(self, iterate: Iterate, state: Array, residuals: Array) -> bool:
        """Return whether the round has gained little, and no admissible control would do better."""
        unmet = residuals.max() > 1
        not_halved = residuals.max() > 0.5 * self._last_residuals.max()
        if not (unmet and not_halved):
            return False
        return falls_short(self._rounds, self._model.quadratic, iterate, self._penalties, state)

    def _next_weight(self, number: int, iterate: Iterate, state: Array, residual: float) -> float:
        """Return a constraint's weight for the next round. It is 0 until its first violation."""
        penalty = self._penalties[number]
        if residual <= 1:
            return penalty.weight
        if self._weighing is not None and self._weighing.is_overwhelming(penalty):
            raise self._cannot_be_met(number, state)
        if penalty.weight:
            # Without convexity its first weight was a cautious one.
            hurry = not self._rounds.convex and penalty.bounds.is_one_number(self._comm)
            return raised_weight(penalty.weight, residual, self._last_residuals[number], hurry)
        weight = first_weight(self._rounds, self._model.quadratic, iterate, penalty.bounds, state)
        if weight is None:
            raise self._cannot_be_met(number, state)
        return weight

    def _cannot_be_met(self, number: int, state: Array) -> ConvergenceError:
        violation = largest(self._comm, self._bounds[number].violations(state))
        return ConvergenceError(
            f"`constraints[{number}]` cannot be met: it is still violated by {violation:.3g}, and "
            "the controls cannot remove that from here. Widen its bounds or those of the controls, "
            "and check that the constraints do not contradict each other."
        )
