"""A preconditioner that needs no coarse space, after the matching idea of Pearson and Wathen.

Write D = W Wᵀ. On the inactive set, the Newton system is I + WᵀSᵀM S W. Where M is near σ²D, that
is near (I + A)ᵀ(I + A) with A = σ WᵀS W, and (I + A)⁻¹ = I - σ Wᵀ(K + σ D)⁻¹W takes one solve.
The product of both inverses is positive definite, however poor the match is.
"""

import numpy as np

from ...arrays import Array
from ...linalg.matrices import diagonal, diagonal_block
from ...parallel import total
from ..model import Derivative, Model
from .hierarchy import Hierarchy


class PearsonWathen:
    """z = (I - σ G D)(I - σ GᵀD) s, with G = (K + σ D)⁻¹."""

    extends = False

    def __init__(self, model: Model, hierarchy: Hierarchy, derivative: Derivative) -> None:
        operator = hierarchy.operator
        self._derivative, self._size = derivative, len(operator.free)
        D, sigma = diagonal_block(derivative.matrix, self._size), hierarchy.matching_factor()
        sigma = _match(model, diagonal(D) * operator.free) if sigma is None else sigma
        D.scale(sigma)
        try:
            self._shifted = operator.plus(D)
        finally:
            D.destroy()
        self._factors = sigma * np.sign(operator.sides[0])

    def __call__(self, s: Array) -> Array:
        z = s.copy()
        for transpose in (True, False):
            load = self._derivative(z)[: self._size]
            z[: self._size] -= self._factors * self._shifted.solve(load, transpose)
        return z

    def destroy(self) -> None:
        """Free the factors."""
        self._shifted.destroy()


def _match(model: Model, entries: Array) -> float:
    """σ, for a D with this diagonal."""
    # With random signs on the inactive set, xᵀM x is about the sum of M's diagonal there.
    signs, probe = (
        np.random.default_rng(model.comm.rank).choice([-1, 1], len(entries)),
        model.zeros(),
    )
    probe[: len(entries)] = signs * (entries > 0)
    cost, control = total(model.comm, [probe @ model.hessian(probe), entries.sum()])
    return float(np.sqrt(abs(cost) / control)) if control else 0.0
