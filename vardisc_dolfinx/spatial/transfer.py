"""Move a Function to another space, which may be on another mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..arrays import Array
from ..errors import InputError
from ..parallel import total

# A node this close to a cell of the other mesh lies in it, relative to the largest coordinate.
_TOLERANCE = 1e-10


def transferred(source: fem.Function, V: fem.FunctionSpace, name: str) -> Array:
    """Return the local coefficients of the interpolant of `source` in `V`.

    They are zero where the meshes do not overlap. If `source` is in `V` already, they are its own
    array and not a copy. `name` is the argument that holds `source`, for messages.
    """
    W = source.function_space
    msh = V.mesh
    same_ranks = W.mesh.comm.Compare(msh.comm) in (MPI.IDENT, MPI.CONGRUENT)
    if W.value_shape != V.value_shape or W.mesh.geometry.dim != msh.geometry.dim or not same_ranks:
        raise InputError(
            f"`{name}` belongs to another kind of problem: its state must have the shape of `y`, "
            "on a mesh of the same dimension and ranks."
        )
    if W == V:
        return source.x.array
    target = fem.Function(V)
    _interpolate(source, target)
    target.x.scatter_forward()
    return target.x.array


def _interpolate(source: fem.Function, target: fem.Function) -> None:
    """Interpolate `source` into `target`, one subspace at a time if their spaces are mixed."""
    V = target.function_space
    msh = V.mesh
    if V.ufl_element().is_mixed:
        for i in range(V.num_sub_spaces):
            _interpolate(source.sub(i).collapse(), target.sub(i))
    elif source.function_space.mesh is msh:
        target.interpolate(source)
    else:
        # DOLFINx searches once for each node of each cell, so take few cells that hold all nodes.
        dofs = V.dofmap.list
        _, first_occurrences = np.unique(dofs, return_index=True)
        cells = np.unique(first_occurrences // dofs.shape[1]).astype(np.int32)
        reach = float(total(msh.comm, np.abs(msh.geometry.x).max(initial=0.0), MPI.MAX))
        data = fem.create_interpolation_data(
            V, source.function_space, cells, padding=_TOLERANCE * reach
        )
        target.interpolate_nonmatching(source, cells, data)
