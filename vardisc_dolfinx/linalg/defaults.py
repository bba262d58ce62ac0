"""Which linear solver to use when the user names none."""

import math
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
# PETSc's own serial factorization is slower than that of MUMPS, but solves three times as fast.
# It pays at once for a tiny problem, and up to the small sizes after so many solves.
_TINY, _SMALL = 5_000, {True: 300_000, False: 100_000}
SOLVES_BEFORE_FASTER = 36
# Up to this size, setting MUMPS up on several ranks costs more than factoring all on each of them.
_REPLICATED = 1_000
_OWN = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
# A 3D factorization beyond this size may not fit into memory, so only a failure leads to it.
_FACTORABLE = 150_000
# So many iterations of multigrid cost about as much as a solve with the factors.
USUAL_ITERATIONS = 15


@dataclass(frozen=True)
class Traits:
    """What the choice depends on. An operator is `one_of_many` if its factors may not be kept."""

    tdim: int
    size: int
    ranks: int
    symmetric: bool
    elliptic: bool
    scalar: bool
    one_of_many: bool = False


def has_package(name: str) -> bool:
    """Whether PETSc was built with this external package."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def _direct(traits: Traits) -> dict[str, Any]:
    return {"ksp_type": "preonly", "pc_type": "cholesky" if traits.symmetric else "lu"}


def faster_solves(traits: Traits, options: Options) -> dict[str, Any] | None:
    """The options of a factorization that pays after many solves, if the user has chosen none."""
    small = traits.tdim < 3 and traits.size <= _SMALL[traits.symmetric] and traits.ranks == 1
    small |= traits.one_of_many and traits.size <= _REPLICATED
    chosen = any(map(options.get, ("pc_type", "pc_factor_mat_solver_type")))
    if small and traits.elliptic and has_package("mumps") and not chosen:
        return None if options.mention("mumps") else _direct(traits) | _OWN
    return None


def multigrid_budget(traits: Traits) -> float:
    """The iterations of multigrid in 3D that cost as much as a factorization; a measured fit."""
    if traits.size > _FACTORABLE:
        return math.inf
    return traits.size / (100 if traits.symmetric else 50)


def default_solvers(traits: Traits, options: Options) -> list[dict[str, Any]]:
    """Sets of options, to be tried in turn. They fill in what `options` leaves open."""
    krylov = {"ksp_type": "cg" if traits.symmetric else "gmres", "ksp_rtol": 1e-5}
    chosen = options.get("pc_type")
    if chosen is not None and chosen not in FACTORIZATIONS:
        return [krylov]
    direct = _direct(traits)
    if options.get("pc_factor_mat_solver_type") not in (None, "mumps"):
        return [direct]
    found: list[dict[str, Any]] = []
    large = traits.tdim == 3 and traits.size > _LARGE[traits.symmetric]
    factor = chosen is not None or options.get("ksp_type") == "preonly" or options.mention("mumps")
    if large and traits.elliptic and not factor:
        # GAMG knows the rigid motions of a vector problem.
        limit = round(min(200, max(40, multigrid_budget(traits) / 4)))
        hypre = traits.scalar and has_package("hypre")
        found.append(
            krylov | (_BOOMERAMG if hypre else {"pc_type": "gamg"}) | {"ksp_max_it": limit}
        )
    tiny = traits.size <= _TINY and faster_solves(traits, options)
    if tiny or (traits.elliptic and traits.ranks == 1 and not has_package("mumps")):
        found.append(direct | _OWN)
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
