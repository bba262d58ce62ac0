"""The loop on the multipliers of constraints, around SQP: the augmented Lagrangian method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..arrays import EPS, Array
from ..errors import ConvergenceError
from ..models.constraints import NodalBounds
from ..parallel import dot, largest, total
from ..quadrature.cuts import Accuracy
from .iterate import Iterate
from .model import ControlMapProtocol, NonlinearModel
from .newton import Observer, Report
from .penalty import Penalized, Penalty
from .sqp import SQP, Point
from .stopping import Settings

# A constraint is met at this share of its quantity's range.
_MET = 1e-9
# Where progress is slow within so many tolerances, the quantity's rounding error is measured. This
# multiple of it counts as met too, since a larger weight would only spoil the controls.
_NEAR, _FLOOR = 1e5, 8
# A weight grows unless a round cuts the constraint's residual to this share.
_PROGRESS = 0.1
# Each round gains a digit or raises a weight tenfold, and doubles have 16 digits for each.
_ROUNDS = 50
# A multiplier this many times the one that would do for a linear control is as good as infinite.
_INFINITE = 1e12


def tolerance(comm: MPI.Comm, values: Array, first: float = 0.0) -> float:
    """Return how closely the bounded values must meet their bounds.

    A quantity that hardly varies has a hundredth of its `first` violation as its range.
    """
    ends = total(comm, [values.max(initial=-np.inf), -values.min(initial=np.inf)], MPI.MAX)
    return max(_MET * ends.sum(), _MET * first / 100, 200 * EPS * ends.max(), 1e-300)


class MultiplierLoop:
    """Finds a stationary point that obeys the limits."""

    def __init__(
        self,
        model: NonlinearModel,
        read: Callable[[], ControlMapProtocol],
        limits: Sequence[NodalBounds],
        gaps: Callable[[Iterate], list[Array]],
    ) -> None:
        """`gaps` gives what an iterate's true quantities have on top of those in its state.

        Each round moves the bounds by the gaps of the round before.
        """
        self._model, self._read, self._limits, self._gaps = model, read, limits, gaps
        self._comm = model.comm

    def __call__(self, point: Point, settings: Settings, observe: Observer) -> Iterate:
        """The last iterate belongs to the model as it is left."""
        notes, count = settings.notes, len(self._limits)
        size, masses = len(self._model.offset), notes.get("multipliers")
        gaps = [np.array(each) for each in notes.get("gaps", np.zeros((count, 1)))]
        penalties = [
            Penalty(limits.closing(gaps[k]), masses[k][limits.entries[0]], notes["weights"][k])
            if masses
            else Penalty(limits, 0 * limits.lower, 0.0)
            for k, limits in enumerate(self._limits)
        ]
        # For each constraint: its first violation, and its last residual in units of the tolerance.
        first, last = (
            np.array(notes.get("first", np.zeros(count))),
            np.array(notes.get("last", np.full(count, np.inf))),
        )
        steps, hopeless, noise = -1, 0, np.zeros(count)

        def relay(report: Report) -> None:
            nonlocal steps
            if report.step_length or steps < 0 or tight:
                steps += bool(report.step_length) or steps < 0
                self._reported = model
                multipliers = [p.limits.spread(p.multipliers, size) for p in penalties]
                weights = [p.weight for p in penalties]
                report = report.noting(
                    multipliers=multipliers,
                    weights=weights,
                    first=first.copy(),
                    last=last,
                    gaps=gaps,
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
            point, settings, self._reported = sqp.point, replace(settings, notes={}), model
            state = model.offset + iterate.produced_state[:size]
            multipliers, gaps = self.multipliers(iterate), self._gaps(iterate)
            closed = [each.closing(gap) for each, gap in zip(self._limits, gaps, strict=True)]
            own = np.array([self._residual(p, state) for p in penalties])
            first = np.where([p.weight for p in penalties], first, own)
            tolerances = np.array(
                [
                    tolerance(self._comm, p.limits.of(state), violation)
                    for p, violation in zip(penalties, first, strict=True)
                ]
            )
            slow = own > np.maximum(1, _PROGRESS * last) * np.maximum(tolerances, noise)
            if (slow := slow & (own < _NEAR * tolerances)).any():
                noise = np.where(slow, _FLOOR * np.array(self._noise(iterate)), noise)
            tolerances = np.maximum(tolerances, noise)
            drift = [self._drift(*each, state) for each in zip(penalties, closed, strict=True)]
            own, residuals = own / tolerances, (own + drift) / tolerances
            if tight and residuals.max() <= 1:
                return iterate
            stuck = 1 < own.max() > 0.5 * last.max() and self._out_of_reach(
                iterate, penalties, state
            )
            hopeless = hopeless + 1 if stuck else 0
            if hopeless == 2:
                raise self._unmet(int(own.argmax()), state)
            weights = [
                self._next_weight(k, iterate, p, state, own[k], last[k])
                for k, p in enumerate(penalties)
            ]
            penalties = [Penalty(*each) for each in zip(closed, multipliers, weights, strict=True)]
            last = residuals
        worst = int(residuals.argmax())
        raise ConvergenceError(
            f"The multiplier of `constraints[{worst}]` has not settled in {_ROUNDS} rounds, so it "
            "may be that the constraint cannot be met: widen its bounds or those of the controls, "
            "and check that the constraints do not contradict each other."
        )

    def multipliers(self, iterate: Iterate) -> list[Array]:
        """Return each constraint's, for the iterate that was last reported."""
        return self._reported.forces(iterate.produced_state[: len(self._model.offset)])

    def _residual(self, penalty: Penalty, state: Array) -> float:
        """The largest excess, or distance from a bound that has a multiplier."""
        limits = penalty.limits
        nearest = np.clip(penalty.shifted(state), limits.lower, limits.upper)
        return largest(self._comm, limits.of(state) - nearest)

    def _noise(self, iterate: Iterate) -> list[float]:
        """Return how far the rounding of the adjoint moves each constraint's values."""
        derivative, adjoint = iterate.controls.derivative(), iterate.adjoint
        jitter = np.random.default_rng(0).uniform(0, EPS, len(adjoint)) * abs(adjoint)
        change = iterate.model.solve(derivative(jitter))
        derivative.destroy()
        return [largest(self._comm, limits.of(change)) for limits in self._limits]

    def _drift(self, penalty: Penalty, closed: NodalBounds, state: Array) -> float:
        """Return how far the new gaps have moved a bound that holds, or that is now violated."""
        old, force = penalty.limits, penalty.force(state)
        excess = closed.excess(closed.of(state))
        upper = np.where((force > 0) | (excess > 0), closed.upper - old.upper, 0.0)
        lower = np.where((force < 0) | (excess < 0), closed.lower - old.lower, 0.0)
        return largest(self._comm, np.r_[lower, upper])

    def _next_weight(
        self, number: int, iterate: Iterate, penalty: Penalty, state: Array, new: float, old: float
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
            raise self._unmet(number, state)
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
