"""The preconditioner (I + H_c D)⁻¹, where H_c is H on a coarse space. It is self-adjoint in D."""

import math

import numpy as np
from petsc4py import PETSc

from ...arrays import Array
from ...linalg.defaults import has_package
from ...linalg.matrices import joined, multiply, solve_with
from ...linalg.options import Options
from ...parallel import anywhere, total
from ..model import Derivative
from .hierarchy import Level

_MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}


class Unusable(Exception):
    """The solver of the coupled system has failed."""


class CoarsePreconditioner:
    """z = s - P c, where K_c a + D_c c = PᵀD s and K_cᵀc = M_c a."""

    #: Whether z is near (I + H D)⁻¹s on the active set too.
    extends = True

    def __init__(self, level: Level, derivative: Derivative, options: Options) -> None:
        self._level, self._derivative = level, derivative
        K, self._comm = level.operator, level.operator.comm.tompi4py()
        D, M, transposed = (
            level.project(derivative.matrix),
            level.hessian.copy(),
            K.copy().transpose(),
        )
        # With a in suitable units, both couplings have the same size.
        sizes = [matrix.norm(PETSc.NormType.FROBENIUS) for matrix in (D, M)]
        self._scale = math.sqrt(sizes[0] / sizes[1]) if all(sizes) else 1.0
        D.scale(1 / self._scale)
        M.scale(-self._scale)
        coupled = joined([[K, D], [M, transposed]], K.comm)
        self._ksp = PETSc.KSP().create(K.comm)
        self._ksp.setOptionsPrefix(options.prefix)
        self._ksp.setOperators(coupled)
        try:
            self._set_up(coupled, options)
        except BaseException:
            self.destroy()
            raise
        finally:
            for petsc_object in (D, M, transposed, coupled):
                petsc_object.destroy()
        # The low-rank part RᵀR of D enters by Woodbury's formula.
        rows = derivative.rows
        self._responses = np.array([self._response(row) for row in rows]).reshape(rows.shape)
        self._small = np.eye(len(rows)) + total(self._comm, rows @ self._responses.T)

    def _set_up(self, coupled: PETSc.Mat, options: Options) -> None:
        """CG needs a fixed linear operator, so a trial solve must be accurate."""
        named = options.get("pc_factor_mat_solver_type") not in (None, "mumps")
        ordering = {"mat_mumps_icntl_7": 2} if self._level.planar else {}  # AMF
        package = _MUMPS | ordering if has_package("mumps") and not named else {}
        exact = {"ksp_type": "preonly", "pc_type": "lu", "ksp_rtol": 1e-12}
        x = np.random.default_rng(self._comm.rank).uniform(1, 2, coupled.getLocalSize()[0])
        b = multiply(coupled, x)
        with options.defaults(exact | package):
            self._ksp.setFromOptions()
            self._ksp.setErrorIfNotConverged(False)
            with np.errstate(all="ignore"):
                residual = b - multiply(coupled, solve_with(self._ksp, b))
                left, whole = total(self._comm, [residual @ residual, b @ b])
        reason = self._ksp.getConvergedReason()
        if anywhere(self._comm, reason < 0) or not left <= 1e-12 * whole:
            raise Unusable(f"PETSc reason {reason}, relative residual {np.sqrt(left / whole):.0e}")

    def _response(self, load: Array) -> Array:
        coarse = self._level.restrict(load) / self._scale
        both = solve_with(self._ksp, np.concatenate([coarse, np.zeros_like(coarse)]))
        fine = self._level.prolong(both[len(coarse) :])
        return np.pad(fine, (0, len(load) - len(fine))) if len(fine) < len(load) else fine

    def __call__(self, s: Array) -> Array:
        z, rows = s - self._response(multiply(self._derivative.matrix, s)), self._derivative.rows
        if len(rows):
            z -= np.linalg.solve(self._small, total(self._comm, rows @ z)) @ self._responses
        return z

    def destroy(self) -> None:
        """Free the factors."""
        self._ksp.destroy()
