"""A nonlinear problem: solve its state equation, and expand it anew around each solution."""

import numpy as np

from ..arrays import Array
from ..parallel import anywhere
from .quadratic import LinearQuadratic


class Relinearized:
    """The `NonlinearModel` of SQP, stationary or in time. It moves the point of its `quadratic`."""

    def __init__(self, quadratic: LinearQuadratic) -> None:
        self.quadratic = quadratic
        self._system = quadratic.system
        self.bilinear = quadratic.system.equation.bilinear

    @property
    def linearization_point(self) -> Array:
        """The present state, with its boundary values."""
        return self.quadratic.linearization_point

    @property
    def cost_gradient(self) -> Array:
        """g, the derivative of the cost by the state at that point."""
        return self.quadratic.cost_gradient

    def update(self, guess: Array | None = None) -> None:
        """Read the problem anew, and go to a guess of the state. Nothing is assembled yet."""
        system = self._system
        system.solves = 0
        system.read_data()
        self._boundary_values = system.boundary_values()
        self._at_default_guess = guess is None
        self._solved_for: Array | None = None
        point = system.default_guess() if guess is None else guess
        self.quadratic.set_point(point, self.quadratic.zeros())

    def cost(self, change: Array) -> float:
        """Return the true cost of the state `linearization_point + change`."""
        return self.quadratic.cost(change)

    def start(self, controls: Array) -> None:
        """Solve the state equation from the present point, and linearize at the solution."""
        same = self._solved_for is not None and np.array_equal(controls, self._solved_for)
        if not anywhere(self.quadratic.comm, not same):  # A round goes on where the last ended.
            return
        state = self._system.first_state(
            controls, self.linearization_point, self._boundary_values, self._at_default_guess
        )
        self._at_default_guess, self._solved_for = False, controls
        self.quadratic.linearize(state)

    def solve_state(self, controls: Array, guess: Array) -> Array | None:
        """Return the change that solves the true state equation; `None` if none was found."""
        point = self.linearization_point
        state = self._system.next_state(controls, point + guess, self._boundary_values)
        return None if state is None else state - point

    def move(self, change: Array, controls: Array) -> None:
        """Linearize at the state `linearization_point + change`, and at these controls."""
        self._system.put_controls(controls)
        self._solved_for = controls
        self.quadratic.linearize(self.linearization_point + change)

    def update_hessian(self, adjoint: Array) -> None:
        """Make M = J_yy - pᵀF_yy."""
        point = self.linearization_point
        self.quadratic.set_point(point, adjoint)
        self.quadratic.hessian = self._system.lagrangian_hessian(point, adjoint)

    def first_length(self, change: Array, rise: float) -> float:
        """Return 1, since the cost has no kinks that are known."""
        return 1.0

    def cross_load(self) -> Array | None:
        """Return C u for the adjoint of the last Hessian; `None` without a cross term."""
        return self.quadratic.cross_load()
