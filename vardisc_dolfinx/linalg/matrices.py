"""PETSc's matrices and solvers, applied to NumPy vectors of owned entries."""

from collections.abc import Iterable, Sequence
from itertools import chain, pairwise

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..arrays import Array, Indices
from ..parallel import first_index


def wrap(array: Array, size: int, comm: PETSc.Comm) -> PETSc.Vec:
    """A PETSc vector of global length `size` that shares the memory of `array`."""
    return PETSc.Vec().createWithArray(array, size=(len(array), size), bsize=1, comm=comm)


def multiply(matrix: PETSc.Mat, x: Array, transpose: bool = False) -> Array:
    """`matrix @ x`, or `matrix.T @ x`."""
    rows, columns = matrix.getSizes()[:: -1 if transpose else 1]
    result = np.empty(rows[0])
    source, target = wrap(x, columns[1], matrix.comm), wrap(result, rows[1], matrix.comm)
    (matrix.multTranspose if transpose else matrix.mult)(source, target)
    source.destroy()
    target.destroy()
    return result


def diagonal(matrix: PETSc.Mat) -> Array:
    """The owned entries of the diagonal."""
    vector = matrix.getDiagonal()
    result = vector.array.copy()
    vector.destroy()
    return result


def from_rows(
    counts: Indices, columns: Indices, values: Array, width: int, comm: MPI.Comm
) -> PETSc.Mat:
    """The sparse matrix whose owned rows have so many entries, in the order of their columns.

    This rank owns `width` columns. The matrix may keep the arrays.
    """
    starts = np.zeros(len(counts) + 1, dtype=PETSc.IntType)
    np.cumsum(counts, out=starts[1:])
    return _from_csr((starts, columns.astype(PETSc.IntType, copy=False), values), width, comm)


def _from_csr(csr: tuple[Indices, Indices, Array], width: int, comm: MPI.Comm) -> PETSc.Mat:
    sizes = (len(csr[0]) - 1, None), (width, None)
    if comm.size == 1 and len(csr[1]):  # This copies nothing.
        return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def zero_matrix(height: int, width: int, comm: MPI.Comm) -> PETSc.Mat:
    """The matrix without entries."""
    return from_rows(np.zeros(height, dtype=int), np.zeros(0, dtype=int), np.zeros(0), width, comm)


def diagonal_matrix(entries: Array, comm: PETSc.Comm) -> PETSc.Mat:
    """The sparse matrix with this diagonal."""
    n, mpi = len(entries), comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    return from_rows(
        np.ones(n, dtype=int), first_index(mpi, n) + np.arange(n), entries.copy(), n, mpi
    )


def joined(blocks: list[list[PETSc.Mat | None]], comm: MPI.Comm) -> PETSc.Mat:
    """The new matrix of these blocks. Each rank's rows and columns run through all blocks."""
    nest = PETSc.Mat().createNest(blocks, comm=comm)
    result = nest.convert("aij", PETSc.Mat())
    nest.destroy()
    return result


def stacked(
    blocks: Sequence[PETSc.Mat | None], like: PETSc.Mat, offset: int = 0, parts: int = 1
) -> PETSc.Mat:
    """The new matrix with block k in block row k and block column k + `offset`.

    The blocks have the shape of `like`, and `None` stands for zero. Each rank's rows and columns
    run through all blocks. If a block's have several `parts`, they run through the parts first.
    """
    (height, width), count = like.getLocalSize(), len(blocks)
    firsts = like.getOwnershipRangesColumn().astype(np.int64)
    widths = np.maximum(np.diff(firsts) // parts, 1)
    counts = np.zeros((parts, count, height // parts), dtype=int)
    columns: list[list[Indices]] = [[np.zeros(0, PETSc.IntType)] for _ in range(parts)]
    values: list[list[Array]] = [[np.zeros(0)] for _ in range(parts)]
    for k, block in ((k, block) for k, block in enumerate(blocks) if block is not None):
        starts, own, entries = block.getValuesCSR()
        rank = np.searchsorted(firsts, own, side="right") - 1 if len(widths) > 1 else 0
        part = (own - firsts[rank]) // widths[rank] if parts > 1 else 0
        own = own + (
            (count - 1) * (firsts[rank] + part * widths[rank]) + (k + offset) * widths[rank]
        )
        counts[:, k] = np.diff(starts).reshape(counts[:, k].shape)
        for i, (a, b) in enumerate(pairwise(starts[height // parts * np.arange(parts + 1)])):
            columns[i].append(own[a:b].astype(PETSc.IntType))
            values[i].append(entries[a:b])
    csr = counts.ravel(), np.concatenate([*chain(*columns)]), np.concatenate([*chain(*values)])
    return from_rows(*csr, count * width, like.comm.tompi4py())


def diagonal_block(matrix: PETSc.Mat, size: int, k: int = 0) -> PETSc.Mat:
    """The new square matrix of the k-th `size` rows and columns of each rank."""
    start = matrix.getOwnershipRange()[0] + k * size
    kept = PETSc.IS().createStride(size, start, 1, comm=matrix.comm)
    result = matrix.createSubMatrix(kept, kept)
    kept.destroy()
    if result == matrix:  # For all rows, PETSc hands out the matrix itself.
        result.destroy()
        return matrix.copy()
    return result


def congruent(matrix: PETSc.Mat, P: PETSc.Mat) -> PETSc.Mat:
    """The new matrix Pᵀ · matrix · P, without the work arrays that PETSc keeps with a product."""
    product = matrix.ptap(P)
    result = product.copy()
    product.destroy()
    return result


def restricted(matrix: PETSc.Mat, marks: Array) -> PETSc.Mat:
    """A new matrix that stores the marked rows and columns, and the diagonal."""
    kept, start = marks > 0, matrix.getOwnershipRange()[0]
    columns = start + np.flatnonzero(kept)
    selection = from_rows(kept.astype(int), columns, marks[kept], len(marks), matrix.comm)
    result = congruent(matrix, selection)
    add_diagonal(result, 0 * marks)
    selection.destroy()
    return result


def summed(matrices: Iterable[PETSc.Mat | None]) -> PETSc.Mat | None:
    """The sum, which uses up its terms. `None` stands for zero."""
    first, *others = [matrix for matrix in matrices if matrix is not None] or [None]
    for other in others:
        assert first is not None and other is not None
        first.axpy(1.0, other, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        other.destroy()
    return first


def add_diagonal(matrix: PETSc.Mat, entries: Array) -> None:
    """Add to the diagonal, whether or not the matrix stores all of it."""
    addend = diagonal_matrix(entries, matrix.comm)
    matrix.axpy(1.0, addend, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    addend.destroy()


def absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix of the entries' absolute values."""
    starts, columns, values = matrix.getValuesCSR()
    csr = starts, columns, np.abs(values, out=values)
    return _from_csr(csr, matrix.getLocalSize()[1], matrix.comm)


def scaled(matrix: PETSc.Mat, left: Array, right: Array) -> PETSc.Mat:
    """The new matrix diag(left) · matrix · diag(right)."""
    result = matrix.copy()
    sides = [wrap(x, n, matrix.comm) for x, n in zip((left, right), matrix.size, strict=True)]
    result.diagonalScale(*sides)
    for side in sides:
        side.destroy()
    return result


def combination(terms: list[tuple[float, PETSc.Mat | None]]) -> PETSc.Mat:
    """The new matrix Σ factor · matrix. `None` stands for zero."""
    (factor, first), *others = [(f, matrix) for f, matrix in terms if matrix is not None]
    result = first.copy()
    result.scale(factor)
    for factor, matrix in others:
        result.axpy(factor, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return result


def solve_with(ksp: PETSc.KSP, b: Array, transpose: bool = False) -> Array:
    """The solution for the right-hand side `b`."""
    x, (matrix, _) = np.zeros(len(b)), ksp.getOperators()
    source, target = (wrap(array, matrix.size[0], matrix.comm) for array in (b, x))
    try:
        (ksp.solveTranspose if transpose else ksp.solve)(source, target)
    finally:
        for petsc_object in (source, target, matrix, _):
            petsc_object.destroy()
    return x
