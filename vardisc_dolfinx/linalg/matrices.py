"""PETSc's matrices and solvers, applied to NumPy vectors of owned entries.

Whoever gets a *new* matrix from a function here must destroy it.
"""

from collections.abc import Callable, Iterable
from copy import copy
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..arrays import Array, Indices
from ..parallel import first_index
from .scope import Scope

#: A communicator of mpi4py, or that of one of PETSc's objects.
Comm: TypeAlias = MPI.Comm | PETSc.Comm

_ANY_PATTERN = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
# For a vector with more entries on a rank, memory counts for more than a collective call.
_LONG = 1 << 19
# What PETSc and Python need for a matrix without entries.
_BYTES_OF_OBJECTS = 10_000


def wrap(array: Array, size: int, comm: Comm) -> PETSc.Vec:
    """Return a new PETSc vector of global length `size` that shares the memory of `array`."""
    return PETSc.Vec().createWithArray(array, size=(len(array), size), bsize=1, comm=comm)


def _wrapped(
    matrix: PETSc.Mat, x: Array, y: Array, transpose: bool = False
) -> tuple[PETSc.Vec, PETSc.Vec]:
    """Return new PETSc vectors in the memory of x and y, for y = matrix @ x or its transpose."""
    comm, (height, width) = matrix.comm, matrix.size
    if comm.size == 1 or max(height, width) > _LONG * comm.size:
        sizes = (height, width) if transpose else (width, height)
        return wrap(x, sizes[0], comm), wrap(y, sizes[1], comm)
    # `wrap` would gather the ranks' sizes, in every interval of a sweep. The matrix knows them.
    right, left = matrix.createVecs()
    source, target = (left, right) if transpose else (right, left)
    source.placeArray(x)
    target.placeArray(y)
    return source, target


def multiply(matrix: PETSc.Mat, x: Array, transpose: bool = False) -> Array:
    """Return `matrix @ x`, or `matrix.T @ x`."""
    result = np.empty(matrix.getLocalSize()[transpose])
    source, target = _wrapped(matrix, x, result, transpose)
    _apply(matrix.multTranspose if transpose else matrix.mult, source, target)
    return result


def multiply_rows(matrix: PETSc.Mat, x: Array, transpose: bool = False) -> Array:
    """Return `multiply` of each row of x, as rows. The matrix is read once for several of them."""
    if len(x) == 1:
        return multiply(matrix, x[0], transpose)[None]
    if len(x) and _has_rank_without_input(matrix, transpose):
        return np.array([multiply(matrix, np.ascontiguousarray(row), transpose) for row in x])
    with Scope() as scope:
        if transpose:  # PETSc's product with the transpose takes one vector at a time.
            matrix = scope.own(transposed(matrix))
        sizes, columns = (matrix.getSizes()[1], (None, len(x))), np.ascontiguousarray(x).T
        dense = scope.own(PETSc.Mat().createDense(sizes, array=columns, comm=matrix.comm))
        return scope.own(matrix.matMult(dense)).getDenseArray().T.copy()


def _has_rank_without_input(matrix: PETSc.Mat, transpose: bool) -> bool:
    """Return whether a rank owns entries of a product but none of its factor x.

    PETSc's product with a dense matrix crashes on such a rank.
    """
    if matrix.comm.size == 1:
        return False
    rows, columns = np.diff([matrix.getOwnershipRanges(), matrix.getOwnershipRangesColumn()]) > 0
    return bool((columns & ~rows if transpose else rows & ~columns).any())


def _apply(
    operation: Callable[[PETSc.Vec, PETSc.Vec], object], source: PETSc.Vec, target: PETSc.Vec
) -> None:
    """Call the operation, and destroy both vectors. In a sweep, a `Scope` would cost too much."""
    try:
        operation(source, target)
    finally:
        source.destroy()
        target.destroy()


def solve_with(ksp: PETSc.KSP, b: Array, transpose: bool = False) -> Array:
    """Return what one solve gives for A x = b or Aᵀx = b, without a check."""
    x, (matrix, _) = np.zeros(len(b)), ksp.getOperators()
    source, target = _wrapped(matrix, b, x)
    _apply(ksp.solveTranspose if transpose else ksp.solve, source, target)
    return x


def diagonal(matrix: PETSc.Mat) -> Array:
    """Return the owned entries of the diagonal."""
    with Scope() as scope:
        return scope.own(matrix.getDiagonal()).array.copy()


def new_reference(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a new handle of the same matrix, which lives until all its handles are destroyed."""
    return copy(matrix)


def from_rows(
    counts: Indices, columns: Indices, values: Array, width: int, comm: Comm
) -> PETSc.Mat:
    """Return a new sparse matrix from its owned rows. It may keep the arrays.

    Args:
        counts: The number of entries in each owned row.
        columns: The global columns of all entries, row after row, and increasing in each row.
        values: Their values.
        width: The number of columns that this rank owns.
        comm: The ranks.
    """
    starts = np.zeros(len(counts) + 1, dtype=PETSc.IntType)
    np.cumsum(counts, out=starts[1:])
    return _from_csr(starts, columns.astype(PETSc.IntType, copy=False), values, width, comm)


def from_entries(
    rows: Indices, columns: Indices, values: Array, shape: tuple[int, int], comm: Comm
) -> PETSc.Mat:
    """Return a new matrix from entries in any order, each with its owned row and global column.

    `shape` has the numbers of rows and of columns that this rank owns.
    """
    stride = int(columns.max(initial=0)) + 1
    order = np.argsort(stride * rows.astype(np.int64) + columns, kind="stable")
    counts = np.bincount(rows, minlength=shape[0])
    return from_rows(counts, columns[order], values[order], shape[1], comm)


def _from_csr(
    starts: Indices, columns: Indices, values: Array, width: int, comm: Comm
) -> PETSc.Mat:
    """Return a new matrix from the CSR arrays of its owned rows; see `from_rows`."""
    sizes = (len(starts) - 1, None), (width, None)
    csr = starts, columns, values
    if comm.size == 1 and len(columns):  # This copies nothing.
        return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def zero_matrix(height: int, width: int, comm: Comm) -> PETSc.Mat:
    """Return a new matrix without entries. This rank owns `height` rows and `width` columns."""
    return from_rows(np.zeros(height, dtype=int), np.zeros(0, dtype=int), np.zeros(0), width, comm)


def diagonal_matrix(entries: Array, comm: Comm) -> PETSc.Mat:
    """Return the new sparse matrix diag(entries)."""
    mpi_comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    size = len(entries)
    columns = first_index(mpi_comm, size) + np.arange(size)
    return from_rows(np.ones(size, dtype=int), columns, entries.copy(), size, mpi_comm)


def submatrix(matrix: PETSc.Mat, rows: Indices, columns: Indices) -> PETSc.Mat:
    """Return the new matrix of some owned rows and columns, which each rank counts from 0."""
    firsts = matrix.getOwnershipRange()[0], matrix.getOwnershipRangeColumn()[0]
    with Scope() as scope:
        kept = [
            scope.own(PETSc.IS().createGeneral((own + first).astype(PETSc.IntType), matrix.comm))
            for own, first in zip((rows, columns), firsts, strict=True)
        ]
        return matrix.createSubMatrix(*kept)


def diagonal_block(matrix: PETSc.Mat, size: int, k: int = 0) -> PETSc.Mat:
    """Return the new square submatrix of each rank's k-th group of `size` rows and columns."""
    kept = k * size + np.arange(size)
    return submatrix(matrix, kept, kept)


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the transpose as a new matrix."""
    return matrix.transpose(PETSc.Mat())


def ptap(matrix: PETSc.Mat, P: PETSc.Mat) -> PETSc.Mat:
    """Return the new matrix Pᵀ · matrix · P, for any P."""
    with Scope() as scope:
        # A copy is rid of the work arrays that PETSc keeps with a product.
        return scope.own(matrix.ptap(P)).copy()


def restricted(matrix: PETSc.Mat, marks: Array) -> PETSc.Mat:
    """Return the new matrix diag(marks) · matrix · diag(marks), for marks ≥ 0.

    It stores the whole diagonal, but nothing else of the rows and columns whose mark is zero.
    """
    kept = marks > 0
    columns = matrix.getOwnershipRange()[0] + np.flatnonzero(kept)
    selection = from_rows(kept.astype(int), columns, marks[kept], len(marks), matrix.comm)
    with Scope(selection):
        result = ptap(matrix, selection)
    add_diagonal(result, np.zeros(len(marks)))
    return result


def summed(matrices: Iterable[PETSc.Mat | None]) -> PETSc.Mat | None:
    """Return the sum, in the memory of the first term, and destroy the others.

    `None` stands for zero, also as the result.
    """
    terms = [matrix for matrix in matrices if matrix is not None]
    if not terms:
        return None
    result = terms[0]
    for term in terms[1:]:
        with Scope(term):
            result.axpy(1.0, term, _ANY_PATTERN)
    return result


def combination(terms: list[tuple[float, PETSc.Mat | None]]) -> PETSc.Mat:
    """Return the new matrix Σ factor · matrix. `None` stands for zero, but not in all terms."""
    present = [(factor, matrix) for factor, matrix in terms if matrix is not None]
    first_factor, first_matrix = present[0]
    result = first_matrix.copy()
    result.scale(first_factor)
    for factor, matrix in present[1:]:
        result.axpy(factor, matrix, _ANY_PATTERN)
    return result


def add_diagonal(matrix: PETSc.Mat, entries: Array) -> None:
    """Add diag(entries) in place, whether or not the matrix stores all of its diagonal."""
    addend = diagonal_matrix(entries, matrix.comm)
    with Scope(addend):
        matrix.axpy(1.0, addend, _ANY_PATTERN)


def absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the new matrix of the entries' absolute values."""
    starts, columns, values = matrix.getValuesCSR()
    np.abs(values, out=values)
    return _from_csr(starts, columns, values, matrix.getLocalSize()[1], matrix.comm)


def scaled(matrix: PETSc.Mat, left: Array, right: Array) -> PETSc.Mat:
    """Return the new matrix diag(left) · matrix · diag(right)."""
    result = matrix.copy()
    scale(result, left, right)
    return result


def scale(matrix: PETSc.Mat, left: Array, right: Array) -> None:
    """Make the matrix diag(left) · matrix · diag(right), in place."""
    height, width = matrix.size
    with Scope() as scope:
        row_factors = scope.own(wrap(left, height, matrix.comm))
        column_factors = scope.own(wrap(right, width, matrix.comm))
        matrix.diagonalScale(row_factors, column_factors)


def megabytes(matrix: PETSc.Mat, vectors: int = 0) -> float:
    """Return about the memory on each rank of a sparse matrix and of some vectors. Collective."""
    entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    size = 12 * entries + (12 + 8 * vectors) * matrix.size[0]
    return float(size / matrix.comm.size + _BYTES_OF_OBJECTS) / 2**20
