"""The quadratic model of a problem in which a control multiplies the state.

Its Lagrangian has the mixed term δyᵀC (u - u_k), where C u is the derivative of <B(y) u, p> by
the state. With w = C (u - u_k) as a further state, that term is δyᵀw, a cost of states alone. So
the Newton loop solves it as it is, on vectors [δy; w] and [p; δy], with the load [B u; C u].
"""

import numpy as np

from ..arrays import Array
from ..linalg.operator import TermSizes
from .model import Model
from .precondition.hierarchy import Hierarchy


class CrossTerm:
    """`model` with the term `weight` δyᵀw. `cross_load` is C u_k."""

    def __init__(self, model: Model, cross_load: Array, weight: float) -> None:
        self._model, self._cross_load, self._weight = model, cross_load, weight
        self.comm = model.comm

    def with_weight(self, weight: float) -> "CrossTerm":
        """The model with another weight. Zero gives that of Gauss and Newton."""
        return CrossTerm(self._model, self._cross_load, weight)

    @property
    def convex(self) -> bool:
        """The mixed term is indefinite."""
        return self._model.convex and not self._weight

    @property
    def solves(self) -> int:
        """The number of solves so far."""
        return self._model.solves

    def hierarchy(self, diagonal: Array | None = None) -> Hierarchy:
        """The preconditioner leaves the mixed term out."""
        return self._model.hierarchy(diagonal)

    def zeros(self) -> Array:
        """A new state or adjoint."""
        return np.zeros(2 * len(self._cross_load))

    def hessian(self, state: Array) -> Array:
        """M [δy; w]."""
        y, w = np.split(state, 2)
        return np.r_[self._model.hessian(y) + self._weight * w, self._weight * y]

    def solve(self, load: Array) -> Array:
        """K⁻¹ load."""
        first, second = np.split(load, 2)
        return np.r_[self._model.solve(first), second]

    def solve_adjoint(self, load: Array) -> Array:
        """K⁻ᵀ load."""
        first, second = np.split(load, 2)
        return np.r_[self._model.solve_adjoint(first), second]

    def state_residual(self, state: Array, load: Array) -> Array:
        """load + f - K [δy; w]."""
        (y, w), (first, second) = np.split(state, 2), np.split(load, 2)
        return np.r_[self._model.state_residual(y, first), second - self._cross_load - w]

    def adjoint_residual(self, adjoint: Array, state: Array) -> Array:
        """M [δy; w] + g - Kᵀ[p; r]."""
        (p, r), (y, w) = np.split(adjoint, 2), np.split(state, 2)
        return np.r_[self._model.adjoint_residual(p, y) + self._weight * w, self._weight * y - r]

    def assembled_residuals(
        self, state: Array, adjoint: Array, controls: Array
    ) -> tuple[Array, Array]:
        """Those of the user's equations."""
        y, p = np.split(state, 2)[0], np.split(adjoint, 2)[0]
        first, second = self._model.assembled_residuals(y, p, controls)
        return padded(first), padded(second)

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """Those of the user's equations."""
        y, p = np.split(state, 2)[0], np.split(adjoint, 2)[0]
        return TermSizes(*map(padded, self._model.term_sizes(y, p)))

    def l2_norm_squared(self, x: Array) -> float:
        """That of the first half."""
        return self._model.l2_norm_squared(np.split(x, 2)[0])


def padded(x: Array) -> Array:
    """[x; 0]."""
    return np.r_[x, np.zeros_like(x)]
