"""A control field's term of the derivative D."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..arrays import Array, Indices
from ..linalg.columns import Columns
from ..linalg.matrices import from_rows, multiply, ptap, submatrix, transposed
from ..linalg.scope import Scope
from ..parallel import total
from ..quadrature.clipped import InactiveMass
from .coupling import Coupling, MatrixCoupling

# The number of entries of P W that are held at once.
_BATCH = 1 << 19
# Assembling costs about as much as this many products without a matrix, which are slower.
_PRODUCTS_BEFORE_ASSEMBLY = 30
# Picking rows out of P costs about five products. That pays if less than this share is left.
_FEW = 0.5


class FieldDerivative:
    """PᵀX P / alpha, where X = ∫ χ φ φ is the mass matrix of the moment space on the inactive set.

    It is assembled once its products have cost as much as that.

    Attributes:
        masses: The diagonal blocks of X, for each part of the control in the order of P's rows.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        coupling: Coupling,
        masses: Sequence[InactiveMass],
        alpha: float,
        lasting: bool = False,
    ) -> None:
        """A `lasting` term keeps its matrix through `destroy`, as a coupling does."""
        self._comm = comm
        self._coupling = coupling
        self.masses = masses
        self._alpha = alpha
        self._products = 0
        self._matrix: PETSc.Mat | None = None
        self._lasting = lasting
        self._scope = Scope()

    @property
    def sparse(self) -> bool:
        """Whether the term can be `assembled`."""
        return self._coupling.transpose is not None

    def __call__(self, x: Array) -> Array:
        """Return the product with x."""
        self._products += 1
        if self._matrix is None and self.sparse and self._products > _PRODUCTS_BEFORE_ASSEMBLY:
            self._matrix = self._scope.own(self.assembled())
        if self._matrix is not None:
            return multiply(self._matrix, x)
        coupling, masses = self._without_active_entities
        values, start = coupling(x / self._alpha), 0
        for mass in masses:
            nodes, entities = mass.element.size, len(mass.inactive_cells)
            stop = start + nodes * entities
            mass.apply(values[start:stop].reshape(nodes, entities))  # In place.
            start = stop
        return coupling.transposed(values)

    @cached_property
    def _without_active_entities(self) -> tuple[Coupling, Sequence[InactiveMass]]:
        """P and X without the entities that are wholly active, if they are many."""
        transpose = self._coupling.transpose
        cells = [mass.changed_cells() for mass in self.masses]
        pairs = list(zip(self.masses, cells, strict=True))
        counts = [sum(map(len, cells)), sum(len(mass.inactive_cells) for mass in self.masses)]
        kept, of_all = total(self._comm, counts)
        if transpose is None or kept >= _FEW * of_all:
            return self._coupling, self.masses
        adjoint_entries = np.arange(transpose.getLocalSize()[0])
        part = self._scope.own(submatrix(transpose, adjoint_entries, self._rows_of(cells)))
        masses = [mass.on_cells(some) for mass, some in pairs]
        return MatrixCoupling(part, self._coupling.term_sizes), masses

    def gram_change(self, W: Columns, old: Self | None) -> Array:
        """Return this rank's share of Wᵀ(D - old) W, from the entities whose blocks differ."""
        if old is self:
            return np.zeros((len(W), len(W)))
        olds = [None] * len(self.masses) if old is None else old.masses
        pairs = list(zip(self.masses, olds, strict=True))
        changed = [mass.changed_cells(before) for mass, before in pairs]
        rows = sum(mass.element.size * len(c) for mass, c in zip(self.masses, changed, strict=True))
        batches = math.ceil(total(self._comm, rows * len(W) / _BATCH, MPI.MAX))
        change = np.zeros((len(W), len(W)))
        for batch in range(batches):
            cells = [np.array_split(each, batches)[batch] for each in changed]
            for (mass, before), some, Z in zip(pairs, cells, self._coupled(W, cells), strict=True):
                blocks = mass.blocks_of(some)
                if before is not None:
                    blocks -= before.blocks_of(some)
                change += Z.reshape(-1, len(W)).T @ (blocks @ Z).reshape(-1, len(W))
        return change / self._alpha

    def _rows_of(self, cells: Sequence[Indices]) -> Indices:
        """Return the owned rows of P for some entities of each part: by part, node and entity."""
        rows, first_row = [np.zeros(0, int)], 0
        for mass, some in zip(self.masses, cells, strict=True):
            nodes, entities = mass.element.size, len(mass.inactive_cells)
            rows.append((first_row + entities * np.arange(nodes)[:, None] + some).ravel())
            first_row += nodes * entities
        return np.concatenate(rows)

    def _coupled(self, W: Columns, cells: Sequence[Indices]) -> list[Array]:
        """Return P W on some entities of each part, with shape `(entities, nodes, columns)`."""
        values, on_parts = self._coupling.on_rows(W, self._rows_of(cells)), []
        for mass, some in zip(self.masses, cells, strict=True):
            own, values = np.split(values, [mass.element.size * len(some)], axis=1)
            own = own.reshape(len(W), mass.element.size, len(some))
            on_parts.append(np.ascontiguousarray(own.T))
        return on_parts

    def assembled(self) -> PETSc.Mat:
        """Return a `sparse` term as a new matrix."""
        if self._matrix is not None:
            return self._matrix.copy()
        coupling, masses = self._without_active_entities
        with Scope() as scope:
            P = scope.own(transposed(coupling.transpose))
            matrix = ptap(scope.own(_mass_matrix(masses, P)), P)
        matrix.scale(1 / self._alpha)
        return matrix

    def destroy(self) -> None:
        """Free the matrices, unless the term is `lasting`."""
        if not self._lasting:
            self._scope.destroy()


def _mass_matrix(masses: Sequence[InactiveMass], P: PETSc.Mat) -> PETSc.Mat:
    """Return the new matrix X. Its rows are those of P: by part, then node, then entity."""
    first_row = P.getOwnershipRange()[0]
    counts, columns, entries = [np.zeros(0, int)], [np.zeros(0, PETSc.IntType)], [np.zeros(0)]
    for mass in masses:
        nodes, entities = mass.element.size, len(mass.inactive_cells)
        rows = np.arange(first_row, first_row + nodes * entities, dtype=PETSc.IntType)
        counts.append(np.full(len(rows), nodes))
        columns.append(np.tile(rows.reshape(nodes, entities).T.ravel(), nodes))
        entries.append(mass.blocks_of(np.arange(entities)).transpose(1, 0, 2).ravel())
        first_row += len(rows)
    csr = np.concatenate(counts), np.concatenate(columns), np.concatenate(entries)
    return from_rows(*csr, P.getLocalSize()[0], P.comm)
