"""The state equation and the cost of a stationary problem."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array, ByStage
from ..controls.combined import ControlMap
from ..forms.statement import Cost
from ..linalg.elimination import state_operator
from ..linalg.options import Options
from ..linalg.scope import Scope
from ..linalg.state_operator import StateOperator
from . import snes
from .discretization import Discretization
from .hessian import Hessian
from .objective import Objective
from .system import System


class StationarySystem(System):
    """A `System` with one stage. It keeps its factors and its Hessian while their data stays.

    It is also the `StateEquation` that SNES solves.

    Attributes:
        hessian: The last one that was returned.
    """

    hessian: Hessian
    _operator: StateOperator

    def __init__(self, discretization: Discretization, cost: Cost, options: Options) -> None:
        super().__init__(discretization, Objective(cost, discretization.equation), None)
        self.options = options
        self.unknowns = self.assembler.unknowns
        self.linear = self.equation.nonlinear_part.empty()
        self._operator_scope, self._hessian_scope = Scope(), Scope()
        self._of_lagrangian = False

    def read_data(self) -> None:
        """Forget the Hessian of the Lagrangian, so that `cost_hessian` tests its own."""
        if self._of_lagrangian:
            self._hessian_scope.destroy()

    def boundary_values(self) -> Array:
        """Return the vector of the present boundary values, with zeros at the free entries."""
        return self.assembler.boundary_values()

    def default_guess(self) -> Array:
        """Return the values in the user's `y`."""
        return self.layout.owned_part(
            [y.x.array for y in self.discretization.statement.user_states]
        )

    def read_controls(self, state: Array, adjoint: Array | None) -> ControlMap:
        """Return the controls' map for the present data."""
        self.equation.put(state, adjoint)
        return self.discretization.read()

    def visit_stages(self, state: Array, adjoint: Array | None = None) -> Iterator[float]:
        """Set the forms to the one stage, and yield its weight."""
        self.equation.put(state, adjoint)
        yield 1.0

    def put_controls(self, controls: Array) -> None:
        """Give the forms these controls."""
        self.equation.put_controls(controls)

    def whole_residuals(
        self, state: Array, adjoint: Array, controls: ByStage
    ) -> tuple[Array, Array]:
        """Return -F(y, u) and J_y - F_yᵀp without any matrix, and without boundary conditions."""
        equation = self.equation
        equation.put(state)
        equation.put_controls(controls(0))
        of_adjoint = self._objective.gradient() - equation.operator_times(adjoint, transpose=True)
        of_state = equation.action.vector() - equation.uncontrolled.vector()
        return of_state, of_adjoint

    @property
    def operator(self) -> StateOperator:
        """K = F_y, where it was last assembled."""
        return self._operator

    def assemble_operator(self, state: Array) -> None:
        """Make `operator` that of this state. Its factors stay if it has not changed."""
        self.equation.put(state)
        if self.equation.operator.stale() or self._operator_scope.empty:
            self._operator_scope.destroy()
            # The factors for a nonlinear equation serve only the few solves of one Newton step.
            matrix, one_of_many = self.equation.operator.matrix(), not self.linear
            operator = state_operator(matrix, self.unknowns, self.options, one_of_many)
            self._operator = self._operator_scope.own(operator)

    def cost_hessian(self, state: Array) -> Hessian:
        """Return M = J_yy for a quadratic cost, which does not depend on the state."""
        if self._objective.stale() or self._hessian_scope.empty:
            self._hessian_scope.destroy()
            self.hessian = self._hessian_scope.own(self._objective.convex_hessian(self.options))
            self._of_lagrangian = False
        return self.hessian

    def lagrangian_hessian(self, state: Array, adjoint: Array) -> Hessian:
        """Return M = J_yy - pᵀF_yy."""
        self.equation.put(state, adjoint)
        if self._objective.stale() or self._hessian_scope.empty or not self._of_lagrangian:
            self._hessian_scope.destroy()
            self.hessian = self._hessian_scope.own(self._objective.lagrangian_hessian())
            self._of_lagrangian = True
        return self.hessian

    def destroy(self) -> None:
        """Free the matrices and the factors."""
        self._operator_scope.destroy()
        self._hessian_scope.destroy()

    def first_state(
        self, controls: Array, guess: Array, values: Array, default: bool, name: str = "initial"
    ) -> Array:
        """Return the state with the boundary `values`, from a guess that may be far off."""
        return snes.first_state(self, self._constant_load(controls), guess, values, "y", name)

    def next_state(self, controls: Array, guess: Array, values: Array) -> Array | None:
        """Return the same from a good guess; `None` if Newton's method fails."""
        return snes.next_state(self, self._constant_load(controls), guess, values)

    def _constant_load(self, controls: Array) -> Array:
        """Put the controls, and return B u. If y changes that, `residual_at` has it instead."""
        self.put_controls(controls)
        return np.zeros(self.size) if self.equation.bilinear else self.equation.action.vector()

    def residual_at(self, state: Array, lift: Array | None = None) -> Array:
        """Return F(y) without the constant load, plus F_y(y) `lift`."""
        self.equation.put(state)
        residual = self.equation.uncontrolled.vector()
        if self.equation.bilinear:
            residual -= self.equation.action.vector()
        return residual if lift is None else residual + self.equation.operator_times(lift)

    def solver_at(self, state: Array | None) -> StateOperator:
        """Return F_y at this state; for `None`, where it was last assembled."""
        if state is not None:
            self.assemble_operator(state)
        return self._operator

    def solve(self, load: Array) -> Array:
        """Return the solution for that operator."""
        self.solves += 1
        return self._operator.solve(load)
