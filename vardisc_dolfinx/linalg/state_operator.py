"""The state operator as a matrix, measured and scaled."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Self

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..spatial.layout import Layout
from .matrices import combination, multiply, scaled
from .operator import Extent, TermSizes
from .scaling import Scaling


class StateOperator(ABC):
    """An operator K on the vectors that vanish at the boundary conditions.

    PETSc sees the scaled matrix `left` K `right`, with the identity for the fixed entries.

    Attributes:
        matrix: K without boundary conditions.
        scaling: Its symmetry, its sizes, and the factors `left` and `right`.
        free: 0 at the owned entries that a boundary condition sets, and 1 at the others.
    """

    #: Whether `interpolations` has any to give.
    elliptic = False

    def __init__(self, matrix: PETSc.Mat, layout: Layout, free: Array) -> None:
        """The operator owns `matrix` from now on."""
        self.matrix, self.layout, self.free, self.comm = matrix, layout, free, layout.comm
        self._fixed = np.flatnonzero(free == 0)
        self.scaling = Scaling(matrix, layout, free)

    def _sides(self, transpose: bool) -> tuple[Array, Array]:
        left, right = self.sides
        return (right, left) if transpose else (left, right)

    def scaled(self, transpose: bool = False) -> PETSc.Mat:
        """A new copy of the scaled matrix."""
        matrix = scaled(self.matrix, *self._sides(False))
        rows = (self._fixed + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        matrix.zeroRowsColumns(rows, 1.0)
        if transpose:
            original, matrix = matrix, matrix.transpose(PETSc.Mat())
            original.destroy()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.scaling.symmetric)
        return matrix

    def apply(self, x: Array, transpose: bool = False) -> Array:
        """K x, or Kᵀ x. The result's fixed entries mean nothing."""
        return multiply(self.matrix, x, transpose)

    def residual(self, load: Array, x: Array, transpose: bool = False) -> Array:
        """Return load - K x, or load - Kᵀx, in the memory of `load`."""
        load -= self.apply(x, transpose)
        return load

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """Return the sizes of y, p, |K| |y| and |K|ᵀ|p|, for vectors of at most these entries."""
        y = self.scaling.magnitudes(state)
        p = self.scaling.magnitudes(adjoint, adjoint=True)
        return TermSizes(
            state=self.layout.spread(y) * self.free,
            adjoint=self.layout.spread(p) * self.free,
            state_equation=self.scaling.sizes(y),
            adjoint_equation=self.scaling.sizes(p, transpose=True),
        )

    @abstractmethod
    def solve(self, load: Array, transpose: bool = False) -> Array:
        """K⁻¹ load, or K⁻ᵀ load. The load's fixed entries count as zero."""

    @abstractmethod
    def plus(self, addend: PETSc.Mat) -> "StateOperator":
        """K + `addend`, for a preconditioner. The addend gets the sign of K's diagonal."""

    @property
    @abstractmethod
    def direct(self) -> bool:
        """Whether K is factored."""

    @property
    def sides(self) -> tuple[Array, Array]:
        """`left` and `right`."""
        return self.scaling.left, self.scaling.right

    @property
    def extent(self) -> Extent:
        """The size of the problem."""
        return Extent(self.matrix.size[0], self.layout.tdim, 1)

    def _sum(self, addend: PETSc.Mat) -> Self:
        """A copy with the matrix of `plus`, which keeps the scaling."""
        other = copy(self)
        other.matrix = combination([(1.0, self.matrix), (self.scaling.sign, addend)])
        return other

    def interpolations(self) -> list[PETSc.Mat]:
        """New matrices that lead to ever coarser spaces, for the scaled matrix; perhaps none."""
        return []

    def destroy(self) -> None:
        """Free the matrix."""
        self.matrix.destroy()
