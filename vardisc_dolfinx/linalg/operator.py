"""The state operator K, as models and preconditioners see it: stationary, or over all times."""

from typing import NamedTuple, Protocol

from mpi4py import MPI

from petsc4py import PETSc

from ..arrays import Array


class Extent(NamedTuple):
    """The size of a problem: `unknowns` on each of its `intervals`, in `tdim` dimensions."""

    unknowns: int
    tdim: int
    intervals: int


class TermSizes(NamedTuple):
    """The sizes that rounding errors refer to, each as a vector like the state.

    Attributes:
        state: The size of the state, which is constant on each of its fields. A model sets it to
            zero at the Dirichlet entries.
        adjoint: The same of the adjoint.
        state_equation: The sum of the absolute terms in each row of the state equation.
        adjoint_equation: The same of the adjoint equation.
    """

    state: Array
    adjoint: Array
    state_equation: Array
    adjoint_equation: Array


class Operator(Protocol):
    """A square matrix K with its solver, on the vectors that vanish at the Dirichlet entries."""

    @property
    def comm(self) -> MPI.Comm:
        """The ranks."""

    @property
    def elliptic(self) -> bool:
        """Whether algebraic multigrid suits K, so that `interpolations` has any to give."""

    @property
    def direct(self) -> bool:
        """Whether K is solved by a factorization."""

    @property
    def extent(self) -> Extent:
        """The size of the problem."""

    @property
    def free(self) -> Array:
        """0 at the owned Dirichlet entries, and 1 at the others."""

    @property
    def scaling_factors(self) -> tuple[Array, Array]:
        """The factors `left` of the rows and `right` of the columns in `scaled`."""

    def solve(self, load: Array, transpose: bool = False) -> Array:
        """Return K⁻¹ load, or K⁻ᵀ load. The load's Dirichlet entries count as zero."""

    def expect(self, solves: float) -> None:
        """Take note that about so many solves are to come, for which another solver may pay."""

    def residual(self, load: Array, x: Array, transpose: bool = False) -> Array:
        """Return load - K x, or load - Kᵀx, in the memory of `load`."""

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """Return the sizes of y, p, |K| |y| and |K|ᵀ|p|, for vectors of at most these entries."""

    def scaled(self) -> PETSc.Mat:
        """Return a new handle of the matrix diag(left) K diag(right), which must stay as it is."""

    def interpolations(self) -> list[PETSc.Mat]:
        """Return new interpolation matrices of multigrid for `scaled`, the finest first."""

    def plus(self, addend: PETSc.Mat) -> "Operator":
        """Return the new operator K + `addend`. The addend gets the sign of K's diagonal."""

    def destroy(self) -> None:
        """Free the matrices and the factors."""
