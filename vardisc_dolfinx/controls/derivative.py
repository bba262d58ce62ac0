"""The derivative D = -d(B u)/dp = B χ B* / alpha of the load, where χ marks the inactive set."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..linalg.columns import Columns
from ..linalg.matrices import diagonal_matrix, multiply, summed
from ..linalg.scope import Scope
from ..parallel import total


class DerivativeTerm(Protocol):
    """One control's term of D."""

    @property
    def sparse(self) -> bool:
        """Whether the term can be `assembled`."""

    def __call__(self, x: Array) -> Array:
        """Return the term times a vector."""

    def assembled(self) -> PETSc.Mat:
        """Return a `sparse` term as a new matrix."""

    def gram_change(self, W: Columns, old: Self | None) -> Array:
        """Return this rank's share of Wᵀ(term - old) W.

        `old` is the same control's term for another adjoint, and `None` stands for zero.
        """

    def destroy(self) -> None:
        """Free its matrices. The term can still serve as an `old` one."""


@dataclass(frozen=True)
class LowRankTerm:
    """The term RᵀR. `rows` has the owned columns of R, with a row for each inactive amplitude."""

    comm: MPI.Comm
    rows: Array
    sparse = False

    def __call__(self, x: Array) -> Array:
        """Return RᵀR x."""
        return total(self.comm, self.rows @ x) @ self.rows

    def assembled(self) -> PETSc.Mat:
        """Raise, since the matrix would be dense."""
        raise TypeError("A term of low rank has no sparse matrix.")

    def gram_change(self, W: Columns, old: Self | None) -> Array:
        """Return this rank's share of Wᵀ(RᵀR - old) W."""
        own = W.values @ W.stored(self.rows).T
        gram = own @ total(self.comm, own).T
        return gram if old is None else gram - old.gram_change(W, None)

    def destroy(self) -> None:
        """Do nothing, since the term has no matrix of PETSc."""


class Derivative:
    """D = `matrix` + RᵀR + terms that are only known as products.

    The matrix is assembled when it is asked for.

    Attributes:
        rows: The owned columns of R. It has a row for each inactive amplitude.
        explicit: Whether D = `matrix` + RᵀR, as the preconditioners need.
    """

    def __init__(self, comm: MPI.Comm, size: int, terms: Sequence[DerivativeTerm]) -> None:
        """`size` is the number of owned entries of an adjoint."""
        self._comm = comm
        self._size = size
        self._terms = terms
        factors = [term.rows for term in terms if isinstance(term, LowRankTerm)]
        others = [term for term in terms if not isinstance(term, LowRankTerm)]
        self._sparse_terms = [term for term in others if term.sparse]
        self._dense_terms = [term for term in others if not term.sparse]
        self.rows = np.concatenate([np.empty((0, size)), *factors])
        self.explicit = not self._dense_terms
        self._matrix: PETSc.Mat | None = None
        self._scope = Scope(*terms)

    @property
    def matrix(self) -> PETSc.Mat:
        """The sum of the sparse terms."""
        if self._matrix is None:
            matrix = summed(term.assembled() for term in self._sparse_terms)
            if matrix is None:
                matrix = diagonal_matrix(np.zeros(self._size), self._comm)
            self._matrix = self._scope.own(matrix)
        return self._matrix

    def __call__(self, x: Array) -> Array:
        """Return D x."""
        result = self.without_rows(x)
        if len(self.rows):
            result += LowRankTerm(self._comm, self.rows)(x)
        return result

    def without_rows(self, x: Array) -> Array:
        """Return (D - RᵀR) x."""
        products = [term(x) for term in self._dense_terms]
        if self._matrix is not None:
            products.append(multiply(self.matrix, x))
        else:
            products += [term(x) for term in self._sparse_terms]
        result = products[0] if products else np.zeros(self._size)
        for product in products[1:]:
            result += product
        return result

    def gram_change(self, W: Columns, old: "Derivative | None") -> Array:
        """Return Wᵀ(D - old) W, where `old` is D for another adjoint. `None` stands for zero."""
        olds = [None] * len(self._terms) if old is None else old._terms
        pairs = zip(self._terms, olds, strict=True)
        return total(self._comm, sum(term.gram_change(W, before) for term, before in pairs))

    def destroy(self) -> None:
        """Free the matrices."""
        self._scope.destroy()
