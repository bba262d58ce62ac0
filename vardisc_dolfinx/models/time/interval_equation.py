"""The nonlinear equation of one time interval, with all its stages together."""

import numpy as np

from ...arrays import Array
from ...linalg.matrices import multiply
from ...linalg.scope import Scope
from ...linalg.state_operator import StateOperator
from .intervals import Intervals


class IntervalEquation:
    """The `StateEquation` of interval n, which starts from the state `before`."""

    def __init__(self, intervals: Intervals, n: int, before: Array | float) -> None:
        self.unknowns = intervals.unknowns
        self.options = intervals.options
        self._intervals = intervals
        self._n = n
        self._before = before
        stages = intervals.stages
        self.linear = stages.equation.nonlinear_part.empty()
        self._shape = stages.time_grid.scheme.count, stages.equation.assembler.layout.owned_size

    def residual_at(self, state: Array, lift: Array | None = None) -> Array:
        """Return the residuals of all stages, plus their derivative times `lift`."""
        stages = self._intervals.stages
        uncontrolled, action = stages.equation.uncontrolled, stages.equation.action
        visits = stages.visit(self._n, state.reshape(self._shape), self._before)
        residual = np.concatenate(
            [w * (uncontrolled.vector() - action.vector()) for _, w in visits]
        )
        if lift is not None:  # An operator has no columns for the boundary values.
            at_stages = self._intervals.at_stages(self._n, state.reshape(self._shape), self._before)
            with Scope() as scope:
                residual += multiply(scope.own(self._intervals.combined(at_stages)), lift)
        return residual

    def solver_at(self, state: Array | None) -> StateOperator:
        """Return the derivative at this state; for `None`, where it was last assembled."""
        if state is not None:
            self._intervals.assemble(self._n, state.reshape(self._shape), self._before)
        return self._intervals.matrices[self._n].get().operator

    def solve(self, load: Array) -> Array:
        """Return the solution for that operator."""
        return self.solver_at(None).solve(load)
