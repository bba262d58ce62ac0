"""Solve with a state operator that has rows for a Dirichlet control, or for integrals."""

from petsc4py import PETSc

from ..arrays import Array
from .matrices import restricted
from .options import Options
from .solver import Solver
from .state_operator import StateOperator
from .unknowns import Unknowns


class Elimination(StateOperator):
    """The boundary comes first, then the interior, then the integrals, which act on nothing.

    The interior thus has the user's own operator, with its symmetry and its solver.
    """

    def __init__(
        self, matrix: PETSc.Mat, unknowns: Unknowns, options: Options, one_of_many: bool
    ) -> None:
        layout, trace, integrals = unknowns.layout, unknowns.trace, unknowns.integrals
        super().__init__(matrix, layout, unknowns.free)
        interior = self.free - sum(marks for marks in (trace, integrals) if marks is not None)
        # A copy keeps the block size, which multigrid needs. The integrals' dense rows must go.
        inner = matrix.copy() if integrals is None else restricted(matrix, interior)
        self._solvers = [Solver(inner, layout, interior, options, one_of_many)]
        self._interior = self._solvers[0]
        for place, marks, prefix in ((0, trace, "trace_"), (2, integrals, "integral_")):
            if marks is not None:
                part, own = restricted(matrix, marks), options.below(prefix)
                solver = Solver(part, layout, marks, own, one_of_many)
                self._solvers.insert(place, solver)

    def solve(self, load: Array, transpose: bool = False) -> Array:
        """By substitution. An adjoint's boundary entries then hold its normal derivative."""
        first, *others = self._solvers[:: -1 if transpose else 1]
        x = first.solve(load, transpose)
        for solver in others:
            x += solver.solve(load - self.apply(x, transpose), transpose)
        return x

    def plus(self, addend: PETSc.Mat) -> StateOperator:
        """That of the interior alone."""
        return self._interior.plus(addend)

    @property
    def direct(self) -> bool:
        """Whether the interior is factored."""
        return self._interior.direct

    def destroy(self) -> None:
        """Free the factors and the matrices."""
        for solver in self._solvers:
            solver.destroy()
        super().destroy()


def state_operator(
    matrix: PETSc.Mat, unknowns: Unknowns, options: Options, one_of_many: bool = False
) -> StateOperator:
    """The operator with this matrix, ready to solve. `Traits` explains `one_of_many`."""
    if unknowns.trace is None and unknowns.integrals is None:
        return Solver(matrix, unknowns.layout, unknowns.free, options, one_of_many)
    return Elimination(matrix, unknowns, options, one_of_many)
