"""A linear-quadratic problem under constraints, whose model follows the state at little cost."""

import math
from typing import Self

from ..arrays import Array
from ..errors import InputError
from ..parallel import anywhere, dot, largest
from .quadratic import LinearQuadratic
from .relinearized import Relinearized

# The most iterative solves for one state. Each gains at least three digits.
_REFINEMENTS = 6
# f and g are assembled again once the state has moved by this share of its size. The rounding of
# K y would spoil them for a state that varies little about a large mean, such as 300 K.
_NEAR = 1e-3


class Translated(Relinearized):
    """The `NonlinearModel` of a linear equation with a convex quadratic cost.

    K and M are the same at every point, and f and g follow from their last assembly.
    """

    def __init__(self, quadratic: LinearQuadratic) -> None:
        """The model must be up to date."""
        super().__init__(quadratic)
        self._assembled = quadratic.linearization_point, quadratic.source, quadratic.cost_gradient

    @classmethod
    def if_convex(cls, quadratic: LinearQuadratic, guess: Array | None) -> Self | None:
        """Read the problem anew, and return its model; `None` unless `J` is proved convex."""
        try:
            quadratic.update(guess)
        except InputError:  # Constraints allow a concave cost. Any other fault shows again later.
            return None
        return cls(quadratic) if quadratic.hessian.proved else None

    def cost(self, change: Array) -> float:
        """Return by how much the cost rises with this change of the state."""
        model = self.quadratic
        return dot(model.comm, change, model.cost_gradient + model.hessian(change) / 2)

    def start(self, controls: Array) -> None:
        """Go to the state of these controls."""
        model = self.quadratic
        self.move(self._refined(controls, model.zeros()), controls)
        point, sizes = model.linearization_point, model.term_sizes(model.zeros(), model.zeros())
        if anywhere(model.comm, (abs(point - self._assembled[0]) > _NEAR * sizes.state).any()):
            model.linearize(point)
            self._assembled = point, model.source, model.cost_gradient
            self.move(self._refined(controls, model.zeros()), controls)

    def solve_state(self, controls: Array, guess: Array) -> Array:
        """Return the change that solves the equation. SQP's guess is as exact as its solves."""
        return guess if self.quadratic.operator.direct else self._refined(controls, guess)

    def _refined(self, controls: Array, change: Array) -> Array:
        """Return the change after iterative refinement, which goes on until it gains no more."""
        model, last = self.quadratic, math.inf
        load = model.load_of(controls)
        for _ in range(1 if model.operator.direct else _REFINEMENTS):
            correction = model.solve(model.state_residual(change, load))
            change, size = change + correction, largest(model.comm, correction)
            if not size < last / 10:
                break
            last = size
        return change

    def move(self, change: Array, controls: Array) -> None:
        """Expand the model at the state `linearization_point + change`."""
        model, (assembled_at, source, gradient) = self.quadratic, self._assembled
        model.linearization_point = model.linearization_point + change
        distance = model.linearization_point - assembled_at
        model.source = model.operator.residual(source.copy(), distance)
        model.cost_gradient = gradient + model.hessian(distance)

    def update_hessian(self, adjoint: Array) -> None:
        """Do nothing, since M is convex and never changes."""
