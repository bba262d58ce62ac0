"""A preconditioner that needs no coarse space, after the matching idea of Pearson and Wathen.

Write D = W Wᵀ. On the inactive set, the Newton system is I + WᵀSᵀM S W. Where M is near σ²D, that
is near (I + A)ᵀ(I + A) with A = σ WᵀS W, and (I + A)⁻¹ = I - σ Wᵀ(K + σ D)⁻¹W takes one solve.
The product of both inverses is positive definite, however poor the match is.
"""

import numpy as np

from ...arrays import Array
from ...controls.derivative import Derivative
from ...linalg.hierarchy import Hierarchy
from ...linalg.matrices import diagonal, diagonal_block
from ...linalg.scope import Scope
from ...parallel import total
from ..model import Model


class PearsonWathen:
    """The map s ↦ (I - σ (K + σ D)⁻¹D)(I - σ (K + σ D)⁻ᵀD) s.

    Here σ takes the sign of K's diagonal. Where vectors have more entries than K has rows, as under
    a `CrossTerm`, the further ones stay as they are.
    """

    def __init__(self, model: Model, hierarchy: Hierarchy, derivative: Derivative) -> None:
        """Factor K + σ D, for the sparse part of D."""
        operator = hierarchy.operator
        self._derivative = derivative
        self._size = len(operator.free)
        D = diagonal_block(derivative.matrix, self._size)
        with Scope(D):
            sigma = hierarchy.matching_factor()
            if sigma is None:
                sigma = _estimate_matching_factor(model, diagonal(D) * operator.free)
            D.scale(sigma)
            self._shifted = operator.plus(D)
        self._scope = Scope(self._shifted)
        left, _ = operator.scaling_factors
        self._signed_sigma = sigma * np.sign(left)

    def __call__(self, s: Array, load: Array) -> Array:
        """Return the image of s, given D s, by a solve with K + σ D and one with its transpose."""
        z, size = s.copy(), self._size
        z[:size] -= self._signed_sigma * self._shifted.solve(load[:size], transpose=True)
        z[:size] -= self._signed_sigma * self._shifted.solve(self._derivative(z)[:size])
        return z

    def destroy(self) -> None:
        """Free K + σ D and its factors."""
        self._scope.destroy()


def _estimate_matching_factor(model: Model, diagonal_of_D: Array) -> float:
    """Return σ = (trace M / trace D)^½, with both traces over the entries where D is positive."""
    # With random signs on the inactive set, xᵀM x is about the sum of M's diagonal there.
    size = len(diagonal_of_D)
    signs = np.random.default_rng(model.comm.rank).choice([-1, 1], size)
    probe = model.zeros()
    probe[:size] = np.where(diagonal_of_D > 0, signs, 0)
    trace_M, trace_D = total(model.comm, [probe @ model.hessian(probe), diagonal_of_D.sum()])
    return float(np.sqrt(abs(trace_M) / trace_D)) if trace_D else 0.0
