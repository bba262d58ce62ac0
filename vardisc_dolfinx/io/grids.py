"""Functions and controls as VTK's grids, for ParaView and pyvista."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from dolfinx import fem, plot

from ..arrays import Array, Indices
from ..errors import VardiscError
from ..parallel import collectively
from ..spatial.components import nodal_space
from ..spatial.layout import new_function
from .numbering import hashed
from .refined import LinearPieces
from .vtk import Cells, Grid

if TYPE_CHECKING:
    import pyvista

# VTK's codes of the point, the interval, the triangle and the tetrahedron, by their vertices.
_SIMPLICES = {1: 1, 2: 3, 3: 5, 4: 10}
# Numbers count as equal if they are so to this many parts of the largest.
_RESOLUTION = 2.0**42


def grid_of_control(u: LinearPieces, shape: tuple[int, ...]) -> Grid:
    """Return the simplices of a control of this shape, with the fields `control` and `active`.

    Those have the suffix `_k` for component k. But a vector in space stays one field `control`.
    """
    _, vertices, gdim = u.x.shape
    x, values = u.x.reshape(-1, gdim), u.values.reshape(-1, u.components)
    kept, nodes = _distinct([*x.T, *values.T])
    cells = Cells(_for_vtk(x[kept], gdim), nodes.reshape(-1, vertices), _SIMPLICES[vertices])
    suffixes, values = [f"_{k}" for k in range(u.components)] if shape else [""], values[kept]
    point_data = {"control" + suffix: values[:, k] for k, suffix in enumerate(suffixes)}
    if shape == (gdim,):
        point_data = {"control": _for_vtk(values, gdim)}
    cell_data = {"active" + suffix: u.labels[:, k] for k, suffix in enumerate(suffixes)}
    return Grid(_oriented(cells), point_data, cell_data)


def _distinct(columns: list[Array]) -> tuple[Indices, Indices]:
    """Return the rows that repeat no earlier one up to rounding, and each row's place among those.

    So the pieces of a control share their vertices, except where it jumps.
    """
    rounded = (np.rint(x * (_RESOLUTION / (abs(x).max(initial=0.0) or 1.0))) for x in columns)
    _, firsts, which = np.unique(hashed(rounded), return_index=True, return_inverse=True)
    is_first = np.zeros(len(which), dtype=bool)
    is_first[firsts] = True
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[firsts[which]]


def _oriented(cells: Cells) -> Cells:
    """Return the cells, with all tetrahedra turned so that VTK takes their volumes as positive."""
    if cells.kind != _SIMPLICES[4]:
        return cells
    origin, *ends = (cells.points[each] for each in cells.nodes.T)
    a, b, c = (end - origin for end in ends)
    inverted = np.einsum("ni,ni->n", np.cross(a, b), c) < 0
    return replace(
        cells, nodes=np.where(inverted[:, None], cells.nodes[:, [1, 0, 2, 3]], cells.nodes)
    )


def _for_vtk(values: Array, gdim: int) -> Array:
    """Return a flat row for each value. VTK's vectors and tensors have three dimensions."""
    if values.shape[1:] in ((gdim,), (gdim, gdim)):
        values = np.pad(values, [(0, 0), *[(0, 3 - gdim)] * (values.ndim - 1)])
    return values.reshape(len(values), math.prod(values.shape[1:])) if values.ndim > 1 else values


def grids_of_part(V: fem.FunctionSpace, arrays: Iterable[Array], name: str) -> Iterator[Grid]:
    """Yield a grid with the field `name` for the local coefficients of each Function of V.

    V is not mixed. Values at quadrature points stand at those points, and constants on the cells.
    Any other element is given at the nodes of a Lagrange or DG space that holds it.
    """
    element, msh = V.ufl_element(), V.mesh
    W = V if element.is_quadrature or element.is_real else nodal_space(V)
    owned = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    on_cells = not element.is_quadrature and element.embedded_superdegree == 0
    if element.is_quadrature:
        cells = Cells(
            V.tabulate_dof_coordinates(), V.dofmap.list[owned].reshape(-1, 1), _SIMPLICES[1]
        )
    else:
        flat, kinds, points = plot.vtk_mesh(msh) if on_cells else plot.vtk_mesh(W, owned)
        width, kind = (flat[0], kinds[0]) if len(owned) else (0, 0)
        cells = _oriented(Cells(points, flat.reshape(-1, 1 + width)[:, 1:], int(kind)))
    given, nodal = new_function(V), new_function(W)
    for array in arrays:
        if W is not V:
            given.x.array[:] = array
            nodal.interpolate(given)
            array = nodal.x.array
        values = array.reshape(-1, W.dofmap.bs)[:, _stored_components(W)]
        if on_cells:
            yield Grid(
                cells, {}, {name: _for_vtk(values[W.dofmap.list[owned, 0]], msh.geometry.dim)}
            )
        else:
            yield Grid(cells, {name: _for_vtk(values, msh.geometry.dim)}, {})


def _stored_components(V: fem.FunctionSpace) -> Indices:
    """Return, in the shape of a value, where each component stands among a node's coefficients."""
    shape = tuple(V.value_shape)
    if not V.ufl_element().is_symmetric:
        return np.arange(V.dofmap.bs).reshape(shape)
    places, (rows, columns) = np.zeros(shape, dtype=int), np.tril_indices(shape[0])
    places[rows, columns] = places[columns, rows] = np.arange(V.dofmap.bs)
    return places


def for_pyvista(comm: MPI.Comm, grid: Grid) -> "pyvista.UnstructuredGrid":
    """Return this rank's grid as an object of pyvista."""
    with collectively(comm):
        try:
            import pyvista
        except ImportError:
            raise VardiscError("`to_pyvista` needs pyvista: install the extra [pyvista].") from None
    n, width = grid.cells.nodes.shape
    result = pyvista.UnstructuredGrid(
        np.column_stack([np.full(n, width), grid.cells.nodes]).ravel(),
        np.full(n, grid.cells.kind, dtype=np.uint8),
        grid.cells.points,
    )
    result.point_data.update(grid.point_data)
    result.cell_data.update(grid.cell_data)
    return result
