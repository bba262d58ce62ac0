"""Many vectors that are stored on some of their entries only."""

from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..arrays import Array, Indices, Mask
from ..parallel import total
from .matrices import multiply_rows, submatrix
from .scope import Scope

# A change of basis takes so many entries at a time, so that it needs no second copy of all.
_BLOCK = 1 << 14
# Picking entries out of each vector pays if they are less than this share.
_FEW = 2 / 3


@dataclass(frozen=True, eq=False)
class Columns:
    """This rank's rows of a tall matrix X. Those that are not stored count as zero.

    Attributes:
        size: The number of owned entries of a column.
        entries: The sorted ones that are stored.
        values: Their values, of shape `(columns, entries)`.
    """

    size: int
    entries: Indices
    values: Array

    @staticmethod
    def worth_storing(marks: Mask, comm: MPI.Comm) -> Indices:
        """Return the marked entries; or all, if the ranks together would save little by that."""
        marked, of_all = total(comm, [int(marks.sum()), len(marks)])
        return np.flatnonzero(marks) if marked < _FEW * of_all else np.arange(len(marks))

    def __len__(self) -> int:
        return len(self.values)

    def first(self, count: int) -> Self:
        """Return a view of the first columns."""
        return type(self)(self.size, self.entries, self.values[:count])

    def between(self, start: int, stop: int) -> Self:
        """Return a view of the rows from `start` to `stop`, numbered from 0."""
        low, high = np.searchsorted(self.entries, [start, stop])
        return type(self)(stop - start, self.entries[low:high] - start, self.values[:, low:high])

    def stored(self, x: Array) -> Array:
        """Return the stored entries of a vector, or of each row of an array."""
        return x if len(self.entries) == self.size else x.take(self.entries, axis=-1)

    def padded(self, stored: Array) -> Array:
        """Return the vector that has these stored entries, and zero at the others."""
        if len(self.entries) == self.size:
            return stored
        x = np.zeros(self.size)
        x[self.entries] = stored
        return x

    def masked(self, x: Array) -> Array:
        """Return the vector that equals x at the stored entries, and zero at the others."""
        return self.padded(self.stored(x))

    def dot(self, x: Array) -> Array:
        """Return this rank's share of Xᵀx."""
        return self.values @ self.stored(x)

    def combine(self, weights: Array) -> Array:
        """Return X weights."""
        return self.padded(weights @ self.values)

    def transform(self, matrix: Array) -> None:
        """Overwrite the first columns with X matrix."""
        for start in range(0, len(self.entries), _BLOCK):
            block = self.values[:, start : start + _BLOCK]
            block[: matrix.shape[1]] = matrix.T @ block

    def dots_with(self, matrix: PETSc.Mat, columns: Indices) -> Array:
        """Return Xᵀ times some owned columns of a sparse matrix. This is collective."""
        with Scope() as scope:
            part = scope.own(submatrix(matrix, self.entries, columns))
            return multiply_rows(part, self.values, transpose=True)
