"""Have DOLFINx assemble one bilinear form, in the way that is fastest for its spaces."""

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem, la
from dolfinx.common import IndexMap
from petsc4py import PETSc

from ..arrays import Indices
from ..linalg.matrices import from_entries, from_rows
from ..linalg.options import without_options
from ..linalg.scope import Scope
from ..parallel import first_index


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
        del pattern
        fem.assemble_matrix(own, form)
        own.scatter_reverse()
        return _as_petsc(own, comm)
    with Scope() as scope:
        with without_options("mat_"):  # DOLFINx gives its matrix no prefix, and reads them.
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
    columns, values = matrix.indices[: starts[-1]], matrix.data[: starts[-1]]
    if comm.size == 1:
        return from_rows(counts, columns.copy(), values.copy(), column_map.size_local, comm)
    # Ghosts come last in a row, whatever their global numbers are.
    rows = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    shape = len(counts), column_map.size_local
    return from_entries(rows, _global_nodes(column_map)[columns], values, shape, comm)


def assembled_moments(form: fem.Form, nodes: Indices, comm: MPI.Comm) -> PETSc.Mat:
    """Return as a new matrix the rows of some owned `nodes`, in their order.

    Each test function of the form lives on one cell or facet, so a row has the columns of one or
    two cells. No sparsity pattern is then needed, which would take far longer than the assembly.
    """
    test, trial = (V.dofmap for V in form.function_spaces)
    block_sizes = test.index_map_bs, trial.index_map_bs
    sizes = (len(nodes) * block_sizes[0], None), (trial.index_map.size_local * block_sizes[1], None)
    # A hand-made ds may visit both sides of a facet too.
    cells = 1 if set(form.integral_types) == {fem.IntegralType.cell} else 2
    width = cells * form.function_spaces[1].element.space_dimension
    # PETSc drops what is added to a negative row.
    rows = np.full(test.index_map.size_local + test.index_map.num_ghosts, -1, PETSc.IntType)
    rows[nodes] = first_index(comm, len(nodes)) + np.arange(len(nodes), dtype=PETSc.IntType)
    if cells == 2:  # It may also visit a facet that another rank owns.
        shared = la.vector(test.index_map, dtype=np.int64)
        shared.array[:] = rows
        shared.scatter_forward()
        rows[:] = shared.array
    with Scope() as on_failure, Scope() as scope:
        matrix = on_failure.own(
            PETSc.Mat().createAIJ(sizes, block_sizes, (width, width), comm=comm)
        )
        numbers = zip((rows, _global_nodes(trial.index_map)), block_sizes, strict=True)
        matrix.setLGMap(*(scope.own(PETSc.LGMap().create(*each, comm)) for each in numbers))
        del rows, numbers
        dolfinx.fem.petsc.assemble_matrix(matrix, form)
        matrix.assemble()
        on_failure.release()
    return matrix


def _global_nodes(index_map: IndexMap) -> Indices:
    """Return the global numbers of the owned and the ghost nodes."""
    owned = np.arange(*index_map.local_range, dtype=PETSc.IntType)
    return np.concatenate([owned, index_map.ghosts.astype(PETSc.IntType)])
