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
    """The control at this rank's `points`, with shape `(n, *field.space.shape)`."""
    msh, comm = field.space.msh, field.space.msh.comm
    with collectively(comm):
        mine = read_points(points, msh.geometry.dim)
    lists = comm.allgather(mine)
    shared = all(np.array_equal(other, mine) for other in lists)
    x = mine if shared else np.concatenate(lists)
    start = 0 if shared else sum(map(len, lists[: comm.rank]))

    # At a jump the larger value counts, so that the answer does not depend on the partition.
    values = np.full((int(np.prod(field.space.shape)), len(x)), -np.inf)
    found = locate(msh, [part.patch for part in field.parts], x)
    for (part, u), hits in zip(field.clipped(adjoint), found, strict=True):
        np.maximum.at(values[part.component], hits.rows, u.at(hits.entities, hits.points[None])[0])
    values = total(comm, values, MPI.MAX)

    missing = np.isinf(values[0])
    if missing.any():
        _check_in_mesh(field, x[missing])
        values[:, missing] = 0.0
    return values.T[start : start + len(mine)].reshape(len(mine), *field.space.shape)


def _check_in_mesh(field: FieldOperator, x: Array) -> None:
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
