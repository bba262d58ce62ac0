"""Solve with a mass matrix, which turns a derivative into its gradient in L²."""

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import ConvergenceError
from ..parallel import largest
from .matrices import solve_with
from .scope import Scope

_TOLERANCE = 1e-14


def solve_mass(mass: PETSc.Mat, loads: Array) -> Array:
    """Return mass⁻¹ load for each row of `loads`. With Jacobi, CG does not notice the mesh."""
    solutions = np.zeros(loads.shape)
    with Scope() as scope:
        ksp = scope.own(PETSc.KSP().create(mass.comm))
        ksp.setOperators(mass)
        ksp.setType("cg")
        scope.own(ksp.getPC()).setType("jacobi")
        ksp.setTolerances(rtol=_TOLERANCE, atol=0.0)
        for solution, load in zip(solutions, loads, strict=True):
            if size := largest(mass.comm.tompi4py(), load):
                solution[:] = size * solve_with(ksp, load / size)
                if ksp.getConvergedReason() < 0:
                    raise ConvergenceError(
                        "There is no gradient in L², since CG fails on the mass matrix of its "
                        "space: use a Lagrange or DG space with a nodal basis."
                    )
    return solutions
