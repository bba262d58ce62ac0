"""The derivative D = -d(B u)/dp of the controls' load."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..linalg.matrices import congruent, diagonal_matrix, from_rows, multiply, stacked, summed
from ..parallel import total
from ..quadrature.clipped import InactiveMass
from .coupling import Coupling, LinearMap

# Assembling D costs about as much as this many products without a matrix, which are slower.
_PRODUCTS = 24


@dataclass(frozen=True)
class FieldDerivative:
    """PᵀX P / alpha, where X has the blocks of each part in `masses`."""

    coupling: LinearMap
    masses: Sequence[InactiveMass]
    alpha: float

    def __call__(self, x: Array) -> Array:
        values, start = self.coupling(x / self.alpha), 0
        for mass in self.masses:
            shape = mass.element.size, len(mass.inside)
            mass.apply(values[start : start + shape[0] * shape[1]].reshape(shape))
            start += shape[0] * shape[1]
        return self.coupling.transposed(values)

    def assembled(self) -> PETSc.Mat:
        """A new matrix."""
        assert isinstance(self.coupling, Coupling)
        P, start = self.coupling.matrix, self.coupling.matrix.getOwnershipRange()[0]
        counts, columns, entries = [np.zeros(0, int)], [np.zeros(0, PETSc.IntType)], [np.zeros(0)]
        for mass in self.masses:
            (cells, blocks), n, size = mass.all_blocks(), len(mass.inside), mass.element.size
            counts.append(np.tile(size * np.bincount(cells, minlength=n), size))
            own = (start + cells[:, None] + n * np.arange(size)).astype(PETSc.IntType)
            columns.append(np.tile(own.ravel(), size))
            entries.append(blocks.transpose(1, 0, 2).ravel())
            start += n * size
        csr = np.concatenate(counts), np.concatenate(columns), np.concatenate(entries)
        X = from_rows(*csr, len(csr[0]), P.comm)
        matrix = congruent(X, P)
        X.destroy()
        matrix.scale(1 / self.alpha)
        return matrix


@dataclass(frozen=True)
class StageDerivative:
    """A block of D for each stage in time.

    Attributes:
        product: D x.
        blocks: The blocks, each with its weight.
        halves: The number of trajectories in a vector.
    """

    product: Callable[[Array], Array]
    blocks: Sequence[FieldDerivative]
    halves: int

    def __call__(self, x: Array) -> Array:
        return self.product(x)

    def assembled(self) -> PETSc.Mat:
        """A new matrix."""
        each = [block.assembled() for block in self.blocks]
        matrix = stacked(each, each[0], parts=self.halves)
        for block in each:
            block.destroy()
        return matrix


# One control's share of D: any product, or the owned rows R of RᵀR.
Share: TypeAlias = Callable[[Array], Array] | Array


class Derivative:
    """D = `matrix` + RᵀR, with R = `rows`, and further products unless it is `explicit`.

    The matrix is assembled only once that pays.
    """

    def __init__(self, comm: MPI.Comm, size: int, shares: Sequence[Share]) -> None:
        self._comm, self._size, self._products = comm, size, 0
        self._fields = [
            s
            for s in shares
            if isinstance(s, StageDerivative)
            or (isinstance(s, FieldDerivative) and isinstance(s.coupling, Coupling))
        ]
        self._others = [s for s in shares if callable(s) and not any(s is f for f in self._fields)]
        dense = [share for share in shares if isinstance(share, np.ndarray)]
        self.rows = np.concatenate([np.empty((0, size)), *dense])
        self._matrix: PETSc.Mat | None = None
        self.explicit, self.low_rank = not self._others, len(dense) == len(shares)

    @property
    def matrix(self) -> PETSc.Mat:
        """The sparse part."""
        if self._matrix is None:
            matrix = summed(field.assembled() for field in self._fields)
            self._matrix = matrix or diagonal_matrix(np.zeros(self._size), self._comm)
        return self._matrix

    def __call__(self, x: Array) -> Array:
        result = self.without_rows(x)
        if len(self.rows):
            result += total(self._comm, self.rows @ x) @ self.rows
        return result

    def without_rows(self, x: Array) -> Array:
        """(D - RᵀR) x."""
        self._products += 1
        products: list[Callable[[Array], Array]] = [*self._others, *self._fields]
        if self._fields and (self._matrix is not None or self._products > _PRODUCTS):
            products = [*self._others, partial(multiply, self.matrix)]
        result = products[0](x) if products else np.zeros(self._size)
        for product in products[1:]:
            result += product(x)
        return result

    def destroy(self) -> None:
        """Free the matrix."""
        if self._matrix is not None:
            self._matrix.destroy()
