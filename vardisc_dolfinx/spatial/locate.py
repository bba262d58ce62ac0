"""Find the entity and the reference coordinates of points in space."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import geometry, mesh

from ..arrays import Array, Indices
from ..parallel import total
from .patch import Patch

# A point lies in an entity if it is this close to it, relative to the mesh's largest coordinate.
_TOLERANCE = 1e-12
# How far a curved cell may reach beyond the box of its nodes, relative to the largest such box.
_BULGE = 0.2
# The steps of Newton's method that invert a cell's map. One would do for an affine map, but a
# second mends the rounding of the normal equations.
_AFFINE_STEPS = 2
_CURVED_STEPS = 12


@dataclass(frozen=True)
class Hits:
    """The points that lie in a patch, with one entry for each pair of a point and an entity.

    Attributes:
        rows: The number of the point among those that were sought.
        entities: The number of the entity in the patch.
        points: The reference coordinates of the point in that entity.
    """

    rows: Indices
    entities: Indices
    points: Array


def locate(msh: mesh.Mesh, patches: Sequence[Patch], x: Array) -> list[Hits]:
    """Return, for each patch, the points of `x`, of shape `(n, 3)`, that lie in it.

    A point on a border is in several entities, perhaps on several ranks. This is collective.
    """
    reach = np.abs(msh.geometry.x).max(initial=0.0)
    padding = _TOLERANCE * float(total(msh.comm, reach, MPI.MAX))
    bulge = 0.0
    if msh.geometry.cmaps[0].degree > 1:
        bulge = _BULGE * np.ptp(msh.geometry.x[msh.geometry.dofmaps[0]], axis=1).max(initial=0.0)
    tree = geometry.bb_tree(msh, msh.topology.dim, padding=padding + bulge)
    candidates = geometry.compute_collisions_points(tree, x)
    # The candidates as pairs: the point `rows[k]` lies in the bounding box of `cells[k]`.
    rows = np.repeat(np.arange(len(x)), np.diff(candidates.offsets))
    cells = candidates.array
    hits = []
    for patch in patches:
        # Look each cell up in the patch. One that is absent gets some other cell's entity.
        order = np.argsort(patch.cells)
        entities = order[np.searchsorted(patch.cells, cells, sorter=order) % len(patch)]
        in_patch = np.flatnonzero(patch.cells[entities] == cells)
        target = x[rows[in_patch], : msh.geometry.dim].T
        points, distance = _pull_back(patch.subset(entities[in_patch]), target)
        inside = distance <= padding
        hits.append(Hits(rows[in_patch][inside], entities[in_patch][inside], points[inside]))
    return hits


def _pull_back(patch: Patch, x: Array) -> tuple[Array, Array]:
    """Invert each entity's map at its own point of `x`, which has shape `(gdim, n)`.

    Return reference coordinates inside the entities, of shape `(n, tdim)`, and how far their
    images are from `x`. A facet has fewer dimensions than the space, so Newton's steps solve
    least-squares problems.
    """
    element = patch.element(0)
    points = np.repeat(element.nodes[None], len(patch), axis=1)  # Start at the centres.
    affine = patch.msh.ufl_domain().is_piecewise_linear_simplex_domain()
    if element.tdim and len(patch):
        for _ in range(_AFFINE_STEPS if affine else _CURVED_STEPS):
            jacobian_t = patch.tangents(points)[:, :, 0].transpose(2, 0, 1)
            residual = (x - patch.coordinates(points)[:, 0]).T[..., None]
            gram = jacobian_t @ jacobian_t.transpose(0, 2, 1)
            points[0] += np.linalg.solve(gram, jacobian_t @ residual)[..., 0]
            points = element.confine(points)
    return points[0], np.linalg.norm(x - patch.coordinates(points)[:, 0], axis=0)
