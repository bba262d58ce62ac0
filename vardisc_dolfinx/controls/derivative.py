"""The derivative D = -d(B u)/dp = B χ B* / alpha of the load, where χ marks the inactive set."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..linalg.matrices import diagonal_matrix, multiply, summed
from ..linalg.scope import Scope
from ..parallel import total

# Assembling D costs about as much as this many products without a matrix, which are slower.
_PRODUCTS_BEFORE_ASSEMBLY = 24


@dataclass(frozen=True)
class DerivativeTerm:
    """One control's term of D. It is either a `product` or a factor `rows`.

    Attributes:
        product: Returns the term times a vector.
        assemble: Returns that product as a new sparse matrix. `None` if it would be dense.
        rows: The owned columns of a matrix R with few rows, if the term is RᵀR.
    """

    product: Callable[[Array], Array] | None = None
    assemble: Callable[[], PETSc.Mat] | None = None
    rows: Array | None = None


class Derivative:
    """D = `matrix` + RᵀR + terms that are only known as products.

    The matrix is assembled when it is asked for, or once that pays.

    Attributes:
        rows: The owned columns of R. It has a row for each inactive amplitude.
        explicit: Whether D = `matrix` + RᵀR, as the preconditioners need.
        low_rank: Whether D = RᵀR.
    """

    def __init__(self, comm: MPI.Comm, size: int, terms: Sequence[DerivativeTerm]) -> None:
        """`size` is the number of owned entries of an adjoint."""
        self._comm = comm
        self._size = size
        self._assemblers = [term.assemble for term in terms if term.assemble]
        self._sparse_products = [term.product for term in terms if term.product and term.assemble]
        self._dense_products = [t.product for t in terms if t.product and not t.assemble]
        factors = [term.rows for term in terms if term.rows is not None]
        self.rows = np.concatenate([np.empty((0, size)), *factors])
        self.explicit = not self._dense_products
        self.low_rank = len(factors) == len(terms)
        self._products_taken = 0
        self._matrix: PETSc.Mat | None = None
        self._scope = Scope()

    @property
    def matrix(self) -> PETSc.Mat:
        """The sum of the sparse terms."""
        if self._matrix is None:
            matrix = summed(assemble() for assemble in self._assemblers)
            if matrix is None:
                matrix = diagonal_matrix(np.zeros(self._size), self._comm)
            self._matrix = self._scope.own(matrix)
        return self._matrix

    def __call__(self, x: Array) -> Array:
        """Return D x."""
        result = self.without_rows(x)
        if len(self.rows):
            result += total(self._comm, self.rows @ x) @ self.rows
        return result

    def without_rows(self, x: Array) -> Array:
        """Return (D - RᵀR) x."""
        self._products_taken += 1
        matrix_pays = self._matrix is not None or self._products_taken > _PRODUCTS_BEFORE_ASSEMBLY
        products = [product(x) for product in self._dense_products]
        if self._assemblers and matrix_pays:
            products.append(multiply(self.matrix, x))
        else:
            products += [product(x) for product in self._sparse_products]
        result = products[0] if products else np.zeros(self._size)
        for product in products[1:]:
            result += product
        return result

    def destroy(self) -> None:
        """Free the matrix."""
        self._scope.destroy()
