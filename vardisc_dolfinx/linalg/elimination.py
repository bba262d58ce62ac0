"""Solve with a state operator that has rows for a Dirichlet control, or for integrals."""

from functools import partial

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..parallel import largest
from ..spatial.layout import Layout
from .defaults import Traits, solver_plan
from .matrices import diagonal, megabytes, multiply, restricted, scaled, submatrix, transposed
from .options import Options
from .planned import PlannedKSP, ScaledMatrix
from .scaling import Scaling
from .scope import Scope
from .solver import Solver, new_solver
from .state_operator import StateOperator
from .unknowns import Unknowns

# A symmetric block with a diagonal near to 1 differs from its transpose by less than this.
_SKEW = 1e-13


class _BlockSolver:
    """Solves with the small diagonal block of K on some marked entries.

    That is a mass matrix, or in time one for each pair of an interval's stages.
    """

    def __init__(
        self, matrix: PETSc.Mat, layout: Layout, marks: Array, options: Options, one_of_many: bool
    ) -> None:
        self._entries = np.flatnonzero(marks)
        with Scope() as scope:
            block = scope.own(submatrix(matrix, self._entries, self._entries))
            # Powers of two, which bring the diagonal near to 1 and round nothing.
            self._units = np.ldexp(1.0, -np.frexp(diagonal(block))[1] // 2)
            self._block = scope.own(scaled(block, self._units, self._units))
            x = np.random.default_rng(layout.comm.rank).uniform(0.5, 1, len(self._entries))
            skew = multiply(self._block, x) - multiply(self._block, x, transpose=True)
            symmetric = largest(layout.comm, skew) <= _SKEW
            callbacks = ScaledMatrix(
                new_matrix=lambda flip, _: transposed(self._block) if flip else self._block.copy(),
                product=partial(multiply, self._block),
                row_sums=lambda _: np.ones_like(self._units),
                symmetric=symmetric,
            )
            traits = Traits(
                tdim=layout.tdim - 1,
                size=block.size[0],
                ranks=layout.comm.size,
                symmetric=symmetric,
                elliptic=True,
                scalar=True,
                one_of_many=one_of_many,
            )
            plan = solver_plan(traits, options)
            self._planned = scope.own(PlannedKSP(layout.comm, callbacks, options, plan))
            self._scope = scope.release()

    def solver_megabytes(self) -> float:
        """Return about the memory of the block and its factors, on each rank."""
        return megabytes(self._block, vectors=2) + self._planned.ksp.megabytes()

    def solve(self, load: Array, transpose: bool, checked: bool) -> Array:
        """Return the vector that solves the marked rows, and is zero at the other entries."""
        x = np.zeros_like(load)
        b = self._units * load[self._entries]
        x[self._entries] = self._units * self._planned.solve(b, transpose, checked)
        return x

    def destroy(self) -> None:
        """Free the block and its factors."""
        self._scope.destroy()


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
        free = unknowns.free
        interior = free - sum(marks for marks in (trace, integrals) if marks is not None)

        def block_solver(marks: Array, prefix: str) -> _BlockSolver:
            return _BlockSolver(matrix, layout, marks, options.below(prefix), one_of_many)

        with Scope() as scope:
            # A copy keeps the block size, which multigrid needs. The integrals' dense rows must go.
            block = matrix.copy() if integrals is None else restricted(matrix, interior)
            self._interior = scope.own(new_solver(block, layout, interior, options, one_of_many))
            self._solvers: list[Solver | _BlockSolver] = [self._interior]
            if trace is not None:
                self._solvers.insert(0, scope.own(block_solver(trace, "trace_")))
            if integrals is not None:
                self._solvers.append(scope.own(block_solver(integrals, "integral_")))
            super().__init__(matrix, layout, free, Scaling(matrix, layout, free))
            self._scope.own(scope.release())

    def solver_megabytes(self) -> float:
        """Return about the memory of the blocks and their factors, on each rank."""
        of_solvers = sum(solver.solver_megabytes() for solver in self._solvers)
        return self._interior.megabytes() + of_solvers

    def solve(self, load: Array, transpose: bool = False, checked: bool = True) -> Array:
        """Return K⁻¹ load by forward substitution, or K⁻ᵀ load by backward substitution.

        An adjoint's entries on the trace then hold its normal derivative.
        """
        first, *others = reversed(self._solvers) if transpose else self._solvers
        x = first.solve(load, transpose, checked)
        for solver in others:
            x += solver.solve(load - self.apply(x, transpose), transpose, checked)
        return x

    def expect(self, solves: float) -> None:
        """Tell the interior's solver of the solves to come."""
        self._interior.expect(solves)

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
