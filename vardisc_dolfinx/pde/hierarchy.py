"""Coarse versions of the state operator and the cost, from algebraic multigrid."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..matrices import add_diagonal, congruent, diagonal_matrix, leading, multiply, scaled
from .operator import StateOperator


class Level:
    """The Galerkin matrices PᵀK P and PᵀM P, for the solver's scaled states and adjoints.

    P is kept as a product of `stages`, the finest first: multiplied out, it is much denser. Where
    vectors have further entries, as under a `CrossTerm`, P is zero on those.
    """

    def __init__(self, stages: list[PETSc.Mat], solver: StateOperator, hessian: PETSc.Mat) -> None:
        self._stages, self._left, right = stages, solver.scaling.left, solver.scaling.right
        self._shape = solver.matrix.size
        self.operator = self._project(solver.scaled())
        self.hessian = self._project(scaled(hessian, right, right))
        _fill_empty_rows(self.operator)

    def project(self, derivative: PETSc.Mat) -> PETSc.Mat:
        """PᵀD P, for a map D from adjoints to loads."""
        if derivative.size == self._shape:
            return self._project(scaled(derivative, self._left, self._left))
        part = leading(derivative, len(self._left))
        result = self.project(part)
        part.destroy()
        return result

    def _project(self, matrix: PETSc.Mat) -> PETSc.Mat:
        for stage in self._stages:
            finer, matrix = matrix, congruent(matrix, stage)
            finer.destroy()
        return matrix

    def restrict(self, x: Array) -> Array:
        """Pᵀx, for a load x."""
        x = self._left * x[: len(self._left)]
        for stage in self._stages:
            x = multiply(stage, x, transpose=True)
        return x

    def prolong(self, x: Array) -> Array:
        """P x, for an adjoint x."""
        for stage in reversed(self._stages):
            x = multiply(stage, x)
        return self._left * x

    def destroy(self) -> None:
        """Free the Galerkin matrices."""
        self.operator.destroy()
        self.hessian.destroy()


class Hierarchy:
    """Levels from the coarsest up to the mesh itself, each built when it is first needed."""

    def __init__(self, solver: StateOperator, hessian: PETSc.Mat, coarse: bool = True) -> None:
        """Without `coarse`, the mesh itself is the only level, and is used from the start."""
        self.immediate, self._coarse = not coarse, coarse and solver.elliptic
        self._solver, self._hessian, self._tdim = solver, hessian, solver.layout.tdim
        self._levels: dict[int, Level] = {}

    @cached_property
    def _stages(self) -> list[PETSc.Mat]:
        """The interpolations, the finest first. It leaves the boundary conditions at zero."""
        if not self._coarse:
            return []
        if stages := self._solver.interpolations():
            first = stages[0]
            stages[0] = scaled(first, self._solver.free, np.ones(first.getLocalSize()[1]))
            first.destroy()
        return stages

    def first_cost(self) -> float:
        """The cost of the coarsest level, without building any."""
        return 0.0 if self._coarse else self.costs()[0]

    def costs(self) -> list[float]:
        """For each level, what factoring its coupled system costs, in fine solves.

        These are fits to measured times. A clock would make the result differ between runs.
        """
        fine = self._solver.matrix.size[0]
        sizes = np.array([*(P.size[1] for P in reversed(self._stages)), fine], dtype=float)
        # Coarse matrices are denser, and every solve has a fixed cost of some thousand unknowns.
        weights = np.where(sizes < fine, 6, 1) / (fine + 5000)
        if self._tdim < 3:
            return list(100 * sizes * weights)
        return list(0.02 * sizes**2 * weights)

    def level(self, k: int) -> Level:
        """Level k, counted from the coarsest."""
        if k not in self._levels:
            stages = self._stages[: len(self._stages) - k] or [self._free]
            self._levels[k] = Level(stages, self._solver, self._hessian)
        return self._levels[k]

    @cached_property
    def _free(self) -> PETSc.Mat:
        """The identity, with zeros at the boundary conditions."""
        return diagonal_matrix(self._solver.free, self._solver.matrix.comm)

    def destroy(self) -> None:
        """Free all levels."""
        for item in (*self._levels.values(), *vars(self).get("_stages", ())):
            item.destroy()


def _fill_empty_rows(matrix: PETSc.Mat) -> None:
    """Give a diagonal entry to the unknowns that only boundary conditions touch."""
    ramp = np.random.default_rng(0).uniform(1, 2, matrix.getLocalSize()[1])
    add_diagonal(
        matrix, (multiply(matrix, ramp) == 0) * (matrix.norm(PETSc.NormType.INFINITY) or 1)
    )
