"""The second derivative of the cost by the state."""

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import InputError
from ..parallel import anywhere, largest, total
from ..spatial.layout import diagonal, multiply
from .assembly import Assembler

_NOT_CONVEX = "`J` is not convex in the state: check the signs of its quadratic terms."


class Hessian:
    """The matrix M. If it is said to be `convex`, it must be positive semidefinite.

    A full test would cost a factorization. We test the diagonal and every vector that we meet.
    """

    def __init__(self, matrix: PETSc.Mat | None, assembler: Assembler, convex: bool = True) -> None:
        self.matrix, self._comm, self.convex = matrix, assembler.comm, convex
        if matrix is not None and convex:
            self._diagonal = diagonal(matrix)
            self._diagonal[assembler.fixed] = 0.0
            rounding = 1e-12 * largest(self._comm, self._diagonal)
            if anywhere(self._comm, (self._diagonal < -rounding).any()):
                raise InputError(_NOT_CONVEX)

    def __call__(self, x: Array) -> Array:
        """M x, for an x that vanishes at the boundary conditions."""
        if self.matrix is None:
            return np.zeros_like(x)
        product = multiply(self.matrix, x)
        if not self.convex:
            return product
        curvature, scale = total(self._comm, [x @ product, x @ (self._diagonal * x)])
        if curvature < -1e-12 * scale - 1e-280:
            raise InputError(_NOT_CONVEX)
        return product

    def destroy(self) -> None:
        """Free the matrix."""
        if self.matrix is not None:
            self.matrix.destroy()


def convexified(matrix: PETSc.Mat | None, shift: float) -> PETSc.Mat | None:
    """Add to the diagonal. With a `shift` of 1 it dominates, so the matrix is semidefinite."""
    if matrix is not None and shift:
        starts, _, values = matrix.getValuesCSR()
        sums, entries = np.add.reduceat(np.abs(values), starts[:-1]), diagonal(matrix)
        lack = matrix.createVecLeft()
        lack.array[:] = shift * np.maximum(sums - np.abs(entries) - entries, 0.0)
        matrix.setDiagonal(lack, PETSc.InsertMode.ADD_VALUES)
        lack.destroy()
    return matrix
