"""Coarse versions of the state operator and the cost, from algebraic multigrid."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ...arrays import Array
from ...linalg.matrices import (
    add_diagonal,
    congruent,
    diagonal_block,
    diagonal_matrix,
    multiply,
    scaled,
    summed,
)
from ...linalg.operator import Operator


class Level:
    """The Galerkin matrices PᵀK P and PᵀM P, for the solver's scaled states and adjoints.

    P is kept as a product of `stages`, the finest first: multiplied out, it is much denser. Where
    vectors have further entries, as under a `CrossTerm`, P is zero on those.
    """

    def __init__(self, stages: list[PETSc.Mat], operator: Operator, hessian: PETSc.Mat) -> None:
        self._stages, (self._left, right) = stages, operator.sides
        self.planar = operator.extent.tdim + (operator.extent.intervals > 1) < 3
        self.operator = self._project(operator.scaled())
        self.hessian = self._project(scaled(hessian, right, right))
        _fill_empty_rows(self.operator)

    def project(self, derivative: PETSc.Mat) -> PETSc.Mat:
        """PᵀD P, for a map D from adjoints to loads."""
        if derivative.size[0] == self._stages[0].size[0]:
            return self._project(scaled(derivative, self._left, self._left))
        part = diagonal_block(derivative, len(self._left))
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
    """Levels from the coarsest up to the mesh itself, each built when it is first needed.

    Attributes:
        operator: K.
    """

    #: Whether CG is known to need a preconditioner from its first iteration on.
    needed_at_once = False

    def __init__(
        self,
        operator: Operator,
        hessian: Callable[[], PETSc.Mat | None],
        diagonal: Array | None = None,
    ) -> None:
        """M is the new matrix that `hessian` gives, plus `diagonal`."""
        self.operator = operator
        self._hessian, self._diagonal = hessian, diagonal

    def interpolations(self) -> list[PETSc.Mat]:
        """Return new interpolation matrices, the finest first. With none, the mesh is alone."""
        return self.operator.interpolations()

    def matching_factor(self) -> float | None:
        """Return σ of the preconditioner of Pearson and Wathen; `None` if it must be estimated."""
        return None

    @cached_property
    def _stages(self) -> list[PETSc.Mat]:
        """The interpolations, the finest first. It leaves the boundary conditions at zero."""
        if stages := self.interpolations():
            first = stages[0]
            stages[0] = scaled(first, self.operator.free, np.ones(first.getLocalSize()[1]))
            first.destroy()
        return stages

    def costs(self) -> list[float]:
        """For each level, what factoring its coupled system costs, in fine solves.

        These are fits to measured times. A clock would make the result differ between runs.
        """
        fine, tdim, times = self.operator.extent
        sizes = np.array([*(P.size[1] / times for P in reversed(self._stages)), fine])
        # Coarse matrices are denser, and every solve has a fixed cost of some thousand unknowns.
        weights = np.where(sizes < fine, 6, 1) / (fine + 5000)
        # Nested dissection ends on a dense block, the least cut through space and time.
        cut = np.minimum(sizes, times * sizes ** (1 - 1 / tdim))
        dense = 0.06 * cut**3 * np.maximum(sizes ** (-1 / tdim), 1 / times)
        if times > 1:
            return list(np.maximum(100 * sizes, dense) * weights)
        return list((100 * sizes if tdim < 3 else 0.02 * sizes**2) * weights)

    def level(self, k: int) -> Level:
        """A new level k, counted from the coarsest."""
        comm, given = self.operator.comm, self._diagonal
        diagonal = diagonal_matrix(0 * self.operator.free if given is None else given, comm)
        hessian = summed([self._hessian(), diagonal])
        assert hessian is not None
        level = Level(self._stages[: len(self._stages) - k] or [self._free], self.operator, hessian)
        hessian.destroy()
        return level

    @cached_property
    def _free(self) -> PETSc.Mat:
        """The identity, with zeros at the boundary conditions."""
        return diagonal_matrix(self.operator.free, self.operator.comm)

    def destroy(self) -> None:
        """Free the interpolations."""
        for matrix in vars(self).pop("_stages", ()):
            matrix.destroy()


def _fill_empty_rows(matrix: PETSc.Mat) -> None:
    """Give a diagonal entry to the unknowns that only boundary conditions touch."""
    ramp = np.random.default_rng(0).uniform(1, 2, matrix.getLocalSize()[1])
    add_diagonal(
        matrix, (multiply(matrix, ramp) == 0) * (matrix.norm(PETSc.NormType.INFINITY) or 1)
    )
