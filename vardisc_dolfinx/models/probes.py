"""Evaluate UFL expressions at fixed points in space, each on exactly one rank."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import mesh

from ..aliases import Expr
from ..arrays import Array, Indices
from ..errors import InputError
from ..jit import Jit
from ..modeling.data import read_points
from ..parallel import anywhere, collectively, total
from ..spatial.locate import locate
from ..spatial.measures import owned_entities
from ..spatial.patch import patches

# A compiled expression takes all its points in every cell, so both come in batches.
_POINTS_PER_BATCH = 1024
_CELLS_PER_BATCH = 32
# By default FFCx rounds basis values near 0 and 1, which would move a point near a node.
_EXACT_TABLES = {"table_rtol": 1e-14, "table_atol": 1e-14}


class Probes:
    """Points that all ranks know, each located in one cell of one rank. Making them is collective.

    A point on a border goes to the cell that is first by `_cell_order`.

    Attributes:
        count: The number of all points.
        rows: The indices of the points that this rank has.
        cells: Their cells.
    """

    def __init__(self, msh: mesh.Mesh, points: npt.ArrayLike, jit: Jit) -> None:
        self._msh = msh
        self._jit = jit
        comm = msh.comm
        with collectively(comm):
            x = read_points(points, msh.geometry.dim)
        if anywhere(comm, not np.array_equal(x, comm.bcast(x))) or not len(x):
            raise InputError("`points` must be the same on all ranks, and not empty.")
        self.count = len(x)
        cells, reference = _first_cells(msh, x)
        # If cells on several ranks tie, the lowest rank takes the point.
        owners = total(comm, np.where(cells >= 0, comm.rank, comm.size), MPI.MIN)
        mine = owners == comm.rank
        self.rows = np.flatnonzero(mine)
        self.cells = cells[mine]
        # All ranks compile together, so each needs the reference coordinates of all points.
        self._reference = total(comm, reference * mine[:, None])

    def values(self, expr: Expr) -> Array:
        """Return the values of `expr` at this rank's points, flat. This is collective.

        With a test function in `expr`, each component has a value for each dof of the cell.
        """
        if isinstance(expr, ufl.classes.Zero):
            return np.zeros(len(self.rows) * int(np.prod(expr.ufl_shape)))
        found = [np.zeros(0)]
        for start in range(0, self.count, _POINTS_PER_BATCH):
            stop = start + _POINTS_PER_BATCH
            points = self._reference[start:stop]
            compiled = self._jit.expression(expr, points, self._msh.comm, "field", **_EXACT_TABLES)
            mine = np.flatnonzero((start <= self.rows) & (self.rows < stop))
            for k in range(0, len(mine), _CELLS_PER_BATCH):
                batch = mine[k : k + _CELLS_PER_BATCH]
                values = compiled.eval(self._msh, self.cells[batch])
                # Of all points in a cell, keep the one that lies there.
                found.append(values[np.arange(len(batch)), self.rows[batch] - start].ravel())
        return np.concatenate(found)


def _first_cells(msh: mesh.Mesh, x: Array) -> tuple[Indices, Array]:
    """Return each point's first cell by `_cell_order`, and its reference coordinates in there.

    The cell is -1 if another rank owns it. Raises if a point is in no cell. This is collective.
    """
    order = _cell_order(msh)
    owned = patches(msh, owned_entities(msh, "cell", "everywhere", None, "points"))
    found = list(zip(owned, locate(msh, owned, x), strict=True))
    first = np.full(len(x), np.inf)
    for patch, hits in found:
        np.minimum.at(first, hits.rows, order[patch.cells[hits.entities]])
    first = total(msh.comm, first, MPI.MIN)
    outside = np.flatnonzero(np.isinf(first))
    if len(outside):
        raise InputError(
            f"{len(outside)} of the `points` are not in the mesh, such as points[{outside[0]}] "
            f"= {x[outside[0], : msh.geometry.dim].tolist()}: move them, or leave them out."
        )
    cells = np.full(len(x), -1, dtype=np.int32)
    reference = np.zeros((len(x), msh.topology.dim))
    for patch, hits in found:
        is_first = order[patch.cells[hits.entities]] == first[hits.rows]
        cells[hits.rows[is_first]] = patch.cells[hits.entities[is_first]]
        reference[hits.rows[is_first]] = hits.points[is_first]
    return cells, reference


def _cell_order(msh: mesh.Mesh) -> Array:
    """Return a number for each cell that tells neighbours apart, whatever the partition is.

    It is the cell's place in the mesh's input. A submesh has no input, so there it is the position
    of the cell's centre, along a direction that no two centres are likely to share.
    """
    try:
        return msh.topology.original_cell_index.astype(np.float64)
    except RuntimeError:
        centres = msh.geometry.x[msh.geometry.dofmaps[0]].mean(axis=1)
        direction = [1.0, 1 / np.pi, np.exp(-2)]
        return (centres * direction).sum(axis=1)
