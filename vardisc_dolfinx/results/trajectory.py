"""A solution in time, at any time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from ..aliases import State
from ..arrays import Array
from ..controls.combined import AnyOperator
from ..controls.operator import ANY_TIME, Instant
from ..errors import InputError
from ..modeling.data import real_array
from ..modeling.time_scheme import TimeScheme
from ..spatial.layout import Layout
from .controls import ControlResult, ControlSeries, control_result
from .in_time import Projections
from .projection import Projection

# Amplitudes that are linear in time are sampled at about so many times, to show their kinks.
_SAMPLES = 400


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A solution at one time, as `ParabolicSolution.at` returns it.

    Attributes:
        time: The time.
        state: The state at that time; a list of Functions for a blocked one.
        adjoint: The adjoint, likewise.
        controls: For each control, a `Projection` or an array of amplitudes.
    """

    time: float
    state: State
    adjoint: State
    controls: tuple[ControlResult, ...]

    @property
    def control(self) -> ControlResult:
        """The first control."""
        return self.controls[0]


class FunctionSeries(Sequence[State]):
    """A state or an adjoint at the middle of each interval. Each access makes a new Function."""

    def __init__(self, layout: Layout, stages: Array, name: str) -> None:
        """`stages` has local vectors, in the shape `(intervals, stages, entries)`."""
        self._layout = layout
        self._stages = stages
        self._name = name

    def __len__(self) -> int:
        return len(self._stages)

    @overload
    def __getitem__(self, n: int) -> State: ...
    @overload
    def __getitem__(self, n: slice) -> "FunctionSeries": ...
    def __getitem__(self, n: int | slice) -> "State | FunctionSeries":
        if isinstance(n, slice):
            return FunctionSeries(self._layout, self._stages[n], self._name)
        return self._layout.for_user(self._stages[n].mean(axis=0), self._name)

    def at(self, instant: Instant) -> State:
        """Return the value at a time."""
        return self._layout.for_user(instant.basis @ self._stages[instant.interval], self._name)


@dataclass(frozen=True, eq=False)
class ControlTrajectory:
    """The controls of an adjoint, over so many `intervals`."""

    layout: Layout
    scheme: TimeScheme
    intervals: int
    operators: Sequence[AnyOperator]
    adjoint: Array

    def one_at(self, k: int, instant: Instant) -> ControlResult:
        """Return control k at a time."""
        return control_result(self.operators[k].value(self.adjoint, instant), self.layout)

    def at(self, instant: Instant) -> tuple[ControlResult, ...]:
        """Return all controls at a time."""
        return tuple(self.one_at(k, instant) for k in range(len(self.operators)))

    def series(self) -> tuple[ControlSeries, ...]:
        """Return each control at the middles of all intervals, or once if it is stationary."""
        return tuple(self._series(k) for k in range(len(self.operators)))

    def _series(self, k: int) -> ControlSeries:
        if not self.operators[k].varies_in_time:
            return self.one_at(k, ANY_TIME)

        def inside(n: int, share: float) -> Any:
            return self.one_at(k, Instant(n, self.scheme.basis(share)))

        middles = [inside(n, 0.5) for n in range(self.intervals)]
        if isinstance(middles[0], Projection):
            return Projections(middles, inside if self.scheme.count > 1 else None)
        return np.array(middles)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The state, the adjoint and the controls between the first and the last of `times`."""

    times: Array
    state: FunctionSeries
    adjoint: FunctionSeries
    controls: ControlTrajectory

    @property
    def stationary(self) -> list[bool]:
        """For each control, whether it has one value for all times."""
        return [not u.varies_in_time for u in self.controls.operators]

    def instant(self, t: float) -> Instant:
        """Return the instant nearest to the time t. An interval includes its end."""
        n = int(np.searchsorted(self.times[1:-1], t))
        share = (t - self.times[n]) / (self.times[n + 1] - self.times[n])
        return Instant(n, self.controls.scheme.basis(float(np.clip(share, 0, 1))))

    def amplitudes(self, k: int) -> tuple[Array, Array]:
        """Return the amplitudes k, with a row for each of some times, and those times.

        Each interval has both its ends among them, so that a graph shows the jumps.
        """
        scheme, intervals = self.controls.scheme, self.controls.intervals
        shares = np.linspace(0, 1, 2 if scheme.count == 1 else max(2, _SAMPLES // intervals))
        instants = [Instant(n, scheme.basis(share)) for n in range(intervals) for share in shares]
        values = [self.controls.one_at(k, instant) for instant in instants]
        times = self.times[:-1, None] + np.outer(np.diff(self.times), shares)
        return np.array(values), times.ravel()

    def at(self, t: float) -> Snapshot:
        """Return everything at the user's time t."""
        time = real_array(t, "t")
        start, end = self.times[[0, -1]]
        rounding = 1e-12 * (end - start)
        if time.ndim or not start - rounding <= time <= end + rounding:
            raise InputError(f"`t` is {t}: give one time from {start:g} to {end:g}.")
        instant = self.instant(float(time))
        return Snapshot(
            float(time), self.state.at(instant), self.adjoint.at(instant), self.controls.at(instant)
        )
