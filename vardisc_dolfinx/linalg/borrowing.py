"""Solve with an operator that has no factors of its own, by those of one that is near to it.

The operators of successive time steps differ little, and the less so the more steps there are. A
few steps of iterative refinement then cost far less than a factorization.
"""

from collections.abc import Hashable

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..parallel import anywhere
from .elimination import state_operator
from .options import Options
from .scaling import Scaling
from .scope import Scope
from .state_operator import StateOperator
from .unknowns import Unknowns

# Factors are made anew unless each correction is at most this share of the one before.
_CONTRACTION = 0.1
# They are not even tried if an entry of the diagonal has changed by this share. Where it has fallen
# by orders of magnitude, the corrections would be small although the error is not.
_DIAGONAL_CHANGE = 0.1
# The relative error at which refinement ends, for a factorization and for an iterative solver.
_ERROR_DIRECT, _ERROR_ITERATIVE = 1e-11, 1e-5


class Lender:
    """Keeps the solver of the last operator that could not do with an earlier one's."""

    _solver: StateOperator

    def __init__(self, unknowns: Unknowns, options: Options) -> None:
        self.unknowns = unknowns
        self._options = options
        self._version: Hashable = None
        self._scope = Scope()

    def solver_of(self, operator: "Borrower") -> StateOperator:
        """Return the solver of this very operator. It lasts until that of another is asked for."""
        if self._version != operator.version:
            self._scope.destroy()
            self._version = None  # The new operator may turn out to be singular.
            solver = state_operator(operator.unscaled(), self.unknowns, self._options, True)
            self._solver, self._diagonal = self._scope.own(solver), solver.diagonal()
            self._version = operator.version
        return self._solver

    def solve(self, operator: "Borrower", load: Array, transpose: bool, checked: bool) -> Array:
        """Return what `operator.solve` does."""
        if self._version not in (None, operator.version):
            change = np.abs(operator.diagonal() - self._diagonal)
            far = anywhere(operator.comm, (change > _DIAGONAL_CHANGE * abs(self._diagonal)).any())
            x = None if far else self._refined(operator, load, transpose, checked)
            if x is not None:
                return x
        return self.solver_of(operator).solve(load, transpose, checked)

    def _refined(
        self, operator: StateOperator, load: Array, transpose: bool, checked: bool
    ) -> Array | None:
        """Return the solution by iterative refinement; `None` if that is too slow."""
        solver = self._solver
        x, last = solver.solve(load, transpose, checked), 1.0
        sizes = operator.scaling.magnitudes(x, adjoint=transpose)
        if not np.isfinite(sizes).all():
            return None
        while True:
            correction = solver.solve(load - operator.apply(x, transpose), transpose, checked)
            x += correction
            change = (operator.layout.field_maxima(correction) / np.maximum(sizes, 1e-300)).max()
            if not change <= _CONTRACTION * last:
                return None
            if change**2 / last <= (_ERROR_DIRECT if solver.direct else _ERROR_ITERATIVE):
                return x
            last = change


class Borrower(StateOperator):
    """A state operator that a `Lender` solves.

    Attributes:
        version: It is equal for equal matrices alone, and on all ranks.
    """

    def __init__(self, matrix: PETSc.Mat, lender: Lender, version: Hashable) -> None:
        layout, free = lender.unknowns.layout, lender.unknowns.free
        super().__init__(matrix, layout, free, Scaling(matrix, layout, free))
        self._lender = lender
        self.version = version

    def solve(self, load: Array, transpose: bool = False, checked: bool = True) -> Array:
        """Return K⁻¹ load, or K⁻ᵀ load. The load's fixed entries count as zero."""
        return self._lender.solve(self, load, transpose, checked)

    def expect(self, solves: float) -> None:
        """Do nothing, since the lender's solver may be gone after the next solve."""

    def plus(self, addend: PETSc.Mat) -> StateOperator:
        """Return the new operator K + `addend`, with factors of its own."""
        return self._lender.solver_of(self).plus(addend)

    @property
    def direct(self) -> bool:
        """True, since refinement is as exact as the solver of the operators beside this one."""
        return True
