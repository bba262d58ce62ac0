"""Which linear solver to use when the user names none."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .options import Options

FACTORIZATIONS = ("cholesky", "lu")
AGGREGATION = {"pc_type": "gamg", "mg_levels_ksp_type": "richardson"}
_BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_strong_threshold": 0.5,
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}
# In 3D, multigrid wins from about these sizes on, though one factor serves dozens of solves.
_LARGE = {True: 20_000, False: 50_000}
# PETSc's own serial factorization is slower than that of MUMPS, but solves four times as fast.
_SMALL = {True: 300_000, False: 100_000}


@dataclass(frozen=True)
class Traits:
    """What the choice depends on."""

    tdim: int
    size: int
    ranks: int
    symmetric: bool
    elliptic: bool
    scalar: bool


def default_solvers(traits: Traits, options: Options) -> list[dict[str, Any]]:
    """Sets of options, to be tried in turn. They fill in what `options` leaves open."""
    direct: dict[str, Any] = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if traits.symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
        "ksp_atol": 1e-300,  # The data may be in any units.
    }
    if traits.tdim < 3:
        direct["mat_mumps_icntl_7"] = 2  # AMF
    krylov = {
        "ksp_type": "cg" if traits.symmetric else "gmres",
        "ksp_rtol": 1e-5,
        "ksp_atol": 1e-300,
    }
    chosen = options.get("pc_type")
    if chosen is not None:
        return [direct if chosen in FACTORIZATIONS else krylov]
    large = traits.tdim == 3 and traits.size > _LARGE[traits.symmetric]
    if large and traits.elliptic and options.get("ksp_type") != "preonly":
        # GAMG knows the rigid motions of a vector problem.
        hypre = traits.scalar and PETSc.Sys.hasExternalPackage("hypre")
        return [
            krylov | (_BOOMERAMG if hypre else {"pc_type": "gamg"}) | {"ksp_max_it": 200},
            direct,
        ]
    small = traits.tdim < 3 and traits.size <= _SMALL[traits.symmetric]
    if small and traits.elliptic and traits.ranks == 1 and not options.mention("mumps"):
        own = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
        return [{k: v for k, v in direct.items() if "mumps" not in k} | own, direct]
    return [direct]


def set_rigid_motions(matrix: PETSc.Mat, V: fem.FunctionSpace) -> None:
    """Tell multigrid the translations and rotations of a displacement field."""
    dim = V.mesh.geometry.dim
    if dim == 1 or V.dofmap.index_map_bs != dim or matrix.getNearNullSpace().handle:
        return
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :dim]
    motions = [np.broadcast_to(axis, x.shape) for axis in np.eye(dim)]
    for i, j in combinations(range(dim), 2):
        motions.append(x[:, [i]] * np.eye(dim)[j] - x[:, [j]] * np.eye(dim)[i])
    basis: list[PETSc.Vec] = []
    for motion in motions:
        vector = matrix.createVecRight()
        vector.array[:] = motion.ravel()
        for earlier in basis:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
        basis.append(vector)
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=basis, comm=matrix.comm))
