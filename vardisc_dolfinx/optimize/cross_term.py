"""The quadratic model of a problem in which a control multiplies the state.

Its Lagrangian has the cross term δyᵀC (u - u_k), where C u is the derivative of <B(y) u, p> by
the state. With w = C (u - u_k) as a further state, that term is δyᵀw, a cost of states alone. So
Newton's method solves it as it is, with the state [δy; w], the adjoint [p; r] and the load
[B u; C u]. The adjoint equation gives r = δy.
"""

import numpy as np

from ..arrays import Array, ByStage
from ..linalg.hierarchy import Hierarchy
from ..linalg.operator import TermSizes
from .model import Model


def with_cross_term(model: Model, cross_load: Array | None) -> Model:
    """Return the model with its cross term. Without a `cross_load` it has none."""
    return model if cross_load is None else CrossTerm(model, cross_load, weight=1.0)


def padded(x: Array) -> Array:
    """Return [x; 0], a vector of a model with a cross term."""
    return np.r_[x, np.zeros_like(x)]


class CrossTerm:
    """A `Model` with the term `weight` δyᵀw added to its cost. `cross_load` is C u_k."""

    def __init__(self, model: Model, cross_load: Array, weight: float) -> None:
        self._model = model
        self._cross_load = cross_load
        self._weight = weight
        self.comm = model.comm
        self.expect = model.expect

    def gauss_newton(self) -> "CrossTerm":
        """Return the model with the weight 0. It has the same states and adjoints."""
        return CrossTerm(self._model, self._cross_load, weight=0.0)

    @property
    def convex(self) -> bool:
        """Whether M is taken to be positive semidefinite. The cross term is indefinite."""
        return self._model.convex and not self._weight

    @property
    def solves(self) -> int:
        """The number of state and adjoint solves so far."""
        return self._model.solves

    def hierarchy(self, diagonal: Array | None = None) -> Hierarchy:
        """Return the coarse spaces of the inner model: preconditioners leave the cross term out."""
        return self._model.hierarchy(diagonal)

    def zeros(self) -> Array:
        """Return a new state or adjoint."""
        return np.zeros(2 * len(self._cross_load))

    def hessian(self, state: Array) -> Array:
        """Return [M δy + weight w; weight δy]."""
        y, w = np.split(state, 2)
        return np.r_[self._model.hessian(y) + self._weight * w, self._weight * y]

    def probe(self) -> tuple[Array, Array]:
        """Return that of the inner model. Only a convex one is probed, whose `weight` is 0."""
        of_K, of_M = self._model.probe()
        return padded(of_K), padded(of_M)

    def solve(self, load: Array) -> Array:
        """Return the state of a load. The operator of w is the identity."""
        for_y, for_w = np.split(load, 2)
        return np.r_[self._model.solve(for_y), for_w]

    def solve_adjoint(self, load: Array) -> Array:
        """Return the adjoint of a load."""
        for_p, for_r = np.split(load, 2)
        return np.r_[self._model.solve_adjoint(for_p), for_r]

    def state_residual(self, state: Array, load: Array) -> Array:
        """Return [B u + f - K δy; C u - C u_k - w]."""
        y, w = np.split(state, 2)
        for_y, for_w = np.split(load, 2)
        return np.r_[self._model.state_residual(y, for_y), for_w - self._cross_load - w]

    def adjoint_residual(self, adjoint: Array, state: Array) -> Array:
        """Return [M δy + weight w + g - Kᵀp; weight δy - r]."""
        p, r = np.split(adjoint, 2)
        y, w = np.split(state, 2)
        return np.r_[self._model.adjoint_residual(p, y) + self._weight * w, self._weight * y - r]

    def assembled_residuals(
        self, state: Array, adjoint: Array, controls: ByStage
    ) -> tuple[Array, Array]:
        """Return the residuals of the user's equations, and zero for those of w and r."""
        y, p = _first_half(state), _first_half(adjoint)
        of_state, of_adjoint = self._model.assembled_residuals(y, p, controls)
        return padded(of_state), padded(of_adjoint)

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """Return the sizes in the user's equations, and zero for those of w and r."""
        sizes = self._model.term_sizes(_first_half(state), _first_half(adjoint))
        return TermSizes(*map(padded, sizes))

    def l2_norm_squared(self, x: Array) -> float:
        """Return ‖δy‖² or ‖p‖² in L²."""
        return self._model.l2_norm_squared(_first_half(x))


def _first_half(x: Array) -> Array:
    return x[: len(x) // 2]
