"""Solve with a state operator that has the rows of a Dirichlet control."""

from petsc4py import PETSc

from ..arrays import Array
from ..matrices import restricted
from .assembly import Assembler
from .operator import StateOperator
from .options import Options
from .solver import Solver


class Elimination(StateOperator):
    """The boundary rows hold boundary unknowns only, so they are solved for on their own.

    The interior then has the user's own operator, with its symmetry and its solver.
    """

    def __init__(
        self, matrix: PETSc.Mat, assembler: Assembler, trace: Array, options: Options
    ) -> None:
        layout = assembler.layout
        super().__init__(matrix, layout, assembler.free)
        self._interior = Solver(matrix.copy(), layout, self.free - trace, options)
        self._boundary = Solver(restricted(matrix, trace), layout, trace, options.below("trace_"))

    def solve(self, load: Array, transpose: bool = False) -> Array:
        """By substitution. An adjoint's boundary entries then hold its normal derivative."""
        first, second = (self._boundary, self._interior)[:: -1 if transpose else 1]
        x = first.solve(load, transpose)
        return x + second.solve(load - self.apply(x, transpose), transpose)

    def destroy(self) -> None:
        """Free the factors and the matrices."""
        self._interior.destroy()
        self._boundary.destroy()
        super().destroy()


def state_operator(matrix: PETSc.Mat, assembler: Assembler, options: Options) -> StateOperator:
    """The operator with this matrix, ready to solve."""
    if assembler.trace is None:
        return Solver(matrix, assembler.layout, assembler.free, options)
    return Elimination(matrix, assembler, assembler.trace, options)
