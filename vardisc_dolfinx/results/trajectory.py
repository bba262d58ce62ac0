"""A solution in time, at any time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..controls.amplitudes import AmplitudeOperator
from ..controls.field import FieldOperator
from ..controls.in_time import Integrated, Varying
from ..controls.operator import ControlOperator
from ..errors import InputError
from ..modeling.data import real_array
from ..modeling.time_scheme import TimeScheme
from ..spatial.layout import Layout
from .projection import for_user


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What `ParabolicSolution.at` returns.

    Attributes:
        time: The time.
        state: The state at that time; a list of Functions for a blocked one.
        adjoint: The adjoint, likewise.
        controls: For each control, a `Projection` or an array of amplitudes.
    """

    time: float
    state: Any
    adjoint: Any
    controls: tuple[Any, ...]

    @property
    def control(self) -> Any:
        """The first control."""
        return self.controls[0]


class FunctionSeries(Sequence[Any]):
    """The values at the middles of the intervals. Each access makes a new Function."""

    def __init__(self, layout: Layout, stages: Array, name: str) -> None:
        """`stages` has local vectors, with an axis for the intervals and one for their stages."""
        self._layout, self._stages, self._name = layout, stages, name

    def __len__(self) -> int:
        return len(self._stages)

    def __getitem__(self, n: int | slice) -> Any:
        if isinstance(n, slice):
            return FunctionSeries(self._layout, self._stages[n], self._name)
        return self._layout.for_user(self._stages[n].mean(axis=0), self._name)

    def inside(self, n: int, basis: Array) -> Any:
        """The value in interval n at which the stages have these weights."""
        return self._layout.for_user(basis @ self._stages[n], self._name)


@dataclass(frozen=True, eq=False)
class ControlTrajectory:
    """The controls of an adjoint over all times."""

    layout: Layout
    scheme: TimeScheme
    operators: Sequence[ControlOperator]
    adjoint: Array

    def inside(self, n: int, basis: Array) -> tuple[Any, ...]:
        """The controls in interval n, at the time where the stages have these weights."""
        return tuple(self._inside(u, n, basis) for u in self.operators)

    def _inside(self, u: ControlOperator, n: int, basis: Array) -> Any:
        if isinstance(u, Varying):
            stages = range(n * len(basis), (n + 1) * len(basis))
            each = [(u.each[k], u.timeline.part(self.adjoint, k)) for k in stages]
            return (
                for_user(each[0][0], self.layout, each[0][1])
                if len(each) == 1
                else self._blend(each, basis)
            )
        if isinstance(u, FieldOperator) and isinstance(u.coupling, Integrated):
            frozen = _frozen(u, u.arguments(self.adjoint), [part.bounds for part in u.parts])
            zeros = 0 * u.coupling.timeline.part(self.adjoint, 0)
            return for_user(replace(frozen, coupling=u.coupling.each[0]), self.layout, zeros)
        return for_user(u, self.layout, self.adjoint)

    def _blend(self, each: list[tuple[Any, Array]], basis: Array) -> Any:
        """q and the bounds are polynomials in time, so the kinks move through the interval."""

        def blend(values: Sequence[Array]) -> Array:
            return values[0] + sum(w * (v - values[0]) for w, v in zip(basis, values, strict=True))

        first, adjoint = each[0]
        if isinstance(first, AmplitudeOperator):
            fields = [blend(f) for f in zip(*(u.fields(p) for u, p in each), strict=True)]
            return first.law.value(fields)[0]
        q = [blend(part) for part in zip(*(u.arguments(p) for u, p in each), strict=True)]
        bounds = [
            [blend([part.bounds[side] for part in parts]) for side in (0, 1)]
            for parts in zip(*(u.parts for u, _ in each), strict=True)
        ]
        return for_user(_frozen(first, q, bounds), self.layout, 0 * adjoint)

    def series(self) -> tuple[Any, ...]:
        """Each control at the middles of all intervals, or once if it is stationary."""
        found, middle = [], self.scheme.basis(0.5)
        for u in self.operators:
            count = len(u.each) // len(middle) if isinstance(u, Varying) else 1
            values = tuple(self._inside(u, n, middle) for n in range(count))
            stacked = np.array(values) if isinstance(values[0], np.ndarray) else values
            found.append(stacked if isinstance(u, Varying) else values[0])
        return tuple(found)


def _frozen(
    field: FieldOperator, arguments: list[Array], bounds: list[list[Array]]
) -> FieldOperator:
    """The field that has these arguments q and these bounds for the adjoint zero."""
    triples = zip(field.parts, arguments, bounds, strict=True)
    return replace(field, parts=[replace(part, reference=q, bounds=b) for part, q, b in triples])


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
        return [not isinstance(u, Varying) for u in self.controls.operators]

    def place(self, t: float) -> tuple[int, Array]:
        """The interval nearest to t, and the weights of its stages at t."""
        n = int(np.searchsorted(self.times[1:-1], t))
        s = (t - self.times[n]) / (self.times[n + 1] - self.times[n])
        return n, self.controls.scheme.basis(float(np.clip(s, 0, 1)))

    def amplitudes(self, k: int) -> tuple[Array, Array]:
        """Control k, which is amplitudes, at times that show its jumps and kinks; and the times."""
        scheme, u = self.controls.scheme, self.controls.operators[k]
        count = len(self.times) - 1
        shares = np.linspace(0, 1, 2 if len(scheme.basis(0.5)) == 1 else max(2, 400 // count))
        values = [
            self.controls._inside(u, n, scheme.basis(s)) for n in range(count) for s in shares
        ]
        return np.array(values), (self.times[:-1] + np.outer(shares, np.diff(self.times))).T.ravel()

    def at(self, t: float) -> Snapshot:
        """Everything at time t."""
        time, (start, end) = real_array(t, "t"), self.times[[0, -1]]
        rounding = 1e-12 * (end - start)
        if time.ndim or not start - rounding <= time <= end + rounding:
            raise InputError(f"`t` is {t}: give one time from {start:g} to {end:g}.")
        place = self.place(float(time))
        return Snapshot(
            float(time),
            self.state.inside(*place),
            self.adjoint.inside(*place),
            self.controls.inside(*place),
        )
