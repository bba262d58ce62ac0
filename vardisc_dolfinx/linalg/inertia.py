"""Prove that a symmetric matrix is positive semidefinite, by the signs of its pivots."""

import numpy as np
from petsc4py import PETSc

from ..parallel import anywhere
from .defaults import has_package
from .matrices import absolute, add_diagonal, diagonal, multiply, restricted
from .options import Options
from .unknowns import Unknowns

# With the diagonal scaled to 1, an eigenvalue above minus this counts as zero.
ROUNDING = 1e-11
# MUMPS counts the signs of all pivots only without ScaLAPACK (13), and if it looks for zeros (24).
_MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1}
_ROOM = {"mat_mumps_icntl_14": 200}


def is_semidefinite(matrix: PETSc.Mat, unknowns: Unknowns, options: Options) -> bool:
    """Return whether a factorization shows no negative eigenvalue on the free entries."""
    layout, free, comm = unknowns.layout, unknowns.free, unknowns.layout.comm
    entries = np.maximum(diagonal(matrix), 0.0) * free
    sizes = absolute(matrix)
    used = (multiply(sizes, free) > 0) & (free > 0)
    sizes.destroy()
    # Terms that cancel leave rounding errors, so no row is scaled up without limit.
    entries += 1e-3 * layout.spread(layout.field_maxima(entries))
    if anywhere(comm, (used & (entries == 0)).any()):
        return False
    if comm.size > 1 and not has_package("mumps"):
        return False
    scaled = restricted(matrix, used / np.sqrt(np.where(used, entries, 1.0)))
    add_diagonal(scaled, np.where(used, ROUNDING, 1.0))
    scaled.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc, own = PETSc.PC().create(comm), options.below("convexity_")
    try:
        pc.setOptionsPrefix(own.prefix)
        pc.setOperators(scaled)
        package = _MUMPS | _ROOM if has_package("mumps") else {}
        with own.defaults({"pc_type": "cholesky"} | package):
            pc.setFromOptions()
            pc.setUp()
        if anywhere(comm, pc.getFailedReason()):
            return False
        factor = pc.getFactorMatrix()
        negative = factor.getInertia()[0]
        factor.destroy()
        return not anywhere(comm, negative)
    finally:
        pc.destroy()
        scaled.destroy()
