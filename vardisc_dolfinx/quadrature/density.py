"""A volume element, and the integrals of polynomials over whole cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Indices
from .element import Element, gauss_rule, mass_tensor, select


@dataclass(frozen=True, eq=False)
class Density:
    """The volume element, as a field of `element`. On an affine cell it is the volume."""

    element: Element
    field: Array

    def at(self, cells: Indices, points: Array) -> Array:
        """The values at points in these cells."""
        return self.element.evaluate(select(self.field, cells), points)

    @cached_property
    def volumes(self) -> Array:
        """The cells' lengths, areas or volumes; 1 for a point."""
        return self.element.mass.sum(axis=0) @ self.field if self.element.degree else self.field[0]

    def moments(self, element: Element, nodal: Array) -> Array:
        """∫ f φ_i on each cell, for the nodal values of f."""
        nodal = np.broadcast_to(nodal, (element.size, self.field.shape[1]))
        points, weights = gauss_rule(element.cell, 2 * element.degree + self.element.degree)
        basis, density = element.tabulate(points), self.element.tabulate(points) @ self.field
        return (basis.T * weights) @ ((basis @ nodal) * density)

    def masses(self, element: Element, cells: Indices) -> Array:
        """∫ φ_i φ_j on these cells, with shape `(m, nodes, nodes)`."""
        return np.tensordot(self.field[:, cells], mass_tensor(element, self.element), (0, 0))

    def solve(self, element: Element, moments: Array) -> Array:
        """The nodal values of the functions with these moments, of shape `(nodes, n, count)`."""
        if not self.element.degree:
            values = np.tensordot(np.linalg.inv(element.mass), moments, 1)
            values /= self.field[..., None]
            return values
        masses = self.masses(element, np.arange(moments.shape[1]))
        return np.linalg.solve(masses, moments.transpose(1, 0, 2)).transpose(1, 0, 2)
