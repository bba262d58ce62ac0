"""The rigid motions of a displacement field, which multigrid needs."""

from itertools import combinations

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..parallel import total
from ..spatial.layout import Layout, new_function
from .scope import Scope

# One pass of Gram-Schmidt may leave more than PETSc accepts as orthogonal.
_GRAM_SCHMIDT_PASSES = 2


def is_displacement(layout: Layout) -> bool:
    """Return whether the state is one vector field, with a component for each direction."""
    if len(layout.spaces) > 1:
        return False
    V = layout.spaces[0]
    gdim = V.mesh.geometry.dim
    return gdim > 1 and V.dofmap.index_map_bs == gdim and V.value_shape == (gdim,)


def rigid_motions(layout: Layout) -> list[Array]:
    """Return the owned coefficients of the translations and rotations of a displacement.

    The list is empty for any other state.
    """
    if not is_displacement(layout):
        return []
    V = layout.spaces[0]
    gdim = V.mesh.geometry.dim
    nodes = V.mesh.geometry.x
    sums = total(layout.comm, [*nodes.sum(axis=0), len(nodes)])
    centre = sums[:gdim, None] / sums[-1]

    def interpolated(shift: Array, spin: Array) -> Array:
        """Return the owned coefficients of the field shift + spin (x - centre)."""
        motion = new_function(V)
        motion.interpolate(lambda x: shift[:, None] + spin @ (x[:gdim] - centre))
        return motion.x.array[: layout.owned_size].copy()

    axes = np.eye(gdim)
    spins = [np.outer(a, b) - np.outer(b, a) for a, b in combinations(axes, 2)]
    translations = [interpolated(axis, np.zeros((gdim, gdim))) for axis in axes]
    rotations = [interpolated(np.zeros(gdim), spin) for spin in spins]
    return translations + rotations


def set_near_null_space(matrix: PETSc.Mat, vectors: list[Array]) -> None:
    """Tell multigrid which vectors the matrix nearly annihilates. They need not be orthonormal."""
    if not vectors:
        return
    with Scope() as scope:
        basis: list[PETSc.Vec] = []
        for values in vectors:
            vector = scope.own(matrix.createVecRight())
            vector.array[:] = values
            vector.normalize()
            for _ in range(_GRAM_SCHMIDT_PASSES):
                for earlier in basis:
                    vector.axpy(-vector.dot(earlier), earlier)
            vector.normalize()
            basis.append(vector)
        space = scope.own(PETSc.NullSpace().create(vectors=basis, comm=matrix.comm))
        matrix.setNearNullSpace(space)
