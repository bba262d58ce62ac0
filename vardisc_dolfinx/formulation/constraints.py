"""Measure an iterate against all constraints, by their true quantities.

The state holds a constraint's integral as the controls' stand-ins give it. The true one is higher
by a *gap*: see controls/gap.py.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..arrays import UNBOUNDED, Array
from ..controls.gap import Projectable
from ..models.constraints import DiscreteConstraint, Multiplier
from ..models.quadratic import LinearQuadratic
from ..optimize.augmented_lagrangian import constraint_tolerance
from ..optimize.iterate import Iterate
from ..optimize.nodal_bounds import NodalBounds
from ..parallel import largest, total
from ..results.solution import BaseSolution
from .base import UNSEEN, Feasibility


class Constraints:
    """All constraints of a problem.

    Attributes:
        bounds: Each one's bounds on entries of the state, as they were last read.
    """

    def __init__(self, model: LinearQuadratic) -> None:
        self._model = model
        count = len(model.system.discretization.statement.constraints)
        self._each = [DiscreteConstraint(number, model.system) for number in range(count)]
        self.bounds: list[NodalBounds] = []

    def read(self) -> list[NodalBounds]:
        """Return the `bounds` for the present data."""
        self.bounds = [constraint.read() for constraint in self._each]
        return self.bounds

    def sums_of_bounds(self) -> list[float]:
        """Return this rank's sum of each constraint's finite lower bounds, and upper ones."""
        sides = [side for bounds in self.bounds for side in (bounds.lower, bounds.upper)]
        return [side[abs(side) < UNBOUNDED].sum() for side in sides]

    def multipliers(self, vectors: Sequence[Array]) -> tuple[Multiplier, ...]:
        """Return the multipliers as the user gets them, given a vector for each constraint."""
        return tuple(c.multiplier(vector) for c, vector in zip(self._each, vectors, strict=True))

    def gaps(self, iterate: Iterate) -> list[Array]:
        """Return for each constraint what its true quantity has on top of the one in the state."""
        values = iterate.controls
        operators = values.control_map.operators
        return self.gaps_of(
            self._state_of(iterate), lambda k: operators[k].field_values(values.adjoint)
        )

    def gaps_of(self, state: Array, fields: Callable[[int], Iterable[Projectable]]) -> list[Array]:
        """Return the same for a whole state, where `fields(k)` gives the stages of control k."""
        system = self._model.system
        rows = system.discretization.gaps(fields, system.visit_stages(state), len(system.weights))
        return [constraint.gaps(row) for constraint, row in zip(self._each, rows, strict=True)]

    def _true_bounds(self, gaps: Sequence[Array]) -> list[NodalBounds]:
        """Return the bounds that a state obeys if its true quantities obey theirs."""
        return [bounds.lowered_by(own) for bounds, own in zip(self.bounds, gaps, strict=True)]

    def violation(self, state: Array, gaps: Sequence[Array]) -> float:
        """Return the largest excess of a true quantity, for a whole state with these gaps."""
        comm = self._model.comm
        return max(largest(comm, bounds.violations(state)) for bounds in self._true_bounds(gaps))

    def feasibility(self, solution: BaseSolution, state: Array) -> Feasibility:
        """Return whether a stored solution's controls and a whole state meet the present bounds."""
        if not self.read():
            return Feasibility()
        gaps, control_cost = self.gaps_of(state, solution._fields), solution.control_cost
        scale = abs(solution.objective - control_cost) + control_cost
        pairs = zip(self._true_bounds(gaps), solution._record.multipliers, strict=True)
        met = [self._is_met(*pair, state, solution.violation, scale) for pair in pairs]
        unmet = None if all(met) else met.index(False)
        return Feasibility(self.violation(state, gaps), unmet)

    def _is_met(
        self, bounds: NodalBounds, vector: Array, state: Array, violation: float, scale: float
    ) -> bool:
        """Return whether a state obeys the bounds, and touches those with a multiplier in `vector`.

        A file does not hold the run's tolerance. So a distance passes if its product with the
        multipliers is nothing beside the `scale` of the objective, and an excess must not pass the
        stored `violation` by much either.
        """
        comm = self._model.comm
        values, multipliers = bounds.values(state), bounds.gather(vector)
        on_bounds, in_all = total(comm, [np.abs(multipliers).sum(), np.abs(vector).sum()])
        if on_bounds < (1 - UNSEEN) * in_all:  # A bound that had a multiplier is gone.
            return False
        tolerance = 10 * constraint_tolerance(comm, values)
        negligible = 10 * UNSEEN * scale / on_bounds if on_bounds else math.inf
        slack = np.where(multipliers > 0, bounds.upper - values, values - bounds.lower)
        distance = largest(comm, np.maximum(slack, 0.0)[multipliers != 0])
        excess = largest(comm, bounds.excess(values))
        touches = distance <= max(tolerance, negligible)
        obeys = excess <= max(tolerance, min(negligible, 2 * violation))
        return touches and obeys

    def _state_of(self, iterate: Iterate) -> Array:
        """Return the whole state that an iterate's controls produce."""
        point = self._model.linearization_point
        return point + iterate.produced_state[: len(point)]
