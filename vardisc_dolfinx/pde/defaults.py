"""Which linear solver to use when the user names none."""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from ..errors import InputError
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


def has_package(name: str) -> bool:
    """Whether PETSc was built with this external package."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def default_solvers(traits: Traits, options: Options) -> list[dict[str, Any]]:
    """Sets of options, to be tried in turn. They fill in what `options` leaves open."""
    krylov = {"ksp_type": "cg" if traits.symmetric else "gmres", "ksp_rtol": 1e-5}
    chosen = options.get("pc_type")
    if chosen is not None and chosen not in FACTORIZATIONS:
        return [krylov]
    direct = {"ksp_type": "preonly", "pc_type": "cholesky" if traits.symmetric else "lu"}
    if options.get("pc_factor_mat_solver_type") not in (None, "mumps"):
        return [direct]
    found: list[dict[str, Any]] = []
    large = traits.tdim == 3 and traits.size > _LARGE[traits.symmetric]
    factor = chosen is not None or options.get("ksp_type") == "preonly" or options.mention("mumps")
    if large and traits.elliptic and not factor:
        # GAMG knows the rigid motions of a vector problem.
        hypre = traits.scalar and has_package("hypre")
        found.append(krylov | (_BOOMERAMG if hypre else {"pc_type": "gamg"}) | {"ksp_max_it": 200})
    small = traits.tdim < 3 and traits.size <= _SMALL[traits.symmetric] and chosen is None
    own = traits.elliptic and traits.ranks == 1 and not options.mention("mumps")
    if own and (small or not has_package("mumps")):
        order = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
        found.append(direct | order)
    if has_package("mumps"):
        mumps: dict[str, Any] = direct | {"pc_factor_mat_solver_type": "mumps"}
        if traits.tdim < 3:
            mumps["mat_mumps_icntl_7"] = 2  # AMF
        # Pivoting may need more room than MUMPS has estimated. These are percentages.
        found += [mumps | {"mat_mumps_icntl_14": room} for room in (100, 2000)]
    if not found:
        raise InputError(
            "This PETSc has no MUMPS, the default solver for this problem: install a PETSc that "
            'has it, or name another in `petsc_options`, such as {"pc_type": "lu", '
            '"pc_factor_mat_solver_type": "superlu_dist"}.'
        )
    return found
