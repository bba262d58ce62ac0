"""PETSc's matrices and solvers, applied to NumPy vectors of owned entries.

Whoever gets a *new* matrix from a function here must destroy it.
"""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from itertools import chain, pairwise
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


def wrap(array: Array, size: int, comm: Comm) -> PETSc.Vec:
    """Return a new PETSc vector of global length `size` that shares the memory of `array`."""
    return PETSc.Vec().createWithArray(array, size=(len(array), size), bsize=1, comm=comm)


def multiply(matrix: PETSc.Mat, x: Array, transpose: bool = False) -> Array:
    """Return `matrix @ x`, or `matrix.T @ x`."""
    rows, columns = matrix.getSizes()
    owned_size, global_size = columns if transpose else rows
    _, global_size_of_x = rows if transpose else columns
    result = np.empty(owned_size)
    comm = matrix.comm
    source = wrap(x, global_size_of_x, comm)
    target = wrap(result, global_size, comm)
    _apply(matrix.multTranspose if transpose else matrix.mult, source, target)
    return result


def multiply_rows(matrix: PETSc.Mat, x: Array, transpose: bool = False) -> Array:
    """Return `multiply` of each row of x, as rows. The matrix is read once for several of them."""
    if len(x) == 1:
        return multiply(matrix, x[0], transpose)[None]
    with Scope() as scope:
        if transpose:  # PETSc's product with the transpose takes one vector at a time.
            matrix = scope.own(transposed(matrix))
        sizes, columns = (matrix.getSizes()[1], (None, len(x))), np.ascontiguousarray(x).T
        dense = scope.own(PETSc.Mat().createDense(sizes, array=columns, comm=matrix.comm))
        return scope.own(matrix.matMult(dense)).getDenseArray().T.copy()


def _apply(
    operation: Callable[[PETSc.Vec, PETSc.Vec], object], source: PETSc.Vec, target: PETSc.Vec
) -> None:
    """Call the operation, and destroy both vectors. In a sweep, a `Scope` would cost too much."""
    try:
        operation(source, target)
    finally:
        source.destroy()
        target.destroy()


def solve_with(ksp: PETSc.KSP, b: Array, size: int, transpose: bool = False) -> Array:
    """Return what one solve gives for A x = b or Aᵀx = b, of this global size, without a check."""
    x, comm = np.zeros(len(b)), ksp.comm
    source, target = wrap(b, size, comm), wrap(x, size, comm)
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


def block_matrix(blocks: list[list[PETSc.Mat | None]], comm: Comm) -> PETSc.Mat:
    """Return the new matrix that has these rows of blocks. `None` stands for zero.

    A rank owns its rows of the first block row, then those of the second, and so on. The same
    holds for the columns.
    """
    with Scope() as scope:
        nest = scope.own(PETSc.Mat().createNest(blocks, comm=comm))
        return nest.convert("aij", PETSc.Mat())


def block_diagonal(
    blocks: Sequence[PETSc.Mat | None], like: PETSc.Mat, offset: int = 0, parts: int = 1
) -> PETSc.Mat:
    """Return the new matrix with block k in block row k and block column k + `offset`.

    `None` stands for zero, in the shape of `like`. Only without an `offset` may the blocks differ
    in shape. A rank's rows and columns are ordered by block. If its rows and columns of a block
    consist of several equal `parts`, they are ordered by part, and within a part by block.
    """
    shaped = [like if block is None else block for block in blocks]
    first_columns = np.array([each.getOwnershipRangesColumn() for each in shaped], dtype=np.int64)
    # The columns that one part has, by block and by rank.
    widths = np.diff(first_columns) // parts
    earlier, of_all_blocks = widths.cumsum(axis=0) - widths, widths.sum(axis=0)
    earlier_ranks = first_columns.sum(axis=0)

    def moved(columns: Indices, k: int) -> Indices:
        """Return the columns in the whole matrix of these columns of block column k."""
        several_ranks = widths.shape[1] > 1
        owner = np.searchsorted(first_columns[k], columns, side="right") - 1 if several_ranks else 0
        own = columns - first_columns[k, owner]
        part, own = np.divmod(own, widths[k, owner]) if parts > 1 else (0, own)
        return own + (earlier_ranks[owner] + part * of_all_blocks[owner] + earlier[k, owner])

    heights = [each.getLocalSize()[0] // parts for each in shaped]
    first_rows = np.cumsum([0, *heights])
    row_counts = np.zeros((parts, first_rows[-1]), dtype=int)
    part_columns: list[list[Indices]] = [[np.zeros(0, PETSc.IntType)] for _ in range(parts)]
    part_values: list[list[Array]] = [[np.zeros(0)] for _ in range(parts)]
    for k, block in enumerate(blocks):
        if block is None:
            continue
        starts, columns, values = block.getValuesCSR()
        columns = moved(columns, k + offset)
        counts = np.diff(starts).reshape(parts, heights[k])
        row_counts[:, first_rows[k] : first_rows[k + 1]] = counts
        part_starts = starts[heights[k] * np.arange(parts + 1)]
        for part, (start, stop) in enumerate(pairwise(part_starts)):
            part_columns[part].append(columns[start:stop].astype(PETSc.IntType))
            part_values[part].append(values[start:stop])
    return from_rows(
        row_counts.ravel(),
        np.concatenate(list(chain.from_iterable(part_columns))),
        np.concatenate(list(chain.from_iterable(part_values))),
        int(parts * of_all_blocks[like.comm.rank]),
        like.comm.tompi4py(),
    )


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
    height, width = matrix.size
    with Scope() as scope:
        row_factors = scope.own(wrap(left, height, matrix.comm))
        column_factors = scope.own(wrap(right, width, matrix.comm))
        result.diagonalScale(row_factors, column_factors)
    return result
