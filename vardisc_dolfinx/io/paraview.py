"""ParaView files, through DOLFINx's VTK writer."""

from collections.abc import Iterable, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, io, mesh

from ..arrays import Array
from ..controls.field import FieldOperator
from ..parallel import first_index
from ..spatial.components import nodal_space
from .refined import refine


def write_control(
    path: Path, series: Iterable[tuple[float, FieldOperator, Array]], comm: object
) -> None:
    """Write the control of each time, field and adjoint on its own refined mesh."""
    with io.VTKFile(comm, path, "w") as file:
        for time, field, adjoint in series:
            file.write_function(_on_refined_mesh(field, adjoint), time)


def _on_refined_mesh(field: FieldOperator, adjoint: Array) -> list[fem.Function]:
    comm, refined = field.space.msh.comm, refine(field, adjoint)
    # DOLFINx has no mesh of points: they become intervals of length zero.
    copies = 2 if refined.x.shape[1] == 1 else 1
    x = refined.x.repeat(copies, axis=1)
    n, vertices, gdim = x.shape
    first = first_index(comm, n)
    cells = np.arange(first * vertices, (first + n) * vertices).reshape(n, vertices)
    cell = ["interval", "triangle", "tetrahedron"][vertices - 2]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(gdim,)))

    def stay(comm: object, *_: object) -> object:
        return graph.adjacencylist(
            np.full((n, 1), field.space.msh.comm.rank, dtype=np.int32)
        )._cpp_object

    msh = mesh.create_mesh(comm, cells, domain, x.reshape(-1, gdim).copy(), partitioner=stay)
    nodes = msh.geometry.input_global_indices[msh.geometry.dofmaps[0]] - first * vertices
    values, labels = refined.named(field.space.shape)
    return [
        _function(msh, name, u.repeat(copies, axis=1).reshape(-1, u.shape[2])[nodes])
        for name, u in values.items()
    ] + [_function(msh, name, k[nodes[:, :1, None] // vertices]) for name, k in labels.items()]


def _function(msh: mesh.Mesh, name: str, values: np.ndarray) -> fem.Function:
    """The P1 or DG0 Function with values of shape `(cells, nodes, components)`."""
    _, nodes, count = values.shape
    element = ("Lagrange", 1) if nodes > 1 else ("DG", 0)
    V = fem.functionspace(msh, (*element, (count,)) if count > 1 else element)
    function = fem.Function(V, name=name)
    function.x.array.reshape(-1, count)[V.dofmap.list] = values
    return function


def write_functions(path: Path, times: Sequence[float], functions: Sequence[Any]) -> None:
    """Write states at some times. Each block, and each part of a mixed space, gets a file."""
    _write_part(path, times, functions, ())


def _write_part(
    path: Path, times: Sequence[float], functions: Sequence[Any], part: tuple[int, ...]
) -> None:
    def extract(state: Any) -> Any:
        return reduce(
            lambda f, i: f[i] if isinstance(f, list) else f.sub(i).collapse(), part, state
        )

    first = extract(functions[0])
    if isinstance(first, list) or first.function_space.ufl_element().is_mixed:
        for i in range(
            len(first) if isinstance(first, list) else first.function_space.num_sub_spaces
        ):
            _write_part(path.with_stem(f"{path.stem}_{i}"), times, functions, (*part, i))
        return
    V = first.function_space
    named = fem.Function(nodal_space(V), name=path.stem)
    with io.VTKFile(V.mesh.comm, path, "w") as file:
        for time, function in zip(times, functions, strict=True):
            named.interpolate(extract(function))
            file.write_function(named, time)
