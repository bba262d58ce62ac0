"""The state operator as a matrix, measured and scaled."""

from abc import ABC, abstractmethod

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..spatial.layout import Layout
from .matrices import diagonal, megabytes, multiply_rows, new_reference, scale, scaled
from .operator import Extent, TermSizes
from .scaling import Scaling
from .scope import Scope


class StateOperator(ABC):
    """An `Operator` K that is one matrix. It acts on the vectors that vanish at the fixed entries.

    The *fixed* entries are those that a boundary condition sets. Only the scaled matrix
    diag(left) K diag(right) is kept, with the identity in their rows and columns. The factors are
    powers of two, so it gives the very same products.

    Attributes:
        layout: The layout of its vectors.
        free: 0 at the owned fixed entries, and 1 at the others.
        scaling: The symmetry of K, the sizes of its terms, and the factors `left` and `right`.
    """

    #: Whether algebraic multigrid suits K, so that `interpolations` has any to give.
    elliptic = False

    def __init__(self, matrix: PETSc.Mat, layout: Layout, free: Array, scaling: Scaling) -> None:
        """The operator owns `matrix`, which is K without boundary conditions, and overwrites it."""
        self._scaled = matrix
        self.layout = layout
        self.comm = layout.comm
        self.free = free
        self.scaling = scaling
        self._fixed = np.flatnonzero(free == 0)
        self._scope = Scope(matrix)
        scale(matrix, scaling.left, scaling.right)
        fixed_rows = (self._fixed + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        matrix.zeroRowsColumns(fixed_rows, 1.0)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, scaling.symmetric)

    @abstractmethod
    def solve(self, load: Array, transpose: bool = False, checked: bool = True) -> Array:
        """Return K⁻¹ load, or K⁻ᵀ load. The load's fixed entries count as zero.

        Unless it is `checked`, a solve with factors needs no reduction. It then ignores Ctrl-C,
        and a failure shows only in entries that are not finite.
        """

    @abstractmethod
    def expect(self, solves: float) -> None:
        """Take note that about so many solves are to come, for which another solver may pay."""

    @abstractmethod
    def plus(self, addend: PETSc.Mat) -> "StateOperator":
        """Return the new operator K + `addend`, for a preconditioner.

        The addend gets the sign of K's diagonal.
        """

    @property
    @abstractmethod
    def direct(self) -> bool:
        """Whether K is solved by a factorization."""

    @property
    def extent(self) -> Extent:
        """The size of the problem."""
        return Extent(unknowns=self._scaled.size[0], tdim=self.layout.tdim, intervals=1)

    @property
    def scaling_factors(self) -> tuple[Array, Array]:
        """The factors `left` of the rows and `right` of the columns in `scaled`."""
        return self.scaling.left, self.scaling.right

    def megabytes(self) -> float:
        """Return about the memory of the matrix and its scaling, on each rank."""
        return megabytes(self._scaled, vectors=4)

    def solver_megabytes(self) -> float:
        """Return the same of all else that it keeps, such as factors."""
        return 0.0

    def scaled(self) -> PETSc.Mat:
        """Return a new handle of the scaled matrix, which must stay as it is."""
        return new_reference(self._scaled)

    def unscaled(self) -> PETSc.Mat:
        """Return K as a new matrix. Its fixed rows and columns have their diagonal entry alone."""
        left, right = self.scaling_factors
        return scaled(self._scaled, 1 / left, 1 / right)

    def diagonal(self) -> Array:
        """Return the diagonal of K, with zeros at the fixed entries."""
        left, right = self.scaling_factors
        return self.free * diagonal(self._scaled) / (left * right)

    def _sides_of(self, transpose: bool) -> tuple[Array, Array]:
        """Return the factors of the rows and of the columns of K, or of Kᵀ."""
        left, right = self.scaling_factors
        return (right, left) if transpose else (left, right)

    def apply(self, x: Array, transpose: bool = False) -> Array:
        """Return K x, or Kᵀx. The result's fixed entries mean nothing."""
        return self.apply_to_rows(x[None], transpose)[0]

    def apply_to_rows(self, x: Array, transpose: bool = False) -> Array:
        """Return `apply` of each row of x, as rows."""
        left, right = self._sides_of(transpose)
        products = multiply_rows(self._scaled, x / right, transpose)
        products /= left
        return products

    def residual(self, load: Array, x: Array, transpose: bool = False) -> Array:
        """Return load - K x, or load - Kᵀx, in the memory of `load`."""
        load -= self.apply(x, transpose)
        return load

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """Return the sizes of y, p, |K| |y| and |K|ᵀ|p|, for vectors of at most these entries."""
        y = self.scaling.magnitudes(state)
        p = self.scaling.magnitudes(adjoint, adjoint=True)
        return TermSizes(
            state=self.layout.spread(y),
            adjoint=self.layout.spread(p),
            state_equation=self.scaling.sizes(y),
            adjoint_equation=self.scaling.sizes(p, transpose=True),
        )

    def interpolations(self) -> list[PETSc.Mat]:
        """Return new interpolation matrices of multigrid for `scaled`, the finest first, if any."""
        return []

    def destroy(self) -> None:
        """Free the matrices and the factors."""
        self._scope.destroy()
