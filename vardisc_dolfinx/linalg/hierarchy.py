"""Coarse versions of the state operator and the cost, from algebraic multigrid."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from .matrices import (
    add_diagonal,
    diagonal_block,
    diagonal_matrix,
    multiply,
    ptap,
    scaled,
    summed,
)
from .operator import Operator
from .scope import Scope

# The cost model of `Hierarchy.costs`, fitted to measured times. Its unit is the time that one
# unknown takes in a solve with K.
# Every solve has a fixed cost of some thousand unknowns.
_SOLVE_OVERHEAD = 5000
# Factoring a coupled system of n unknowns costs these multiples of n in the plane, of n² in 3D, and
# of the cube of the size of a dense block.
_PLANAR_COST = 100
_SPATIAL_COST = 0.02
_DENSE_COST = 0.06
# Coarse matrices are denser, and cost so many times more.
_COARSE_PENALTY = 6


class Level:
    """The Galerkin matrices on one coarse space, for the solver's scaled states and adjoints.

    The interpolation Z from that space to the mesh is kept as a product of interpolations, the
    finest first: multiplied out, it is much denser. Z includes the operator's scaling, which is
    `left` for an adjoint and `right` for a state. Where vectors have further entries, as under a
    `CrossTerm`, Z is zero on those.

    Attributes:
        operator: K_c = ZᵀK Z.
        hessian: M_c = ZᵀM Z.
        planar: Whether space and time together have fewer than three dimensions.
    """

    def __init__(
        self, interpolations: list[PETSc.Mat], operator: Operator, hessian: PETSc.Mat
    ) -> None:
        """The level owns none of its arguments, and needs the interpolations while it lives."""
        self._interpolations = interpolations
        self._left, right = operator.scaling_factors
        _, tdim, intervals = operator.extent
        dimensions = tdim + 1 if intervals > 1 else tdim
        self.planar = dimensions < 3
        with Scope() as scope:
            self.operator = scope.own(self._coarsened(operator.scaled()))
            self.hessian = scope.own(self._coarsened(scaled(hessian, right, right)))
            _fill_empty_rows(self.operator)
            self._scope = scope.release()

    def project(self, derivative: PETSc.Mat) -> PETSc.Mat:
        """Return the new matrix D_c = ZᵀD Z, for a map D from adjoints to loads."""
        with Scope() as scope:
            has_further_entries = derivative.size[0] != self._interpolations[0].size[0]
            if has_further_entries:
                derivative = scope.own(diagonal_block(derivative, len(self._left)))
            return self._coarsened(scaled(derivative, self._left, self._left))

    def _coarsened(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the new Galerkin matrix of a matrix that is already scaled, and destroy that."""
        for interpolation in self._interpolations:
            with Scope(matrix):
                matrix = ptap(matrix, interpolation)
        return matrix

    def restrict(self, x: Array) -> Array:
        """Return Zᵀx, for a load x."""
        x = self._left * x[: len(self._left)]
        for interpolation in self._interpolations:
            x = multiply(interpolation, x, transpose=True)
        return x

    def prolong(self, x: Array) -> Array:
        """Return Z x without any further entries, for a coarse adjoint x."""
        for interpolation in reversed(self._interpolations):
            x = multiply(interpolation, x)
        return self._left * x

    def destroy(self) -> None:
        """Free the Galerkin matrices."""
        self._scope.destroy()


class Hierarchy:
    """Levels from the coarsest up to the mesh itself, each built when it is first needed.

    Attributes:
        operator: The state operator K, which the hierarchy does not own.
    """

    #: Whether CG is known to need a preconditioner from its first iteration on.
    precondition_from_start = False

    def __init__(
        self,
        operator: Operator,
        hessian: Callable[[], PETSc.Mat | None],
        diagonal: Array | None = None,
    ) -> None:
        """M is the new matrix that `hessian()` returns, plus diag(diagonal). `None` is zero."""
        self.operator = operator
        self._new_hessian = hessian
        self._diagonal = diagonal
        self._scope = Scope()

    def interpolations(self) -> list[PETSc.Mat]:
        """Return new interpolation matrices, the finest first. With none, the mesh is alone."""
        return self.operator.interpolations()

    def matching_factor(self) -> float | None:
        """Return σ of the preconditioner of Pearson and Wathen; `None` if it must be estimated."""
        return None

    def costs(self) -> list[float]:
        """Return the cost of factoring each level's coupled system, the coarsest first.

        The unit is one solve with K. These are fits to measured times: a clock would make the
        result differ between runs.
        """
        fine_size, tdim, intervals = self.operator.extent
        coarse_sizes = [Z.size[1] / intervals for Z in reversed(self._interpolations)]
        sizes = np.array([*coarse_sizes, fine_size])
        # Both the sizes and the work are those of one interval.
        if intervals > 1:
            # Nested dissection ends on a dense block, the least cut through space and time.
            cut = np.minimum(sizes, intervals * sizes ** (1 - 1 / tdim))
            dense = _DENSE_COST * cut**3 * np.maximum(sizes ** (-1 / tdim), 1 / intervals)
            work = np.maximum(_PLANAR_COST * sizes, dense)
        elif tdim < 3:
            work = _PLANAR_COST * sizes
        else:
            work = _SPATIAL_COST * sizes**2
        weights = np.where(sizes < fine_size, _COARSE_PENALTY, 1) / (fine_size + _SOLVE_OVERHEAD)
        return list(work * weights)

    def level(self, k: int) -> Level:
        """Return a new level k, counted from the coarsest. The caller destroys it."""
        entries = np.zeros_like(self.operator.free) if self._diagonal is None else self._diagonal
        diagonal = diagonal_matrix(entries, self.operator.comm)
        hessian = summed([self._new_hessian(), diagonal])
        with Scope(hessian):
            count = len(self._interpolations) - k
            interpolations = self._interpolations[:count] if count else [self._free_identity]
            return Level(interpolations, self.operator, hessian)

    @cached_property
    def _interpolations(self) -> list[PETSc.Mat]:
        """The interpolations, the finest first. That one has zero rows at the Dirichlet entries."""
        interpolations = self.interpolations()
        if interpolations:
            finest = interpolations[0]
            with Scope(finest):
                ones = np.ones(finest.getLocalSize()[1])
                interpolations[0] = scaled(finest, self.operator.free, ones)
        return [self._scope.own(interpolation) for interpolation in interpolations]

    @cached_property
    def _free_identity(self) -> PETSc.Mat:
        """The interpolation from the mesh to itself: I, with zeros at the Dirichlet entries."""
        return self._scope.own(diagonal_matrix(self.operator.free, self.operator.comm))

    def destroy(self) -> None:
        """Free the interpolations. Neither the hierarchy nor its levels can be used afterwards."""
        self._scope.destroy()


def _fill_empty_rows(matrix: PETSc.Mat) -> None:
    """Give a diagonal entry to the unknowns that only boundary conditions touch."""
    probe = np.random.default_rng(0).uniform(1, 2, matrix.getLocalSize()[1])
    empty = multiply(matrix, probe) == 0
    size = matrix.norm(PETSc.NormType.INFINITY) or 1.0
    add_diagonal(matrix, np.where(empty, size, 0.0))
