"""The discontinuous Galerkin method in time, with Gauss points as its nodes and its rule.

On an interval of length τ, the state is a polynomial with the value y_i at node i, a *stage*. With
the state y⁻ at the end of the interval before, stage i has the equation

    capacity · rate_i + F(y_i) = 0,    rate_i = (Σ_j A_ij y_j - first_i y⁻) / (τ weights_i).

One stage gives implicit Euler. Two give dG(1), which has order 2 at all times and damps rough data.
"""

import numpy as np

from ..arrays import Array


class TimeScheme:
    """The numbers of the method with `count` stages, on the interval from 0 to 1.

    Attributes:
        first: The basis at the start of the interval.
        last: The basis at its end.
        matrix: A.
    """

    def __init__(self, count: int) -> None:
        nodes, weights = np.polynomial.legendre.leggauss(count)
        self.count, self.nodes, self.weights = count, (nodes + 1) / 2, weights / 2
        self._powers = np.linalg.inv(np.vander(self.nodes, increasing=True))
        self.first, self.last = self.basis(0.0), self.basis(1.0)
        slopes = np.polynomial.polynomial.polyder(self._powers)
        slopes = np.polynomial.polynomial.polyval(self.nodes, slopes).T
        self.matrix: Array = self.weights[:, None] * slopes + np.outer(self.first, self.first)

    def basis(self, s: float) -> Array:
        """The weights of the stages in the value at s."""
        return s ** np.arange(self.count) @ self._powers

    def jumps(self, y: Array, before: Array | float) -> Array:
        """Σ_j A_ij y_j - first_i y⁻, with a row for each stage. A constant gives exactly zero."""
        return self.matrix @ (y - before) if self.count > 1 else y - before
