"""PETSc's matrices and solvers, applied to NumPy vectors of owned entries."""

import numpy as np
from petsc4py import PETSc

from .arrays import Array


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


def diagonal_matrix(entries: Array, comm: PETSc.Comm) -> PETSc.Mat:
    """The sparse matrix with this diagonal."""
    n, mpi = len(entries), comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    rows, start = np.arange(n + 1, dtype=PETSc.IntType), mpi.scan(n) - n
    csr = rows, start + rows[:-1], entries
    return PETSc.Mat().createAIJ(((n, None), (n, None)), csr=csr, comm=comm)


def add_diagonal(matrix: PETSc.Mat, entries: Array) -> None:
    """Add to the diagonal, whether or not the matrix stores all of it."""
    addend = diagonal_matrix(entries, matrix.comm)
    matrix.axpy(1.0, addend, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    addend.destroy()


def absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix of the entries' absolute values."""
    starts, columns, values = matrix.getValuesCSR()
    csr = starts, columns, np.abs(values, out=values)
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)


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
