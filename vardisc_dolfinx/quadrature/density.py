"""A volume element, and the integrals of polynomials over whole cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Indices
from .element import Element, gauss_rule, mass_tensor, select


@dataclass(frozen=True, eq=False)
class Density:
    """The weight that turns an integral over the reference cell into one over each of `n` cells.

    It is the volume element, perhaps times a further weight. The reference cell's volume counts as
    1, so the volume element of an affine cell is its volume.

    Attributes:
        element: The basis in which the weight is a polynomial.
        nodal: Its nodal array, of the full shape `(nodes, n)`.
    """

    element: Element
    nodal: Array

    def at(self, cells: Indices, points: Array) -> Array:
        """Return the values at points in these cells, with the shapes of `Element.evaluate`."""
        return self.element.evaluate(select(self.nodal, cells), points)

    @cached_property
    def volumes(self) -> Array:
        """The integral of 1 over each cell: its length, area or volume, and 1 for a point."""
        if not self.element.degree:
            return self.nodal[0]
        return self.element.mass.sum(axis=0) @ self.nodal

    def moments(self, element: Element, nodal: Array) -> Array:
        """Return ∫ f φ_i with shape `(nodes, n)`, for the nodal array of f in the basis φ."""
        nodal = np.broadcast_to(nodal, (element.size, self.nodal.shape[1]))
        points, weights = gauss_rule(element.cell, 2 * element.degree + self.element.degree)
        basis = element.tabulate(points)
        density = self.element.tabulate(points) @ self.nodal
        return (basis.T * weights) @ ((basis @ nodal) * density)

    def masses(self, element: Element, cells: Indices) -> Array:
        """Return the mass matrices ∫ φ_i φ_j of `m` cells, with shape `(m, nodes, nodes)`."""
        return np.tensordot(self.nodal[:, cells], mass_tensor(element, self.element), (0, 0))

    def solve(self, element: Element, moments: Array) -> Array:
        """Return the nodal values of `count` functions with these moments, by inverting the masses.

        The moments and the result have shape `(nodes, n, count)`.
        """
        if not self.element.degree:
            values = np.tensordot(np.linalg.inv(element.mass), moments, 1)
            values /= self.nodal[..., None]
            return values
        masses = self.masses(element, np.arange(moments.shape[1]))
        return np.linalg.solve(masses, moments.transpose(1, 0, 2)).transpose(1, 0, 2)
