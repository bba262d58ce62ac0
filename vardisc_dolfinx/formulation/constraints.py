"""All constraints of a problem, on the true quantities and not on those of the stand-ins."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from ..arrays import Array
from ..controls.combined import ControlValues
from ..io.record import Record
from ..models.constraints import DiscreteConstraint, NodalBounds
from ..models.system import Horizon
from ..optimize.iterate import Iterate
from ..parallel import largest
from ..results.solution import BaseSolution

Result = TypeVar("Result", bound=BaseSolution)


class Constraints:
    """Reads the constraints, and measures an iterate against them.

    Attributes:
        limits: Each one's bounds on entries of the state, as they were last read.
    """

    def __init__(self, horizon: Horizon[Any], each: Sequence[DiscreteConstraint]) -> None:
        self._horizon, self._each, self._model = horizon, each, horizon.model
        self.limits: list[NodalBounds] = []

    def __len__(self) -> int:
        return len(self._each)

    def read(self) -> list[NodalBounds]:
        """Return the `limits` for the present data."""
        self.limits = [constraint.read() for constraint in self._each]
        return self.limits

    def state_of(self, iterate: Iterate) -> Array:
        """Return the whole state that an iterate's controls produce."""
        return self._model.offset + iterate.produced_state[: len(self._model.offset)]

    def gaps(self, iterate: Iterate) -> list[Array]:
        """Return for each constraint what its true quantity has on top of the one in the state."""
        horizon, values = self._horizon, cast(ControlValues, iterate.controls)
        visits, stages = horizon.visits(self.state_of(iterate)), np.size(horizon.times) or 1
        rows = horizon.discretization.gaps(values, visits, stages)
        return [constraint.gaps(row) for constraint, row in zip(self._each, rows, strict=True)]

    def closed(self, iterate: Iterate) -> list[NodalBounds]:
        """Return the limits that an iterate's state obeys if its true quantities obey theirs."""
        pairs = zip(self.limits, self.gaps(iterate), strict=True)
        return [limits.closing(gaps) for limits, gaps in pairs]

    def violation(self, iterate: Iterate, closed: Sequence[NodalBounds]) -> float:
        """Return the largest excess of an iterate over its `closed` limits."""
        state, comm = self.state_of(iterate), self._model.comm
        return max(largest(comm, limits.excess(limits.of(state))) for limits in closed)

    def masses_in(self, record: Record) -> list[Array]:
        """Return the multipliers of a record, each in a vector like the state."""
        return [record.vectors[f"multiplier_{k}"] for k in range(len(self))]

    def with_multipliers(self, solution: Result, masses: Sequence[Array]) -> Result:
        """Return the solution with these multipliers, for the user and in its record."""
        vectors = {f"multiplier_{k}": x for k, x in enumerate(masses)}
        return replace(
            solution,
            multipliers=tuple(c.for_user(x) for c, x in zip(self._each, masses, strict=True)),
            _record=replace(solution._record, vectors={**solution._record.vectors, **vectors}),
        )
