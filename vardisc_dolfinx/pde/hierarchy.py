"""Coarse versions of the state operator and the cost, from algebraic multigrid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from .solver import Solver


@dataclass(frozen=True)
class Level:
    """The Galerkin matrices PᵀK P and PᵀM P, up to the sign of K.

    Attributes:
        prolongation: P. Its rows at the boundary conditions are zero.
        operator: PᵀK P.
        hessian: PᵀM P.
    """

    prolongation: PETSc.Mat
    operator: PETSc.Mat
    hessian: PETSc.Mat

    def destroy(self) -> None:
        """Free the matrices."""
        for matrix in vars(self).values():
            matrix.destroy()


class Hierarchy:
    """Levels from the coarsest up to the mesh itself, each built when it is first needed."""

    def __init__(self, solver: Solver, hessian: PETSc.Mat, tdim: int) -> None:
        self._solver, self._hessian, self._tdim = solver, hessian, tdim
        self._levels: dict[int, Level] = {}

    @cached_property
    def _interpolations(self) -> list[PETSc.Mat]:
        """From each level to the next finer one."""
        if not self._solver.elliptic:
            return []
        with self._solver.aggregation() as pc:
            return [pc.getMGInterpolation(k) for k in range(1, pc.getMGLevels())]

    def costs(self) -> list[float]:
        """For each level, what factoring its coupled system costs, in fine solves.

        These are fits to measured times. A clock would make the result differ between runs.
        """
        fine = self._solver.matrix.size[0]
        sizes = np.array([*(P.size[1] for P in self._interpolations), fine], dtype=float)
        if self._tdim < 3:
            return list(100 * (sizes / fine) ** 1.1)
        return list(0.02 * sizes**2 / fine * (5 if self._solver.direct else 1))

    def level(self, k: int) -> Level:
        """Level k, counted from the coarsest."""
        if k not in self._levels:
            K = self._solver.matrix
            P = self._free_part()
            for interpolation in reversed(self._interpolations[k:]):
                previous, P = P, P.matMult(interpolation)
                previous.destroy()
            operator = K.ptap(P)
            _fill_empty_rows(operator)
            self._levels[k] = Level(P, operator, self._hessian.ptap(P))
        return self._levels[k]

    def _free_part(self) -> PETSc.Mat:
        """The identity, with zeros at the boundary conditions."""
        K = self._solver.matrix
        (start, end), ones = K.getOwnershipRange(), np.ones(K.getLocalSize()[0])
        ones[self._solver.fixed] = 0.0
        rows = np.arange(end - start + 1, dtype=PETSc.IntType)
        return PETSc.Mat().createAIJ(K.getSizes(), csr=(rows, start + rows[:-1], ones), comm=K.comm)

    def destroy(self) -> None:
        """Free all levels."""
        for item in (*self._levels.values(), *vars(self).get("_interpolations", ())):
            item.destroy()


def _fill_empty_rows(matrix: PETSc.Mat) -> None:
    """Give a diagonal entry to the unknowns that only boundary conditions touch."""
    entries = matrix.createVecLeft()
    ramp = matrix.createVecRight()
    ramp.array[:] = np.random.default_rng(0).uniform(1, 2, ramp.local_size)
    matrix.mult(ramp, entries)
    entries.array[:] = (entries.array == 0) * matrix.norm(PETSc.NormType.INFINITY)
    matrix.setDiagonal(entries, PETSc.InsertMode.ADD_VALUES)
    entries.destroy()
    ramp.destroy()
