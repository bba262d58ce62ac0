"""Have DOLFINx assemble one bilinear form, in the way that is fastest for its spaces."""

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from ..linalg.matrices import from_rows
from ..linalg.scope import Scope


def assembled(form: fem.Form, comm: MPI.Comm, with_diagonal: bool) -> PETSc.Mat:
    """Return the new matrix of a form, on a lasting communicator.

    `with_diagonal`, it stores its whole diagonal, also where the form has no entry.
    """
    dofmap = form.function_spaces[0].dofmap
    nodes = np.arange(dofmap.index_map.size_local if with_diagonal else 0, dtype=np.int32)
    pattern = fem.create_sparsity_pattern(form)
    pattern.insert_diagonal(nodes)
    pattern.finalize()
    if all(V.dofmap.index_map_bs == 1 for V in form.function_spaces):
        # DOLFINx fills a matrix of its own much faster than one of PETSc, which keeps block sizes.
        own = la.matrix_csr(pattern)
        fem.assemble_matrix(own, form)
        own.scatter_reverse()
        return _as_petsc(own, comm)
    with Scope() as scope:
        matrix = scope.own(dolfinx.cpp.la.petsc.create_matrix(comm, pattern))
        if len(nodes):  # PETSc forgets the entries that nothing has written to.
            rows = nodes.astype(PETSc.IntType)[:, None]
            zeros = np.zeros((len(nodes), dofmap.index_map_bs**2))
            matrix.setValuesBlockedLocalRCV(rows, rows, zeros, PETSc.InsertMode.ADD_VALUES)
        dolfinx.fem.petsc.assemble_matrix(matrix, form)
        matrix.assemble()
        return matrix.copy()  # DOLFINx's binding never lets go of its matrix.


def _as_petsc(matrix: la.MatrixCSR, comm: MPI.Comm) -> PETSc.Mat:
    """Return a new PETSc matrix with the owned rows of one of DOLFINx."""
    row_map, column_map = matrix.index_map(0), matrix.index_map(1)
    starts = matrix.indptr[: row_map.size_local + 1]
    counts = np.diff(starts)
    columns, values = matrix.indices[: starts[-1]].copy(), matrix.data[: starts[-1]].copy()
    if comm.size > 1:  # Ghosts come last in a row, whatever their global numbers are.
        columns = column_map.local_to_global(columns)
        rows = np.repeat(np.arange(len(counts)), counts)
        order = np.argsort(rows * column_map.size_global + columns, kind="stable")
        columns, values = columns[order], values[order]
    return from_rows(counts, columns, values, column_map.size_local, comm)


def assembled_moments(form: fem.Form, comm: MPI.Comm) -> PETSc.Mat:
    """Return the new matrix of a form whose test functions each live on one cell or facet.

    A row then has the columns of one or two cells. So no sparsity pattern is needed, which would
    take far longer than the assembly.
    """
    dofmaps = [V.dofmap for V in form.function_spaces]
    sizes = [(each.index_map.size_local * each.index_map_bs, None) for each in dofmaps]
    cells = 2 if fem.IntegralType.interior_facet in form.integral_types else 1
    width = cells * form.function_spaces[1].element.space_dimension
    block_sizes = tuple(each.index_map_bs for each in dofmaps)
    with Scope() as on_failure, Scope() as scope:
        matrix = on_failure.own(
            PETSc.Mat().createAIJ(sizes, block_sizes, (width, width), comm=comm)
        )
        matrix.setLGMap(*(scope.own(_local_to_global(each, comm)) for each in dofmaps))
        dolfinx.fem.petsc.assemble_matrix(matrix, form)
        matrix.assemble()
        on_failure.release()
    return matrix


def _local_to_global(dofmap: fem.DofMap, comm: MPI.Comm) -> PETSc.LGMap:
    """Return a new map from the owned and the ghost nodes to their global numbers."""
    index_map = dofmap.index_map
    owned = np.arange(*index_map.local_range, dtype=PETSc.IntType)
    nodes = np.concatenate([owned, index_map.ghosts.astype(PETSc.IntType)])
    return PETSc.LGMap().create(nodes, dofmap.index_map_bs, comm)
