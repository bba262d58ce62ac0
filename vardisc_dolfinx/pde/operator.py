"""The state operator as a matrix, measured and scaled."""

from abc import ABC, abstractmethod

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..matrices import multiply, scaled
from ..spatial.layout import Layout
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
        self.matrix, self.layout, self.free = matrix, layout, free
        self._fixed = np.flatnonzero(free == 0)
        self.scaling = Scaling(matrix, layout, free)

    def _sides(self, transpose: bool) -> tuple[Array, Array]:
        left, right = self.scaling.left, self.scaling.right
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

    @abstractmethod
    def solve(self, load: Array, transpose: bool = False) -> Array:
        """K⁻¹ load, or K⁻ᵀ load. The load's fixed entries count as zero."""

    def interpolations(self) -> list[PETSc.Mat]:
        """New matrices that lead to ever coarser spaces, for the scaled matrix; perhaps none."""
        return []

    def destroy(self) -> None:
        """Free the matrix."""
        self.matrix.destroy()
