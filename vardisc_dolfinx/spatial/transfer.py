"""Move a Function to another space, which may be on another mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..arrays import Array
from ..errors import InputError
from ..parallel import total


def transferred(source: fem.Function, V: fem.FunctionSpace, name: str) -> Array:
    """The local coefficients of the interpolant in `V`; zero where the meshes do not overlap."""
    W, msh = source.function_space, V.mesh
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
    V, msh = target.function_space, target.function_space.mesh
    if V.ufl_element().is_mixed:
        for i in range(V.num_sub_spaces):
            _interpolate(source.sub(i).collapse(), target.sub(i))
    elif source.function_space.mesh is msh:
        target.interpolate(source)
    else:
        # DOLFINx searches once for each node of each cell, so take few cells that hold all nodes.
        dofs = V.dofmap.list
        cells = np.unique(np.unique(dofs, return_index=True)[1] // dofs.shape[1]).astype(np.int32)
        reach = float(total(msh.comm, np.abs(msh.geometry.x).max(initial=0.0), MPI.MAX))
        data = fem.create_interpolation_data(V, source.function_space, cells, padding=1e-10 * reach)
        target.interpolate_nonmatching(source, cells, data)
