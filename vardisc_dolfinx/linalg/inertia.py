"""Prove that a symmetric matrix is positive semidefinite, by the signs of its pivots."""

import numpy as np
from petsc4py import PETSc

from ..parallel import anywhere
from .defaults import has_package
from .ksp import new_pc
from .matrices import absolute, add_diagonal, diagonal, multiply, restricted
from .options import Defaults, Options
from .scope import Scope
from .unknowns import Unknowns

# With the diagonal scaled to 1, an eigenvalue above minus this counts as zero.
ROUNDING = 1e-11
# Terms that cancel leave rounding errors, so no row is scaled up without limit: for the scaling,
# each diagonal entry is raised by this share of the largest one in its field.
_DIAGONAL_FLOOR = 1e-3
_CHOLESKY: Defaults = {"pc_type": "cholesky"}
_MUMPS: Defaults = {
    "pc_factor_mat_solver_type": "mumps",
    # MUMPS counts the signs of all pivots only without ScaLAPACK, and if it looks for zeros.
    "mat_mumps_icntl_13": 1,
    "mat_mumps_icntl_24": 1,
    # The percentage of extra room for pivoting.
    "mat_mumps_icntl_14": 200,
}


def is_semidefinite(matrix: PETSc.Mat, unknowns: Unknowns, options: Options) -> bool:
    """Return whether a factorization shows no negative eigenvalue on the free entries.

    The answer is also `False` if the matrix cannot be factored.
    """
    layout, free = unknowns.layout, unknowns.free
    comm = layout.comm
    entries = np.maximum(diagonal(matrix), 0.0) * free
    with Scope() as scope:
        sizes = scope.own(absolute(matrix))
        used = (multiply(sizes, free) > 0) & (free > 0)
    entries += _DIAGONAL_FLOOR * layout.spread(layout.field_maxima(entries))
    # In a semidefinite matrix, a row without a positive diagonal entry is zero.
    if anywhere(comm, (used & (entries == 0)).any()):
        return False
    if comm.size > 1 and not has_package("mumps"):
        return False

    with Scope() as scope:
        scaled = scope.own(restricted(matrix, used / np.sqrt(np.where(used, entries, 1.0))))
        add_diagonal(scaled, np.where(used, ROUNDING, 1.0))
        scaled.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        defaults = _CHOLESKY | _MUMPS if has_package("mumps") else _CHOLESKY
        pc = scope.own(new_pc(scaled, options.below("convexity_"), defaults))
        if anywhere(comm, pc.getFailedReason()):
            return False
        negative_pivots, _, _ = scope.own(pc.getFactorMatrix()).getInertia()
        return not anywhere(comm, negative_pivots)
