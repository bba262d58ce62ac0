"""The second derivative of the cost by the state."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import InputError
from ..forms.assembly import Assembler
from ..linalg.matrices import absolute, add_diagonal, diagonal, multiply
from ..linalg.scaling import AbsoluteSums
from ..parallel import anywhere, total

_NOT_CONVEX = "`J` is not convex in the state: check the signs of its quadratic terms."


class Hessian:
    """The matrix M, which is `convex` if we know or demand that it is positive semidefinite.

    A negative diagonal entry is an error, as is negative curvature along any vector that we meet.
    That proves nothing, so `proved` says whether convexity.py has shown M to be semidefinite.
    """

    def __init__(
        self, matrix: PETSc.Mat | None, assembler: Assembler, convex: bool | None = None
    ) -> None:
        """Without a verdict on `convex`, the matrix must be so, and is tested."""
        self.matrix, self._layout = matrix, assembler.layout
        self.convex, self._tested = convex is not False, convex is None
        self.proved = matrix is None
        if matrix is not None and self._tested:
            self._diagonal = diagonal(matrix) * assembler.free
            rounding = 1e-12 * self._layout.spread(self._layout.field_maxima(self._diagonal))
            if anywhere(self._layout.comm, (self._diagonal < -rounding).any()):
                raise InputError(_NOT_CONVEX)

    def __call__(self, x: Array) -> Array:
        """M x, for an x that vanishes at the boundary conditions."""
        if self.matrix is None:
            return np.zeros_like(x)
        product = multiply(self.matrix, x)
        if not self._tested:
            return product
        curvature, scale = total(self._layout.comm, [x @ product, x @ (self._diagonal * x)])
        if curvature < -1e-12 * scale - 1e-280:
            raise InputError(_NOT_CONVEX)
        return product

    def assembled(self) -> PETSc.Mat | None:
        """A copy of the matrix."""
        return None if self.matrix is None else self.matrix.copy()

    def sizes(self, magnitudes: Array) -> Array | float:
        """|M| x, for the x that has one of `magnitudes` on each field."""
        return 0.0 if self.matrix is None else self._sizes(magnitudes)

    @cached_property
    def _sizes(self) -> AbsoluteSums:
        return AbsoluteSums(self.matrix, self._layout, columns=False)

    def destroy(self) -> None:
        """Free the matrix."""
        if self.matrix is not None:
            self.matrix.destroy()


def convexified(matrix: PETSc.Mat | None, shift: float, units: Array) -> PETSc.Mat | None:
    """Add to the diagonal. With a `shift` of 1 it dominates, for the state measured in `units`."""
    if matrix is not None and shift:
        sizes, entries = absolute(matrix), diagonal(matrix)
        sums = multiply(sizes, units) / units
        add_diagonal(matrix, shift * np.maximum(sums - np.abs(entries) - entries, 0.0))
        sizes.destroy()
    return matrix
