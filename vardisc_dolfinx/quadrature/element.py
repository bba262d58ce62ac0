"""Lagrange polynomials on a reference cell."""

from functools import cache, cached_property
from itertools import product

import basix
import numpy as np

from ..arrays import Array, Indices
from .bernstein import Bernstein, bernstein

# Up to this degree, and for more coordinates than this, `tabulate` goes through monomials.
_MONOMIAL_DEGREE = 3
_MANY_COORDINATES = 10_000


class Element:
    """The nodal basis of one degree on one reference cell, whose volume counts as 1.

    Attributes:
        size: The number of nodes, and of basis functions φ.
        nodes: Their reference coordinates, of shape `(size, tdim)`.
        vertices: The reference coordinates of the cell's vertices.
        linear: Whether level sets of its polynomials are planar.
        mass: The matrix of ∫ φ_i φ_j.
    """

    def __init__(self, cell: basix.CellType, degree: int) -> None:
        self.cell = cell
        self.tdim = len(basix.topology(cell)) - 1
        self.vertices: Array = basix.geometry(cell) if self.tdim else np.zeros((1, 0))
        self.degree = degree if self.tdim else 0
        self.simplex = len(basix.topology(cell)[0]) == self.tdim + 1
        self.linear = not self.degree or (self.degree == 1 and self.simplex)
        if self.degree:
            self._basix = basix.create_element(
                basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped
            )
            self.nodes: Array = self._basix.points
        else:
            self.nodes = self.vertices.mean(axis=0, keepdims=True)
        self.size = len(self.nodes)
        points, weights = gauss_rule(cell, 2 * self.degree)
        basis = self.tabulate(points)
        self.mass: Array = (basis.T * weights) @ basis

    def tabulate(self, points: Array) -> Array:
        """Return the basis at points of shape `(..., tdim)`, with shape `(..., size)`."""
        if not self.degree or not points.size:
            return np.ones((*points.shape[:-1], self.size))
        if self.degree == 1 and self.simplex:
            return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)
        if self.degree <= _MONOMIAL_DEGREE and points.size > _MANY_COORDINATES:
            return self._from_monomials(points)
        table = self._basix.tabulate(0, np.ascontiguousarray(points.reshape(-1, self.tdim)))
        return table.reshape(*points.shape[:-1], self.size)

    @cached_property
    def _monomial_form(self) -> tuple[list[tuple[int, ...]], Array]:
        """The exponents of the monomials in x - ½, and the basis's coefficients in them."""
        powers = product(range(self.degree + 1), repeat=self.tdim)
        exponents = [e for e in powers if not self.simplex or sum(e) <= self.degree]
        vandermonde = ((self.nodes[:, None] - 0.5) ** np.array(exponents)).prod(axis=2)
        return exponents, np.linalg.inv(vandermonde)

    def _from_monomials(self, points: Array) -> Array:
        """Return the basis, several times as fast as Basix on the many points of curved cuts."""
        exponents, coefficients = self._monomial_form
        x = np.ascontiguousarray(points.reshape(-1, self.tdim).T) - 0.5
        monomials = np.ones((self.size, x.shape[1]))
        for row, exponent in zip(monomials[1:], exponents[1:], strict=True):
            # Each monomial is an earlier one times a coordinate.
            axis = int(np.flatnonzero(exponent)[0])
            earlier = list(exponent)
            earlier[axis] -= 1
            np.multiply(monomials[exponents.index(tuple(earlier))], x[axis], out=row)
        return (coefficients.T @ monomials).T.reshape(*points.shape[:-1], self.size)

    @cached_property
    def bernstein(self) -> Bernstein:
        """The Bernstein basis of the same polynomials."""
        return bernstein(self.tdim, self.simplex, self.degree)

    @cached_property
    def to_bernstein(self) -> Array:
        """The matrix from nodal values to Bernstein coefficients."""
        return self.bernstein.fit(self.tabulate(self.bernstein.nodes))

    @cached_property
    def to_products(self) -> Array:
        """The matrix from nodal values to the coefficients of the Bernstein basis's `products`."""
        return self.bernstein.products.factors[:, None] * self.to_bernstein

    def confine(self, points: Array) -> Array:
        """Return the points, with those outside the cell moved to its boundary."""
        points = np.clip(points, 0.0, 1.0)
        return points / np.maximum(points.sum(-1, keepdims=True), 1.0) if self.simplex else points

    def evaluate(self, nodal: Array, points: Array) -> Array:
        """Return the values of a nodal array at points of shape `(P, n, tdim)` or `(P, 1, tdim)`.

        The result broadcasts to `(P, n)`.
        """
        return nodal if len(nodal) == 1 else combine(self.tabulate(points), nodal)


@cache
def lagrange(cell: basix.CellType, degree: int) -> Element:
    """Return the shared `Element` of this cell and degree."""
    return Element(cell, degree)


@cache
def gauss_rule(cell: basix.CellType, degree: int) -> tuple[Array, Array]:
    """Return the points and weights of a rule exact to `degree`, with positive weights of sum 1."""
    if cell == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    points, weights = basix.make_quadrature(cell, degree)
    if weights.min() <= 0:
        points, weights = basix.make_quadrature(cell, degree, basix.QuadratureType.gauss_jacobi)
    return points, weights / weights.sum()


def combine(basis: Array, coefficients: Array) -> Array:
    """Return Σ_i basis[p, e, i] coefficients[i, e], where either `e` axis may have length 1."""
    if basis.shape[1] == 1:
        return basis[:, 0] @ coefficients
    if coefficients.shape[1] == 1:
        return basis @ coefficients[:, 0]
    return np.einsum("pei,ie->pe", basis, coefficients)


def select(nodal: Array, cells: Indices) -> Array:
    """Return a nodal array on some of its cells. One that is the same on all cells stays so."""
    return nodal if nodal.shape[1] == 1 else nodal.take(cells, axis=1)


@cache
def mass_tensor(element: Element, density: Element) -> Array:
    """Return T[k, i, j] = ∫ ψ_k φ_i φ_j, for the bases ψ of `density` and φ of `element`."""
    points, weights = gauss_rule(element.cell, 2 * element.degree + density.degree)
    basis = element.tabulate(points)
    weighted = weights[:, None] * density.tabulate(points)
    return np.ascontiguousarray(np.einsum("pk,pi,pj->kij", weighted, basis, basis, optimize=True))
