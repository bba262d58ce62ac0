"""Evaluate UFL expressions at fixed points in space, each on exactly one rank."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import mesh

from ..arrays import Array
from ..errors import InputError
from ..jit import Jit
from ..modeling.data import read_points
from ..parallel import anywhere, collectively, total
from ..spatial.locate import locate
from ..spatial.measures import owned_entities
from ..spatial.patch import patches

# A compiled expression takes all its points in every cell, so both come in batches.
_POINTS, _CELLS = 1024, 32
# By default FFCx rounds basis values near 0 and 1, which would move a point near a node.
_TABLES = {"table_rtol": 1e-14, "table_atol": 1e-14}


class Probes:
    """Points that all ranks know. One on a border goes to the cell that is first by `_cell_order`.

    Attributes:
        count: The number of all points.
        rows: Which of them this rank has.
        cells: Their cells.
    """

    def __init__(self, msh: mesh.Mesh, points: npt.ArrayLike, jit: Jit) -> None:
        comm, self._msh, self._jit = msh.comm, msh, jit
        with collectively(comm):
            x = read_points(points, msh.geometry.dim)
        if anywhere(comm, not np.array_equal(x, comm.bcast(x))) or not len(x):
            raise InputError("`points` must be the same on all ranks, and not empty.")
        self.count, order = len(x), _cell_order(msh)
        where = patches(msh, owned_entities(msh, "cell", "everywhere", None, "points"))
        found = list(zip(where, locate(msh, where, x), strict=True))
        first = np.full(len(x), np.inf)
        for patch, hits in found:
            np.minimum.at(first, hits.rows, order[patch.cells[hits.entities]])
        first = total(comm, first, MPI.MIN)
        if len(outside := np.flatnonzero(np.isinf(first))):
            raise InputError(
                f"{len(outside)} of the `points` are not in the mesh, such as points[{outside[0]}] "
                f"= {x[outside[0], : msh.geometry.dim].tolist()}: move them, or leave them out."
            )
        cells, reference = np.full(len(x), -1, dtype=np.int32), np.zeros((len(x), msh.topology.dim))
        for patch, hits in found:
            won = order[patch.cells[hits.entities]] == first[hits.rows]
            cells[hits.rows[won]] = patch.cells[hits.entities[won]]
            reference[hits.rows[won]] = hits.points[won]
        mine = total(comm, np.where(cells >= 0, comm.rank, comm.size), MPI.MIN) == comm.rank
        self.rows = np.flatnonzero(mine)
        self.cells, self._reference = cells[mine], total(comm, reference * mine[:, None])

    def values(self, expr: ufl.core.expr.Expr) -> Array:
        """The flat values at this rank's points. With a test function, each has a cell's basis."""
        if isinstance(expr, ufl.classes.Zero):
            return np.zeros(len(self.rows) * int(np.prod(expr.ufl_shape)))
        found = [np.zeros(0)]
        for start in range(0, self.count, _POINTS):
            points = self._reference[start : start + _POINTS]
            compiled = self._jit.expression(expr, points, self._msh.comm, "field", **_TABLES)
            mine = np.flatnonzero((start <= self.rows) & (self.rows < start + _POINTS))
            for some in (mine[k : k + _CELLS] for k in range(0, len(mine), _CELLS)):
                values = compiled.eval(self._msh, self.cells[some])
                found.append(values[np.arange(len(some)), self.rows[some] - start].ravel())
        return np.concatenate(found)


def _cell_order(msh: mesh.Mesh) -> Array:
    """Return a number for each cell that tells neighbours apart, whatever the partition is.

    It is the cell's place in the mesh's input. A submesh has no input, so there it is the position
    of the cell's centre, along a direction that no two centres are likely to share.
    """
    try:
        return msh.topology.original_cell_index.astype(np.float64)
    except RuntimeError:
        centres = msh.geometry.x[msh.geometry.dofmaps[0]].mean(axis=1)
        return (centres * [1.0, 1 / np.pi, np.exp(-2)]).sum(axis=1)
