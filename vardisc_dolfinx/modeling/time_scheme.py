"""The discontinuous Galerkin method in time, with Gauss points as its nodes and its rule.

On an interval of length τ, the state is a polynomial with the value y_i at node i, a *stage*. With
the state y⁻ at the end of the interval before, stage i has the equation

    capacity · rate_i + F(y_i) = 0,    rate_i = (Σ_j A_ij y_j - first_i y⁻) / (τ weights_i).

One stage gives implicit Euler. Two give dG(1), which has order 2 at all times and damps rough data.
"""

import numpy as np

from ..arrays import Array


class TimeScheme:
    """The coefficients of the method with `count` stages, on the interval from 0 to 1.

    Below, φ_i is the Lagrange polynomial that is 1 at node i and 0 at the others.

    Attributes:
        count: The number of stages.
        nodes: The Gauss points.
        weights: Their weights, which add up to 1.
        basis_at_start: φ_i(0).
        basis_at_end: φ_i(1).
        matrix: A_ij = ∫ φ_i φ_j' + φ_i(0) φ_j(0).
    """

    def __init__(self, count: int) -> None:
        nodes, weights = np.polynomial.legendre.leggauss(count)
        self.count = count
        self.nodes = (nodes + 1) / 2
        self.weights = weights / 2
        # Column i has the coefficients of φ_i, by increasing power.
        self._coefficients = np.linalg.inv(np.vander(self.nodes, increasing=True))
        self.basis_at_start = self.basis(0.0)
        self.basis_at_end = self.basis(1.0)
        derivatives = np.polynomial.polynomial.polyder(self._coefficients)
        slopes = np.polynomial.polynomial.polyval(self.nodes, derivatives).T  # φ_j' at node i.
        self.matrix: Array = self.weights[:, None] * slopes + np.outer(
            self.basis_at_start, self.basis_at_start
        )

    def basis(self, s: float) -> Array:
        """Return φ_i(s) for all stages i: the state at s is Σ_i φ_i(s) y_i."""
        return s ** np.arange(self.count) @ self._coefficients

    def at_end(self, y: Array) -> Array:
        """Return the value at the interval's end, given the stages on the last axis but one."""
        return self.basis_at_end @ y if self.count > 1 else y[..., 0, :]

    def jumps(self, y: Array, before: Array | float) -> Array:
        """Return Σ_j A_ij y_j - first_i y⁻, for y⁻ = `before`. Like y, it has a row for each stage.

        Row i of A adds up to first_i, so this is A (y - y⁻), and exactly zero for a constant state.
        """
        change = y - before
        return self.matrix @ change if self.count > 1 else change

    def all_jumps(self, y: Array, transpose: bool = False) -> Array:
        """Return the `jumps` of all intervals from y⁻ = 0 on, or the transpose of that map.

        y has the shape `(intervals, stages, entries)`.
        """
        carried = np.outer(self.basis_at_start, self.basis_at_end)
        if transpose:
            result = self.matrix.T @ y
            result[:-1] -= carried.T @ y[1:]
        else:
            result = self.matrix @ y
            result[1:] -= carried @ y[:-1]
        return result
