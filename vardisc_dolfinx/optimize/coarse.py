"""The preconditioner (I + H_c D)⁻¹, where H_c is H on a coarse space. It is self-adjoint in D."""

import math
from typing import cast

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..parallel import total
from ..pde.hierarchy import Level
from ..spatial.layout import multiply, solve_with
from .protocols import Derivative, Model, Operator

# CG iterations that are too few to be worth a better preconditioner.
_FEW = 8


class CoarseInverse:
    """z = s - P c, where K_c a + D_c c = PᵀD s and K_cᵀc = M_c a."""

    def __init__(self, level: Level, derivative: Derivative) -> None:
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
        nest = PETSc.Mat().createNest([[K, D], [M, transposed]], comm=K.comm)
        coupled = nest.convert("aij", PETSc.Mat())
        self._ksp = PETSc.KSP().create(K.comm)
        self._ksp.setOperators(coupled)
        self._ksp.setType("preonly")
        pc = self._ksp.getPC()
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        factor.setMumpsIcntl(7, 0)
        factor.setMumpsIcntl(14, 200)
        self._ksp.setUp()
        self.failed = bool(total(self._comm, pc.getFailedReason() != 0))
        for petsc_object in (D, M, transposed, nest, coupled, factor, pc):
            petsc_object.destroy()
        # The low-rank part RᵀR of D enters by Woodbury's formula.
        rows = derivative.rows
        self._responses = np.array([self._response(row) for row in rows]).reshape(rows.shape)
        self._small = np.eye(len(rows)) + total(self._comm, rows @ self._responses.T)

    def _response(self, load: Array) -> Array:
        coarse = self._level.restrict(load) / self._scale
        both = solve_with(self._ksp, np.concatenate([coarse, np.zeros_like(coarse)]))
        return self._level.prolong(both[len(coarse) :])

    def __call__(self, s: Array) -> Array:
        z, rows = s - self._response(multiply(self._derivative.matrix, s)), self._derivative.rows
        if len(rows):
            z -= np.linalg.solve(self._small, total(self._comm, rows @ z)) @ self._responses
        return z

    def destroy(self) -> None:
        """Free the factors."""
        self._ksp.destroy()


class Ladder:
    """Picks the coarse level for the steps of one solve.

    It starts with none, and climbs whenever CG has spent as much as the next level would cost.
    """

    def __init__(self, model: Model) -> None:
        self._hierarchy = model.hierarchy
        self._level = 0 if self._hierarchy is not None and self._hierarchy.immediate else None

    def patience(self) -> float:
        """The number of CG iterations after which to `climb`."""
        if self._hierarchy is None:
            return math.inf
        if self._level is None:
            return max(_FEW, self._hierarchy.first_cost() / 2)
        finer = self._hierarchy.costs()[self._level + 1 :]
        return max(_FEW, finer[0] / 2) if finer else math.inf

    def climb(self) -> None:
        """Go to the next level, and past those that cost next to nothing."""
        assert self._hierarchy is not None
        cheap = sum(cost <= _FEW / 2 for cost in self._hierarchy.costs())
        self._level = max(cheap - 1, 0 if self._level is None else self._level + 1)

    def preconditioner(self, derivative: Operator) -> CoarseInverse | None:
        """The preconditioner on the present level, if there is one."""
        if self._hierarchy is None or self._level is None:
            return None
        inverse = CoarseInverse(self._hierarchy.level(self._level), cast(Derivative, derivative))
        if not inverse.failed:
            return inverse
        inverse.destroy()
        self._hierarchy = None
        return None
