"""Lagrange polynomials on a reference cell."""

from functools import cache, cached_property
from itertools import product

import basix
import numpy as np

from ..arrays import Array, Indices
from .bernstein import Bernstein, bernstein


class Element:
    """The nodal basis of one degree on one reference cell, whose volume counts as 1.

    Attributes:
        nodes: Reference coordinates, of shape `(size, tdim)`.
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
        """The basis at points of shape `(..., tdim)`, with shape `(..., size)`."""
        if not self.degree or not points.size:
            return np.ones((*points.shape[:-1], self.size))
        if self.degree == 1 and self.simplex:
            return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)
        if self.degree <= 3 and points.size > 10_000:
            return self._from_monomials(points)
        table = self._basix.tabulate(0, np.ascontiguousarray(points.reshape(-1, self.tdim)))
        return table.reshape(*points.shape[:-1], self.size)

    @cached_property
    def _monomial_form(self) -> tuple[list[tuple[int, ...]], Array]:
        powers = product(range(self.degree + 1), repeat=self.tdim)
        exponents = [e for e in powers if not self.simplex or sum(e) <= self.degree]
        return exponents, np.linalg.inv(
            ((self.nodes[:, None] - 0.5) ** np.array(exponents)).prod(axis=2)
        )

    def _from_monomials(self, points: Array) -> Array:
        """Several times as fast as Basix on the many points of curved cuts."""
        exponents, coefficients = self._monomial_form
        x = np.ascontiguousarray(points.reshape(-1, self.tdim).T) - 0.5
        monomials = np.ones((self.size, x.shape[1]))
        for row, e in zip(monomials[1:], exponents[1:], strict=True):
            axis = int(np.flatnonzero(e)[0])
            lower = exponents.index(tuple(k - (i == axis) for i, k in enumerate(e)))
            np.multiply(monomials[lower], x[axis], out=row)
        return (coefficients.T @ monomials).T.reshape(*points.shape[:-1], self.size)

    @cached_property
    def bernstein(self) -> tuple[Bernstein, Array]:
        """The Bernstein basis of the same polynomials, and the map from nodal values to it."""
        basis = bernstein(self.tdim, self.simplex, self.degree)
        return basis, basis.fit(self.tabulate(basis.nodes))

    @cached_property
    def to_products(self) -> Array:
        """The map from nodal values to the coefficients of the Bernstein basis's `products`."""
        basis, conversion = self.bernstein
        return basis.products.factors[:, None] * conversion

    def confine(self, points: Array) -> Array:
        """The points, with those outside the cell moved to its boundary."""
        points = np.clip(points, 0.0, 1.0)
        return points / np.maximum(points.sum(-1, keepdims=True), 1.0) if self.simplex else points

    def evaluate(self, field: Array, points: Array) -> Array:
        """A field at points of shape `(P, n, tdim)` or `(P, 1, tdim)`; broadcasts to `(P, n)`."""
        return field if len(field) == 1 else combine(self.tabulate(points), field)


@cache
def lagrange(cell: basix.CellType, degree: int) -> Element:
    """The shared `Element` of this cell and degree."""
    return Element(cell, degree)


@cache
def gauss_rule(cell: basix.CellType, degree: int) -> tuple[Array, Array]:
    """Points and positive weights of sum 1, exact to `degree`."""
    if cell == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    points, weights = basix.make_quadrature(cell, degree)
    if weights.min() <= 0:
        points, weights = basix.make_quadrature(cell, degree, basix.QuadratureType.gauss_jacobi)
    return points, weights / weights.sum()


def combine(basis: Array, coefficients: Array) -> Array:
    """Σ_i basis[p, e, i] coefficients[i, e], where either `e` axis may have length 1."""
    if basis.shape[1] == 1:
        return basis[:, 0] @ coefficients
    if coefficients.shape[1] == 1:
        return basis @ coefficients[:, 0]
    return np.einsum("pei,ie->pe", basis, coefficients)


def select(field: Array, cells: Indices) -> Array:
    """The field on some of its cells. One that is the same on all cells stays so."""
    return field if field.shape[1] == 1 else field.take(cells, axis=1)


@cache
def mass_tensor(element: Element, density: Element) -> Array:
    """∫ ψ_k φ_i φ_j, for the bases ψ of a density and φ of `element`."""
    points, weights = gauss_rule(element.cell, 2 * element.degree + density.degree)
    basis = element.tabulate(points)
    weighted = weights[:, None] * density.tabulate(points)
    return np.ascontiguousarray(np.einsum("pk,pi,pj->kij", weighted, basis, basis, optimize=True))
