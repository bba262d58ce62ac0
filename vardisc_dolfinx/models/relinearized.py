"""Nonlinear forms: solve the state equation, and expand the problem around its solution."""

from ..arrays import Array
from ..linalg.state_operator import StateOperator
from .hessian import Hessian, convexified
from .snes import first_state, next_state
from .stationary import Stationary


class Relinearized(Stationary):
    """The quadratic model at a state that moves; the `NonlinearModel` of SQP."""

    def update(self, guess: Array) -> None:
        """Read the boundary values. There is no model until `start` has found a state."""
        self.counter.solves, self.offset = 0, guess
        self._values, self._shift = self.assembler.boundary_values(), -1.0
        self.equation.put(guess, self.zeros())

    def _load_of(self, controls: Array) -> Array:
        """Set the controls, and return their load, unless it changes with the state."""
        return self.load_of(controls) * (not self.equation.bilinear)

    def start(self, controls: Array) -> None:
        """Solve the state equation from the first guess, and expand around the solution."""
        self.offset = first_state(self, self._load_of(controls), self.offset, self._values)
        self.expand()

    def solve_state(self, controls: Array, guess: Array) -> Array | None:
        """The change from `offset` that solves the state equation; `None` if Newton fails."""
        state = next_state(self, self._load_of(controls), self.offset + guess, self._values)
        return None if state is None else state - self.offset

    def residual_at(self, state: Array, lift: Array | None = None) -> Array:
        """F(y), plus F_y(y) `lift`."""
        self.equation.put(state)
        residual = self.equation.uncontrolled.vector()
        if self.equation.bilinear:
            residual -= self.equation.action.vector()
        return residual if lift is None else residual + self.equation.operator_times(lift)

    def solver_at(self, state: Array | None) -> StateOperator:
        """F_y at this state; for `None`, at the state where it was last factored."""
        if state is not None:
            self.equation.put(state)
            self.update_operator()
        return self.solver

    def update_hessian(self, adjoint: Array | None = None, shift: float = 0.0) -> None:
        """M = J_yy - pᵀF_yy at `offset`, moved towards convexity by a `shift` from 0 to 1."""
        matrix = None
        if adjoint is not None:
            self.equation.put(self.offset, adjoint)
            if shift == self._shift and not self.objective.stale():
                return
            self._shift = -1.0
            matrix = convexified(self.objective.hessian(), shift, self.solver.scaling.right)
        self._release("hessian")
        self.hessian = Hessian(matrix, self.assembler, convex=shift == 1)
        self._valid.add("hessian")
        self._shift = -1.0 if adjoint is None else shift

    @property
    def bilinear(self) -> bool:
        """Whether a control multiplies the state."""
        return self.equation.bilinear

    def cross_load(self) -> Array:
        """C u at the point of the last Hessian."""
        return self.equation.cross.vector()

    def move(self, change: Array, controls: Array) -> None:
        """Expand around `offset + change` and these controls instead."""
        self.offset = self.offset + change
        self.equation.put_controls(controls)
        self.expand()
