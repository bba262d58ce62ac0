"""Which linear solver to use when the user names none."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from ..errors import InputError
from .options import Defaults, Options

FACTORIZATIONS = ("cholesky", "lu")
# The GAMG that is set up only for its interpolations.
AGGREGATION: Defaults = {"pc_type": "gamg", "mg_levels_ksp_type": "richardson"}
# MUMPS orders the unknowns of a planar problem by approximate minimum fill.
MUMPS_AMF: Defaults = {"mat_mumps_icntl_7": 2}
_GAMG: Defaults = {"pc_type": "gamg"}
_BOOMERAMG: Defaults = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_strong_threshold": 0.5,
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}
_NATIVE: Defaults = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
_CHOLMOD: Defaults = {"pc_factor_mat_solver_type": "cholmod"}
#: PETSc's own factors on each of a few ranks.
SUBSTRUCTURING: Defaults = {
    "ksp_type": "preonly",
    "pc_type": "python",
    "pc_python_type": f"{__package__}.substructuring.Substructuring",
}
# Pivoting may need more room than MUMPS has estimated. These percentages more are tried in turn.
_MUMPS_EXTRA_ROOM = (100, 2000)

# In 3D, multigrid wins from about these sizes on, though one factor serves dozens of solves.
_LARGE_SYMMETRIC = 20_000
_LARGE_NONSYMMETRIC = 50_000
# PETSc's own (native) serial factorization takes four times as long as that of MUMPS, but solves
# three times as fast. Up to this size it pays within the few dozen solves of a usual run.
_SMALL = 100_000
# Up to this size it pays even if its factors are soon given up.
_TINY = 5_000
# For a symmetric matrix up to this size, it may take over from MUMPS.
_MEDIUM = 300_000
# For n unknowns, that pays if this multiple of √n solves are to come: a fit to measured times.
_SOLVES_PER_ROOT = 0.28
# On up to so many ranks, substructuring may take over from MUMPS. Its set-up takes a solve for each
# unknown on a rank's interface, so it pays from about √n solves on, and from this number.
_FEW_RANKS, _SOLVES_FOR_SUBSTRUCTURING = 16, 100
# Up to this size, setting MUMPS up on several ranks costs more than factoring all on each of them.
_REPLICATED = 1_000
# A 3D factorization beyond this size may not fit into memory, so only a failure leads to it.
_FACTORABLE = 150_000
# So many iterations of multigrid cost about as much as a solve with the factors.
USUAL_ITERATIONS = 15
# One solve by multigrid may take a quarter of the iterations that a factorization costs, within
# these limits.
_LOWEST_MAX_IT = 40
_HIGHEST_MAX_IT = 200


@dataclass(frozen=True)
class Traits:
    """The properties of an operator that the choice of its solver depends on.

    Attributes:
        tdim: The dimension of the mesh.
        size: The number of unknowns on all ranks.
        ranks: The number of ranks.
        symmetric: Whether the matrix is symmetric.
        elliptic: Whether multigrid has a chance: one nodal element, and a positive diagonal.
        scalar: Whether the state has one component.
        one_of_many: Whether its factors may not be kept for long, since there are many operators.
    """

    tdim: int
    size: int
    ranks: int
    symmetric: bool
    elliptic: bool
    scalar: bool
    one_of_many: bool = False


@dataclass(frozen=True)
class SolverPlan:
    """The default solvers of an operator, and when to change between them.

    Attributes:
        candidates: The solvers to try in turn, until one works.
        faster: A factorization that pays over many solves, if there is one.
        solves_before_faster: The solves in which it saves what it costs.
        multigrid_budget: The iterations of multigrid that cost as much as a factorization.
    """

    candidates: tuple[Defaults, ...]
    faster: Defaults | None = None
    solves_before_faster: float = math.inf
    multigrid_budget: float = math.inf


def has_package(name: str) -> bool:
    """Return whether PETSc was built with this external package."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def solver_plan(traits: Traits, options: Options) -> SolverPlan:
    """Return the default solvers for such an operator. They fill in what `options` leaves open."""
    candidates = _candidates(traits, options)
    faster, solves = None, math.inf
    if _native_pays(traits, options):
        if _native(traits) not in candidates:
            faster, solves = _native(traits), _SOLVES_PER_ROOT * math.sqrt(traits.size)
    elif _substructuring_pays(traits, options):
        faster, solves = SUBSTRUCTURING, _SOLVES_FOR_SUBSTRUCTURING + math.sqrt(traits.size)
    return SolverPlan(tuple(candidates), faster, solves, _multigrid_budget(traits))


def _candidates(traits: Traits, options: Options) -> list[Defaults]:
    """Return the solvers to try in turn: multigrid, PETSc's own factorization, CHOLMOD, MUMPS."""
    pc_type = options.get("pc_type")
    if pc_type is not None and pc_type not in FACTORIZATIONS:
        return [_krylov(traits)]
    package = options.get("pc_factor_mat_solver_type")
    if package is not None and not (package == "mumps" and has_package("mumps")):
        return [_direct(traits)]

    candidates: list[Defaults] = []
    large_size = _LARGE_SYMMETRIC if traits.symmetric else _LARGE_NONSYMMETRIC
    large = traits.tdim == 3 and traits.size > large_size
    wants_factorization = (
        pc_type is not None or options.get("ksp_type") == "preonly" or options.mention("mumps")
    )
    if large and traits.elliptic and not wants_factorization:
        candidates.append(_multigrid(traits))
    small = traits.size <= (_TINY if traits.one_of_many else _SMALL)
    native_pays_at_once = small and _native_pays(traits, options)
    native_replaces_mumps = traits.elliptic and traits.ranks == 1 and not has_package("mumps")
    if native_pays_at_once or native_replaces_mumps:
        candidates.append(_native(traits))
    # CHOLMOD factors and solves about twice as fast as MUMPS, but is serial and does not pivot.
    suits_cholmod = traits.symmetric and traits.ranks == 1 and _may_replace_mumps(traits, options)
    if suits_cholmod and has_package("cholmod"):
        candidates.append(_direct(traits) | _CHOLMOD)
    if has_package("mumps"):
        return candidates + [_mumps(traits, room) for room in _MUMPS_EXTRA_ROOM]
    return candidates + _without_mumps(traits)


def _without_mumps(traits: Traits) -> list[Defaults]:
    """Return the solvers that take the place of MUMPS, where PETSc was built without it."""
    lu = _direct(traits) | {"pc_type": "lu"}
    packages = ["umfpack", "superlu", "superlu_dist"] if traits.ranks == 1 else ["superlu_dist"]
    solvers = [lu | {"pc_factor_mat_solver_type": name} for name in filter(has_package, packages)]
    if traits.elliptic and traits.size > _REPLICATED:
        return [*solvers, _multigrid(traits)]
    # PETSc's own factorization does not pivot, and on several ranks each factors the whole matrix.
    if traits.ranks == 1 or traits.size <= _REPLICATED:
        return [*solvers, lu | _NATIVE]
    if not solvers:
        raise InputError(
            "This PETSc has neither MUMPS nor SuperLU_DIST, so it cannot factor `F` on several "
            "ranks: install one that has either, or name an iterative solver in `petsc_options`."
        )
    return solvers


def _native_pays(traits: Traits, options: Options) -> bool:
    """Return whether PETSc's own factorization beats MUMPS in the long run, and is ours to pick."""
    small_size = _MEDIUM if traits.symmetric else _SMALL
    small_and_serial = traits.tdim < 3 and traits.size <= small_size and traits.ranks == 1
    worth_replicating = traits.one_of_many and traits.size <= _REPLICATED
    return (small_and_serial or worth_replicating) and _may_replace_mumps(traits, options)


def _substructuring_pays(traits: Traits, options: Options) -> bool:
    """Return the same for PETSc's own factors on each rank."""
    small_parts = traits.tdim < 3 and traits.size <= _MEDIUM * traits.ranks
    suits = small_parts and traits.symmetric and 1 < traits.ranks <= _FEW_RANKS
    return suits and _may_replace_mumps(traits, options)


def _may_replace_mumps(traits: Traits, options: Options) -> bool:
    """Return whether MUMPS is a default here, and a factorization without pivoting may do."""
    user_has_chosen = (
        options.get("pc_type")
        or options.get("pc_factor_mat_solver_type")
        or options.mention("mumps")
    )
    return traits.elliptic and has_package("mumps") and not user_has_chosen


def _multigrid_budget(traits: Traits) -> float:
    """Return the iterations of multigrid in 3D that cost as much as a factorization.

    This is a fit to measured times.
    """
    if traits.size > _FACTORABLE:
        return math.inf
    return traits.size / (100 if traits.symmetric else 50)


def _krylov(traits: Traits) -> Defaults:
    return {"ksp_type": "cg" if traits.symmetric else "gmres", "ksp_rtol": 1e-5}


def _multigrid(traits: Traits) -> Defaults:
    # GAMG knows the rigid motions of a vector problem.
    preconditioner = _BOOMERAMG if traits.scalar and has_package("hypre") else _GAMG
    max_it = round(min(_HIGHEST_MAX_IT, max(_LOWEST_MAX_IT, _multigrid_budget(traits) / 4)))
    return _krylov(traits) | preconditioner | {"ksp_max_it": max_it}


def _direct(traits: Traits) -> Defaults:
    return {"ksp_type": "preonly", "pc_type": "cholesky" if traits.symmetric else "lu"}


def _native(traits: Traits) -> Defaults:
    return _direct(traits) | _NATIVE


def _mumps(traits: Traits, extra_room: int) -> Defaults:
    defaults = _direct(traits) | {"pc_factor_mat_solver_type": "mumps"}
    if traits.tdim < 3:
        defaults |= MUMPS_AMF
    return defaults | {"mat_mumps_icntl_14": extra_room}
