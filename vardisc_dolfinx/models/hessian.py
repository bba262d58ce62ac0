"""M, the second derivative of the cost or of the Lagrangian by the state."""

from functools import cached_property
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import InputError
from ..forms.assembly import Assembler
from ..linalg.matrices import diagonal, megabytes, multiply_rows
from ..linalg.scaling import AbsoluteSums
from ..linalg.scope import Scope
from ..parallel import anywhere, total

_NOT_CONVEX = (
    "`J` is not convex in the state: check the signs of its quadratic terms. If they are meant "
    "so, give a Control `space=`, or write the cost of Amplitudes into `J` with alpha=0."
)
# A negative curvature of this share of the diagonal's is rounding.
_ROUNDING = 1e-12
# Below this, the terms of a curvature have underflowed.
_UNDERFLOW = 1e-280


class CostHessian(Protocol):
    """M of one state, or of the states of all times.

    Attributes:
        convex: Whether M is taken to be positive semidefinite.
        proved: Whether it has been shown to be.
    """

    convex: bool
    proved: bool

    def __call__(self, state: Array) -> Array:
        """Return the new vector M y, for a y that vanishes at the Dirichlet entries."""

    def assembled(self) -> PETSc.Mat | None:
        """Return M as a new matrix, for a preconditioner. `None` stands for zero."""

    def term_sizes(self, state: Array) -> Array | float:
        """Return |M| y, for a y that has one positive value on each field of the state."""


class Hessian:
    """The `CostHessian` of one state.

    Attributes:
        matrix: M without boundary conditions. `None` stands for zero.
    """

    def __init__(
        self, matrix: PETSc.Mat | None, assembler: Assembler, convex: bool | None = None
    ) -> None:
        """Take over the matrix. Without a verdict on `convex`, it is required to be so.

        Then a negative diagonal entry is an error, as is negative curvature along any vector that
        M is applied to. That proves nothing, and ends once the caller has set `proved`.
        """
        self.matrix = matrix
        self._scope = Scope(matrix)
        self._layout = layout = assembler.layout
        self.convex = convex is not False
        self.proved = matrix is None
        self._checked = convex is None
        if matrix is not None and self._checked:
            self._diagonal = diagonal(matrix) * assembler.free
            rounding = _ROUNDING * layout.spread(layout.field_maxima(self._diagonal))
            if anywhere(layout.comm, (self._diagonal < -rounding).any()):
                raise InputError(_NOT_CONVEX)

    def __call__(self, state: Array) -> Array:
        """Return M y, for a y that vanishes at the Dirichlet entries."""
        return self.of_rows(state[None])[0]

    def of_rows(self, states: Array) -> Array:
        """Return M y for each row y, as rows."""
        if self.matrix is None:
            return np.zeros_like(states)
        products = multiply_rows(self.matrix, states)
        if self._checked and not self.proved:
            own = [(states * products).sum(axis=1), states**2 @ self._diagonal]
            curvatures, of_diagonal = total(self._layout.comm, own)
            if (curvatures < -_ROUNDING * of_diagonal - _UNDERFLOW).any():
                raise InputError(_NOT_CONVEX)
        return products

    def assembled(self) -> PETSc.Mat | None:
        """Return a copy of the matrix."""
        return None if self.matrix is None else self.matrix.copy()

    def term_sizes(self, state: Array) -> Array | float:
        """Return |M| y, for a y that has one positive value on each field of the state."""
        return self.term_sizes_of_fields(self._layout.field_maxima(state))

    def term_sizes_of_fields(self, magnitudes: Array) -> Array | float:
        """Return the same, given those values."""
        return 0.0 if self.matrix is None else self._row_sums(magnitudes)

    def megabytes(self) -> float:
        """Return about its memory on each rank."""
        return 0.0 if self.matrix is None else megabytes(self.matrix, vectors=2)

    @cached_property
    def _row_sums(self) -> AbsoluteSums:
        return AbsoluteSums(self.matrix, self._layout, columns=False)

    def destroy(self) -> None:
        """Free the matrix."""
        self._scope.destroy()
