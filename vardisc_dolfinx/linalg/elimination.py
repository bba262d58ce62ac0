"""Solve with a state operator that has rows for a Dirichlet control, or for integrals."""

from petsc4py import PETSc

from ..arrays import Array
from .matrices import restricted
from .options import Options
from .scaling import Scaling
from .scope import Scope
from .solver import Solver, new_solver
from .state_operator import StateOperator
from .unknowns import Unknowns


class Elimination(StateOperator):
    """A block lower triangular K, with a solver for each diagonal block.

    The trace that a Dirichlet control sets comes first, then the interior, then the integrals of
    constraints, which act on nothing. The interior thus has the user's own operator, with its
    symmetry and its solver.
    """

    def __init__(
        self, matrix: PETSc.Mat, unknowns: Unknowns, options: Options, one_of_many: bool
    ) -> None:
        layout, trace, integrals = unknowns.layout, unknowns.trace, unknowns.integrals
        super().__init__(matrix, layout, unknowns.free, Scaling(matrix, layout, unknowns.free))
        interior = self.free - sum(marks for marks in (trace, integrals) if marks is not None)

        def block_solver(marks: Array, prefix: str) -> Solver:
            block = restricted(matrix, marks)
            return new_solver(block, layout, marks, options.below(prefix), one_of_many)

        with Scope() as scope:
            # A copy keeps the block size, which multigrid needs. The integrals' dense rows must go.
            block = matrix.copy() if integrals is None else restricted(matrix, interior)
            self._interior = scope.own(new_solver(block, layout, interior, options, one_of_many))
            self._solvers = [self._interior]
            if trace is not None:
                self._solvers.insert(0, scope.own(block_solver(trace, "trace_")))
            if integrals is not None:
                self._solvers.append(scope.own(block_solver(integrals, "integral_")))
            self._scope.own(scope.release())

    def solve(self, load: Array, transpose: bool = False) -> Array:
        """Return K⁻¹ load by forward substitution, or K⁻ᵀ load by backward substitution.

        An adjoint's entries on the trace then hold its normal derivative.
        """
        first, *others = reversed(self._solvers) if transpose else self._solvers
        x = first.solve(load, transpose)
        for solver in others:
            x += solver.solve(load - self.apply(x, transpose), transpose)
        return x

    def plus(self, addend: PETSc.Mat) -> StateOperator:
        """Return the new operator K + `addend` on the interior. It solves for no other entries."""
        return self._interior.plus(addend)

    @property
    def direct(self) -> bool:
        """Whether the interior is solved by a factorization."""
        return self._interior.direct


def state_operator(
    matrix: PETSc.Mat, unknowns: Unknowns, options: Options, one_of_many: bool = False
) -> StateOperator:
    """Return a new operator that owns the matrix, ready to solve. `Traits` explains the flag."""
    if unknowns.trace is None and unknowns.integrals is None:
        return new_solver(matrix, unknowns.layout, unknowns.free, options, one_of_many)
    return Elimination(matrix, unknowns, options, one_of_many)
