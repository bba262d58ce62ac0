"""Find the entity and the reference coordinates of points in space."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import geometry, mesh

from ..arrays import Array, Indices
from ..parallel import total
from .patch import Patch


@dataclass(frozen=True)
class Hits:
    """Points `rows` lie in `entities` of a patch, at reference coordinates `points`."""

    rows: Indices
    entities: Indices
    points: Array


def locate(msh: mesh.Mesh, patches: Sequence[Patch], x: Array) -> list[Hits]:
    """For each patch, the points of `x`, of shape `(n, 3)`, that lie in it.

    A point on a border is in several entities, perhaps on several ranks.
    """
    reach = np.abs(msh.geometry.x).max(initial=0.0)
    padding = 1e-12 * float(total(msh.comm, reach, MPI.MAX))
    bulge = 0.0
    if msh.geometry.cmaps[0].degree > 1:  # A curved cell reaches beyond the box of its nodes.
        bulge = 0.2 * np.ptp(msh.geometry.x[msh.geometry.dofmaps[0]], axis=1).max(initial=0.0)
    tree = geometry.bb_tree(msh, msh.topology.dim, padding=padding + bulge)
    candidates = geometry.compute_collisions_points(tree, x)
    rows = np.repeat(np.arange(len(x)), np.diff(candidates.offsets))
    cells = candidates.array
    hits = []
    for patch in patches:
        order = np.argsort(patch.cells)
        entities = order[np.searchsorted(patch.cells, cells, sorter=order) % len(patch)]
        here = np.flatnonzero(patch.cells[entities] == cells)
        target = x[rows[here], : msh.geometry.dim].T
        points, distance = _pull_back(patch.subset(entities[here]), target)
        inside = distance <= padding
        hits.append(Hits(rows[here][inside], entities[here][inside], points[inside]))
    return hits


def _pull_back(patch: Patch, x: Array) -> tuple[Array, Array]:
    """Reference coordinates inside each entity, and how far their images are from `x`."""
    centre = patch.element(0)
    points = np.repeat(centre.nodes[None], len(patch), axis=1)
    # Newton's method. On affine cells a repeat mends the rounding of the normal equations.
    steps = 2 if patch.msh.ufl_domain().is_piecewise_linear_simplex_domain() else 12
    for _ in range(steps if centre.tdim and len(patch) else 0):
        transposed = patch.tangents(points)[:, :, 0].transpose(2, 0, 1)
        miss = (x - patch.coordinates(points)[:, 0]).T[..., None]
        points[0] += np.linalg.solve(transposed @ transposed.transpose(0, 2, 1), transposed @ miss)[
            ..., 0
        ]
        points = centre.confine(points)
    return points[0], np.linalg.norm(x - patch.coordinates(points)[:, 0], axis=0)
