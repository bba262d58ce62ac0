"""How the coefficients of a function space are spread over the ranks."""

import dolfinx
import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from ..arrays import EPS, Array
from ..parallel import lasting_comm


class Layout:
    """Moves vectors between their *owned* entries and their *local* ones, ghosts included."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V = V
        self.comm = lasting_comm(V.mesh.comm)
        index_map, bs = V.dofmap.index_map, V.dofmap.index_map_bs
        self.owned_size: int = index_map.size_local * bs
        self.global_size: int = index_map.size_global * bs
        self._buffer = la.vector(index_map, bs)

    def zeros(self) -> Array:
        """A new local vector."""
        return np.zeros_like(self._buffer.array)

    def to_local(self, owned: Array) -> Array:
        """A copy of `owned`, followed by the values of the ghosts."""
        self._buffer.array[: self.owned_size] = owned
        self._buffer.scatter_forward()
        return self._buffer.array.copy()

    def to_owned(self, local: Array) -> Array:
        """The owned entries of an assembled vector, with other ranks' shares added."""
        self._buffer.array[:] = local
        self._buffer.scatter_reverse(la.InsertMode.add)
        return self._buffer.array[: self.owned_size].copy()

    def function(self, owned: Array, name: str) -> fem.Function:
        """A new Function with these coefficients."""
        function = fem.Function(self.V, name=name)
        function.x.array[:] = self.to_local(owned)
        return function

    def assemble_matrix(self, form: fem.Form) -> PETSc.Mat:
        """The matrix of a bilinear form, on the lasting communicator."""
        pattern = fem.create_sparsity_pattern(form)
        pattern.insert_diagonal(np.arange(self.V.dofmap.index_map.size_local, dtype=np.int32))
        pattern.finalize()
        matrix = dolfinx.cpp.la.petsc.create_matrix(self.comm, pattern)
        dolfinx.fem.petsc.assemble_matrix(matrix, form)
        matrix.assemble()
        # DOLFINx's binding holds a reference to its matrix for ever, so we keep a copy instead.
        copy = matrix.copy()
        matrix.destroy()
        return copy


def wrap(array: Array, size: int, comm: PETSc.Comm) -> PETSc.Vec:
    """A PETSc vector of global length `size` that shares the memory of `array`."""
    return PETSc.Vec().createWithArray(array, size=(len(array), size), bsize=1, comm=comm)


def multiply(matrix: PETSc.Mat, x: Array, transpose: bool = False) -> Array:
    """`matrix @ x`, or `matrix.T @ x`, on owned entries."""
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


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy without the entries that are zero to rounding, as those across right angles are."""
    if matrix.getBlockSize() > 1:
        return matrix.copy()
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(starts) - 1, dtype=columns.dtype), np.diff(starts))
    small = np.abs(values) <= 4 * EPS * np.abs(diagonal(matrix))[rows]
    keep = ~small | (columns == rows + matrix.getOwnershipRange()[0])
    starts = np.r_[0, np.cumsum(keep)][starts].astype(columns.dtype)
    csr = starts, columns[keep], values[keep]
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)


def combination(terms: list[tuple[float, PETSc.Mat | None]]) -> PETSc.Mat:
    """The new matrix Σ factor · matrix. `None` stands for zero."""
    (factor, first), *others = [(f, matrix) for f, matrix in terms if matrix is not None]
    result = first.copy()
    result.scale(factor)
    for factor, matrix in others:
        result.axpy(factor, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return result


def solve_with(ksp: PETSc.KSP, b: Array, transpose: bool = False) -> Array:
    """The solution for the right-hand side `b`, on owned entries."""
    x, (matrix, _) = np.zeros(len(b)), ksp.getOperators()
    source, target = (wrap(array, matrix.size[0], matrix.comm) for array in (b, x))
    (ksp.solveTranspose if transpose else ksp.solve)(source, target)
    for petsc_object in (source, target, matrix, _):
        petsc_object.destroy()
    return x
