"""The rigid motions of a displacement field, which multigrid needs."""

from itertools import combinations

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..arrays import Array
from ..parallel import total
from ..spatial.layout import Layout, new_function


def is_displacement(layout: Layout) -> bool:
    """Whether the state is one vector field, with a component for each direction."""
    V, dim = layout.spaces[0], layout.spaces[0].mesh.geometry.dim
    return len(layout.spaces) == 1 and 1 < dim == V.dofmap.index_map_bs and V.value_shape == (dim,)


def rigid_motions(layout: Layout) -> list[Array]:
    """The coefficients of the translations and rotations; none if the state is no vector field."""
    if not is_displacement(layout):
        return []
    V, dim = layout.spaces[0], layout.spaces[0].mesh.geometry.dim
    nodes = V.mesh.geometry.x
    sums = total(layout.comm, [*nodes.sum(axis=0), len(nodes)])
    centre, axes = sums[:dim, None] / sums[3], np.eye(dim)

    def interpolated(shift: Array, turn: Array) -> Array:
        motion: fem.Function = new_function(V)
        motion.interpolate(lambda x: shift[:, None] + turn @ (x[:dim] - centre))
        return motion.x.array[: layout.owned_size].copy()

    turns = [np.outer(a, b) - np.outer(b, a) for a, b in combinations(axes, 2)]
    return [interpolated(a, 0 * axes) for a in axes] + [interpolated(0 * axes[0], t) for t in turns]


def set_near_null_space(matrix: PETSc.Mat, vectors: list[Array]) -> None:
    """Tell multigrid which vectors the matrix nearly annihilates."""
    basis: list[PETSc.Vec] = []
    for values in vectors:
        vector = matrix.createVecRight()
        vector.array[:] = values
        vector.normalize()
        for earlier in 2 * basis:  # One pass may leave more than PETSc accepts as orthogonal.
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
        basis.append(vector)
    if basis:
        space = PETSc.NullSpace().create(vectors=basis, comm=matrix.comm)
        matrix.setNearNullSpace(space)
        for petsc_object in (space, *basis):
            petsc_object.destroy()
