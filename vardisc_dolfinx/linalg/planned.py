"""Follow a plan of linear solvers: take the next if one fails, or where that pays."""

import logging
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

from petsc4py import PETSc

from ..arrays import Array
from ..errors import Breakdown, ConvergenceError, InputError, VardiscError
from .defaults import SUBSTRUCTURING, USUAL_ITERATIONS, SolverPlan
from .ksp import Cause, CheckedKSP, KSPFailure
from .options import Defaults, Options
from .scope import Scope

_log = logging.getLogger("vardisc_dolfinx")


class ScaledMatrix(NamedTuple):
    """A matrix whose entries are near 1, by the callbacks that `CheckedKSP` describes."""

    new_matrix: Callable[[bool, bool], PETSc.Mat]
    product: Callable[[Array, bool], Array]
    row_sums: Callable[[bool], Array]
    symmetric: bool


class PlannedKSP:
    """The first solver of a plan that works, with the user's options on top.

    Attributes:
        ksp: The present solver.
        defaults: Its options.
        expected_solves: How many more solves its owner expects to ask for.
    """

    ksp: CheckedKSP
    defaults: Defaults

    def __init__(
        self, comm: MPI.Comm, matrix: ScaledMatrix, options: Options, plan: SolverPlan
    ) -> None:
        self._comm = comm
        self._matrix = matrix
        self._options = options
        self._plan = plan
        self._untried = list(plan.candidates)
        self._faster = plan.faster
        self._scope = Scope()
        self.expected_solves = 0.0
        self._use_next_solver()

    def solve(self, b: Array, transpose: bool, checked: bool = True) -> Array:
        """Return what `CheckedKSP.solve` does. A failed iterative solver is replaced."""
        self._change_solver_if_slow(in_sweep=not checked)
        while True:
            try:
                return self.ksp.solve(b, transpose, checked)
            except PETSc.Error as error:
                raise ConvergenceError(
                    f"A solve with the state operator failed: change `petsc_options`.\n{error}"
                ) from None
            except KSPFailure as failure:
                if self.ksp.direct or not self._untried:
                    raise _error_for(failure) from None
                self._log_fallback(_error_for(failure))
                self._use_next_solver()

    @property
    def general_defaults(self) -> Defaults:
        """The present `defaults`, or the next ones if those pay only over very many solves."""
        return self._untried[0] if self.defaults is SUBSTRUCTURING else self.defaults

    def _change_solver_if_slow(self, in_sweep: bool) -> None:
        """Change a default solver once it has lost, or will lose, as much time as that costs."""
        lost_iterations = self.ksp.iterations - USUAL_ITERATIONS * self.ksp.solves
        # Whatever is expected, a long past suggests further runs.
        solves = max(self.expected_solves, self.ksp.solves / 2)
        if self._faster is SUBSTRUCTURING and not in_sweep:
            solves = 0  # Only on a coarse mesh would a stationary run have solves enough.
        if self._untried and lost_iterations > self._plan.multigrid_budget:
            self._log_fallback("Multigrid has cost as much as a factorization.")
            self._use_next_solver()
        elif self._faster is not None and solves > self._plan.solves_before_faster:
            # Should the faster one fail, the present one is next in line.
            self._untried = [self._faster, self.defaults, *self._untried]
            self._faster = None
            self._use_next_solver()

    def _use_next_solver(self) -> None:
        """Replace the KSP by the first untried one that works, or raise the error of the last."""
        while True:
            self.defaults = self._untried.pop(0)
            try:
                ksp = self._new_ksp(self.defaults)
                break
            except VardiscError as error:
                if not self._untried:
                    raise
                self._log_fallback(error)
        self._scope.destroy()
        self.ksp = self._scope.own(ksp)

    def _new_ksp(self, defaults: Defaults) -> CheckedKSP:
        """Return a new solver, which has passed its trial solves."""
        matrix = self._matrix
        if not matrix.symmetric and self._options.on_top_of(defaults).get("pc_type") == "cholesky":
            raise InputError('The operator in `F` is not symmetric: set "pc_type" to "lu".')
        ksp = CheckedKSP(
            self._comm,
            self._options,
            defaults,
            new_matrix=matrix.new_matrix,
            product=matrix.product,
            symmetric=matrix.symmetric,
            pooled=True,
        )
        with Scope(ksp) as on_failure:
            try:
                ksp.check_regularity(matrix.row_sums)
            except KSPFailure as failure:
                raise _error_for(failure) from None
            except PETSc.Error as error:
                raise InputError(f"PETSc rejects `petsc_options`: check them.\n{error}") from None
            on_failure.release()
        return ksp

    def _log_fallback(self, reason: Exception | str) -> None:
        if self._comm.rank == 0:
            _log.info("Trying the next default solver, after this: %s", reason)

    def destroy(self) -> None:
        """Free the solver."""
        self._scope.destroy()


def _error_for(failure: KSPFailure) -> VardiscError:
    """Return the error that tells the user of a failed solve with the state operator."""
    match failure.cause:
        case Cause.SINGULAR:
            return InputError(
                "The state operator, the derivative of `F`, is singular, or its solver is far from "
                f"exact ({failure.symptom}): add a Dirichlet condition to `bcs` or a term of order "
                "zero, or check `petsc_options`."
            )
        case Cause.OUT_OF_MEMORY:
            return ConvergenceError(
                "The factorization of the state operator ran out of memory: in `petsc_options`, "
                'raise "mat_mumps_icntl_14" or "mat_mumps_icntl_23", or use "pc_type": "gamg".'
            )
        case Cause.NOT_CONVERGED:
            return ConvergenceError(
                f"A linear solve with the state operator failed ({failure.symptom}): change "
                "`petsc_options`. The state operator may also be singular."
            )
        case Cause.OVERFLOW:
            return Breakdown("The iteration has overflowed", "raise `alpha`", of_method=True)
