"""The user's stationary forms, expanded around a state."""

from ..arrays import Array
from ..forms.equation import Equation
from ..linalg.elimination import state_operator
from ..linalg.options import Options
from .objective import Objective
from .quadratic import LinearQuadratic, SolveCounter


class Stationary(LinearQuadratic):
    """The model for the state minus `offset`, which has the boundary values."""

    def __init__(self, equation: Equation, objective: Objective, options: Options) -> None:
        super().__init__(equation.assembler, SolveCounter())
        self.options, self.equation, self.objective = options, equation, objective
        self.unknowns = self.assembler.unknowns
        self._valid: set[str] = set()

    def update(self, guess: Array) -> None:
        """Read the user's data anew, at the state `guess` with the boundary values put in."""
        self.counter.solves, fixed = 0, self.assembler.fixed
        self.offset = guess
        self.offset[fixed] = self.assembler.boundary_values()[fixed]
        self.expand()
        self.update_hessian()

    def expand(self) -> None:
        """Get f, g and K at `offset`. Factors stay if their operator has not changed."""
        self.equation.put(self.offset)
        self.source, self.slope = -self.equation.uncontrolled.vector(), self.objective.gradient()
        self.update_operator()

    def update_operator(self) -> None:
        """Get K at the state that the forms hold."""
        if self.equation.operator.stale() or "solver" not in self._valid:
            self._release("solver")
            matrix = self.equation.operator.matrix()
            self.solver = state_operator(matrix, self.unknowns, self.options)
            self._valid.add("solver")

    def update_hessian(self) -> None:
        """Get M."""
        if self.objective.stale() or "hessian" not in self._valid:
            self._release("hessian")
            self.hessian = self.objective.convex_hessian(self.options)
            self._valid.add("hessian")

    def destroy(self) -> None:
        """Free the matrices and the factors."""
        self._release("solver")
        self._release("hessian")

    def _release(self, name: str) -> None:
        if name in self._valid:
            self._valid.remove(name)
            getattr(self, name).destroy()

    def assembled_residuals(
        self, state: Array, adjoint: Array, controls: Array
    ) -> tuple[Array, Array]:
        """-F(y, u) and J_y - F_yᵀp, assembled from the forms."""
        equation, free = self.equation, self.assembler.free
        equation.put(state + self.offset)
        equation.put_controls(controls)
        slope = self.objective.gradient() - equation.operator_times(adjoint, transpose=True)
        return free * (equation.action.vector() - equation.uncontrolled.vector()), free * slope

    def load_of(self, controls: Array) -> Array:
        """B u for controls with these coefficients."""
        self.equation.put_controls(controls)
        return self.equation.action.vector()

    def cost(self, state: Array) -> float:
        """The value of `J`."""
        self.equation.put(state + self.offset)
        return self.objective.value()
