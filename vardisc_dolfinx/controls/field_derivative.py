"""A control field's term of the derivative D."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..linalg.matrices import from_rows, ptap
from ..linalg.scope import Scope
from ..quadrature.clipped import InactiveMass
from .coupling import Coupling


@dataclass(frozen=True)
class FieldDerivative:
    """PᵀX P / alpha, where X = ∫ χ φ φ is the mass matrix of the moment space on the inactive set.

    Attributes:
        coupling: P.
        masses: The diagonal blocks of X, for each part of the control in the order of P's rows.
        alpha: The weight of the control's cost.
    """

    coupling: Coupling
    masses: Sequence[InactiveMass]
    alpha: float

    def __call__(self, x: Array) -> Array:
        """Return the product with x, without a matrix."""
        values = self.coupling(x / self.alpha)
        start = 0
        for mass in self.masses:
            nodes, entities = mass.element.size, len(mass.inactive_cells)
            stop = start + nodes * entities
            mass.apply(values[start:stop].reshape(nodes, entities))  # In place.
            start = stop
        return self.coupling.transposed(values)

    def assembled(self) -> PETSc.Mat:
        """Return the term as a new matrix. The coupling must have a matrix."""
        P = self.coupling.matrix
        assert P is not None
        with Scope() as scope:
            matrix = ptap(scope.own(self._inactive_mass_matrix(P)), P)
        matrix.scale(1 / self.alpha)
        return matrix

    def _inactive_mass_matrix(self, P: PETSc.Mat) -> PETSc.Mat:
        """Return the new matrix X. Its rows are those of P: by part, then node, then entity."""
        first_row = P.getOwnershipRange()[0]
        counts, columns, entries = [np.zeros(0, int)], [np.zeros(0, PETSc.IntType)], [np.zeros(0)]
        for mass in self.masses:
            nodes, entities = mass.element.size, len(mass.inactive_cells)
            inactive, blocks = mass.all_blocks()
            counts.append(np.tile(nodes * np.bincount(inactive, minlength=entities), nodes))
            of_entities = first_row + inactive[:, None] + entities * np.arange(nodes)
            columns.append(np.tile(of_entities.astype(PETSc.IntType).ravel(), nodes))
            entries.append(blocks.transpose(1, 0, 2).ravel())
            first_row += entities * nodes
        csr = np.concatenate(counts), np.concatenate(columns), np.concatenate(entries)
        return from_rows(*csr, P.getLocalSize()[0], P.comm)
