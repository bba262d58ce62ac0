"""Evaluate UFL expressions at fixed points in space, each on exactly one rank."""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh

from ..arrays import Array
from ..errors import InputError
from ..parallel import anywhere, collectively, total
from .locate import locate, padded
from .measures import owned_entities
from .patch import patches

# A compiled expression takes all its points in every cell, so both come in batches.
_POINTS, _CELLS = 1024, 32
# By default FFCx rounds basis values near 0 and 1, which would move a point near a node.
_TABLES = {"table_rtol": 1e-14, "table_atol": 1e-14}


class Probes:
    """Points that all ranks know. One on a border goes to the cell that came first in the input.

    Attributes:
        count: The number of all points.
        rows: Which of them this rank has.
        cells: Their cells.
    """

    def __init__(self, msh: mesh.Mesh, points: npt.ArrayLike, jit_options: dict[str, Any]) -> None:
        comm, self._msh, self._jit_options = msh.comm, msh, jit_options
        with collectively(comm):
            x = padded(points, msh.geometry.dim)
        if anywhere(comm, not np.array_equal(x, comm.bcast(x))) or not len(x):
            raise InputError("`points` must be the same on all ranks, and not empty.")
        self.count, order = len(x), msh.topology.original_cell_index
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
        self.rows = np.flatnonzero(cells >= 0)
        self.cells, self._reference = cells[self.rows], total(comm, reference)

    def values(self, expr: ufl.core.expr.Expr) -> Array:
        """The flat values at this rank's points. With a test function, each has a cell's basis."""
        if isinstance(expr, ufl.classes.Zero):
            return np.zeros(len(self.rows) * int(np.prod(expr.ufl_shape)))
        found = [np.zeros(0)]
        for start in range(0, self.count, _POINTS):
            points, jit = self._reference[start : start + _POINTS], dict(self._jit_options)
            compiled = fem.Expression(expr, points, self._msh.comm, dict(_TABLES), jit)
            mine = np.flatnonzero((start <= self.rows) & (self.rows < start + _POINTS))
            for some in (mine[k : k + _CELLS] for k in range(0, len(mine), _CELLS)):
                values = compiled.eval(self._msh, self.cells[some])
                found.append(values[np.arange(len(some)), self.rows[some] - start].ravel())
        return np.concatenate(found)
