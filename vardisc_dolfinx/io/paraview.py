"""ParaView files, through DOLFINx's VTK writer."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, io, mesh

from ..aliases import CppObject, State
from ..arrays import Array, Indices
from ..controls.field import FieldOperator
from ..parallel import first_index
from ..spatial.components import nodal_space
from .refined import refine

_CELL_NAMES = {2: "interval", 3: "triangle", 4: "tetrahedron"}


def write_control(
    path: Path, series: Iterable[tuple[float, FieldOperator, Array]], comm: MPI.Comm
) -> None:
    """Write the control of each triple (time, field, adjoint), each on its own refined mesh."""
    with io.VTKFile(comm, path, "w") as file:
        for time, field, adjoint in series:
            file.write_function(_on_refined_mesh(field, adjoint), time)


def _on_refined_mesh(field: FieldOperator, adjoint: Array) -> list[fem.Function]:
    """Return the control and the labels of its sets, on a mesh that follows the sets' borders."""
    pieces = refine(field, adjoint)
    # DOLFINx has no mesh of points: they become intervals of length zero.
    copies = 2 if pieces.vertices == 1 else 1
    msh, nodes = _mesh_of_simplices(field.space.msh.comm, pieces.x.repeat(copies, axis=1))
    piece_of_cell = nodes[:, 0] // nodes.shape[1]
    values, labels = pieces.named_fields(field.space.shape)
    functions = []
    for name, u in values.items():
        at_vertices = u.repeat(copies, axis=1).reshape(-1, u.shape[2])
        functions.append(_function(msh, name, at_vertices[nodes]))
    for name, label in labels.items():
        functions.append(_function(msh, name, label[piece_of_cell, None, None]))
    return functions


def _mesh_of_simplices(comm: MPI.Comm, x: Array) -> tuple[mesh.Mesh, Indices]:
    """Return a mesh of unconnected simplices, in which this rank keeps its own.

    `x` has the shape `(n, vertices, gdim)`. DOLFINx reorders the cells, so the second result
    gives, for each vertex of each cell of the mesh, its row in `x.reshape(-1, gdim)`.
    """
    n, vertices, gdim = x.shape
    first_node = first_index(comm, n) * vertices
    cells = np.arange(first_node, first_node + n * vertices).reshape(n, vertices)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", _CELL_NAMES[vertices], 1, shape=(gdim,)))

    def stay(*_: object) -> CppObject:
        return graph.adjacencylist(np.full((n, 1), comm.rank, dtype=np.int32))._cpp_object

    msh = mesh.create_mesh(comm, cells, domain, x.reshape(-1, gdim).copy(), partitioner=stay)
    return msh, msh.geometry.input_global_indices[msh.geometry.dofmaps[0]] - first_node


def _function(msh: mesh.Mesh, name: str, values: Array | Indices) -> fem.Function:
    """Return the P1 or DG0 Function with `values` of shape `(cells, nodes, components)`."""
    _, nodes, components = values.shape
    element = ("Lagrange", 1) if nodes > 1 else ("DG", 0)
    V = fem.functionspace(msh, (*element, (components,)) if components > 1 else element)
    function = fem.Function(V, name=name)
    function.x.array.reshape(-1, components)[V.dofmap.list] = values
    return function


def write_functions(path: Path, times: Sequence[float], functions: Sequence[State]) -> None:
    """Write states at some times. Each block, and each part of a mixed space, gets a file."""
    _write_part(path, times, functions, ())


def _write_part(
    path: Path, times: Sequence[float], states: Sequence[State], indices: tuple[int, ...]
) -> None:
    """Write one `_part` of the states. If it has parts of its own, part i goes to `stem_i`."""
    first = _part(states[0], indices)
    if isinstance(first, list) or first.function_space.ufl_element().is_mixed:
        count = len(first) if isinstance(first, list) else first.function_space.num_sub_spaces
        for i in range(count):
            _write_part(path.with_stem(f"{path.stem}_{i}"), times, states, (*indices, i))
        return
    V = first.function_space
    nodal = fem.Function(nodal_space(V), name=path.stem)
    with io.VTKFile(V.mesh.comm, path, "w") as file:
        for time, state in zip(times, states, strict=True):
            nodal.interpolate(_part(state, indices))
            file.write_function(nodal, time)


def _part(state: State, indices: tuple[int, ...]) -> State:
    """Return a nested part of a state. Each index selects a block, or a part of a mixed space."""
    for i in indices:
        state = state[i] if isinstance(state, list) else state.sub(i).collapse()
    return state
