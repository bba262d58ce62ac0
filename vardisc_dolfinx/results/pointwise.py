"""The values of a control at points in space."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ..arrays import Array
from ..controls.field import FieldOperator
from ..errors import InputError
from ..modeling.data import read_points
from ..parallel import collectively, total
from ..spatial.locate import locate
from ..spatial.measures import owned_entities
from ..spatial.patch import patches


def values_at(field: FieldOperator, adjoint: Array, points: npt.ArrayLike) -> Array:
    """Return the control at this rank's `points`, with shape `(n, *field.space.shape)`.

    This is collective: a point may lie in a cell of any rank.
    """
    msh = field.space.msh
    comm = msh.comm
    with collectively(comm):
        own_points = read_points(points, msh.geometry.dim)
    points_by_rank = comm.allgather(own_points)
    if all(np.array_equal(other, own_points) for other in points_by_rank):
        x = own_points
        start = 0
    else:
        x = np.concatenate(points_by_rank)
        start = sum(map(len, points_by_rank[: comm.rank]))

    # At a jump the larger value counts, so that the answer does not depend on the partition.
    values = np.full((int(np.prod(field.space.shape)), len(x)), -np.inf)
    found = locate(msh, [part.patch for part in field.parts], x)
    for (part, u), hits in zip(field.clipped(adjoint), found, strict=True):
        at_hits = u.at(hits.entities, hits.points[None])[0]
        np.maximum.at(values[part.component], hits.rows, at_hits)
    values = total(comm, values, MPI.MAX)

    missing = np.isinf(values[0])
    if missing.any():
        _check_in_mesh(field, x[missing])
        values[:, missing] = 0.0
    return values.T[start : start + len(own_points)].reshape(len(own_points), *field.space.shape)


def _check_in_mesh(field: FieldOperator, x: Array) -> None:
    """Raise an `InputError` unless the control is zero at these points, where it does not live.

    A control on cells is zero in the rest of the mesh. One on facets has no value elsewhere.
    """
    msh = field.space.msh
    inside = np.zeros(len(x))
    if field.space.on_cells:
        everywhere = patches(msh, owned_entities(msh, "cell", "everywhere", None, "points"))
        for hits in locate(msh, everywhere, x):
            inside[hits.rows] = 1.0
    outside = x[total(msh.comm, inside) == 0, : msh.geometry.dim]
    if len(outside):
        place = "in the mesh" if field.space.on_cells else "on the facets of this function"
        raise InputError(
            f"{len(outside)} of the `points` are not {place}, such as {outside[0].tolist()}: "
            "leave them out."
        )
