"""PETSc's linear solvers, set up under the user's options, and with checks of their results."""

import math
from collections.abc import Callable
from enum import Enum, auto

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import ConvergenceError
from ..memory import release_freed_memory
from ..parallel import anywhere, dot, largest, total
from .defaults import FACTORIZATIONS, SUBSTRUCTURING
from .matrices import megabytes, solve_with
from .options import Defaults, Options
from .pool import Slot, pool_for
from .scope import Scope

_REASON_NAMES = {
    reason: name
    for name, reason in vars(PETSc.KSP.ConvergedReason).items()
    if isinstance(reason, int)
}
# The values of INFOG(1) with which MUMPS reports a lack of memory or of workspace.
_MUMPS_MEMORY = (-5, -7, -8, -9, -11, -13, -14, -15, -17, -19, -20)
# The packages whose factors are known to solve with the transpose too.
_TRANSPOSING = ("mumps", "petsc", "superlu", "umfpack")
# The packages whose factors hold no communicator.
_SERIAL = ("petsc", "cholmod")
# A solve is a correction to an iterate, so this relative accuracy is enough.
_ENOUGH = 1e-3
# Iterative refinement goes on as long as each correction shrinks by this factor.
_CONTRACTION = 0.7
# On a singular matrix, refinement changes a solution by as much as its size. On a regular one, the
# relative change is at most this, for a factorization and for an iterative solver.
_REGULAR_DIRECT = 1e-4
_REGULAR_ITERATIVE = 0.1
# A stable factorization leaves far smaller residuals, relative to the terms of each row.
_STABLE = 1e-7
# Up to this exponent, a power of two and its inverse are both doubles.
_MAX_EXPONENT = 1000
# A solver that does not tell its size counts as so many copies of its matrix, as multigrid does.
_TIMES_MATRIX = 3
# However small its matrix is, a solver counts so much. One that holds communicators counts enough
# for a usual `Budget` to stay within the pool.
_NATIVE_MEGABYTES, _EXTERNAL_MEGABYTES = 0.02, 2.0


class Cause(Enum):
    """Why a solve has failed."""

    #: The matrix is singular, or its solver is far from exact.
    SINGULAR = auto()
    #: The factorization has run out of memory.
    OUT_OF_MEMORY = auto()
    #: The solver has not reached the accuracy that it was asked for.
    NOT_CONVERGED = auto()
    #: The right-hand side is not finite.
    OVERFLOW = auto()


class KSPFailure(ConvergenceError):
    """A `CheckedKSP` has failed. Its owner knows what the matrix is, and words the user's message.

    Attributes:
        cause: The kind of failure.
        symptom: What was observed, as a clause for that message.
    """

    def __init__(self, cause: Cause, symptom: str) -> None:
        super().__init__(symptom)
        self.cause = cause
        self.symptom = symptom


class CheckedKSP:
    """A⁻¹ and A⁻ᵀ, by the solver that the user's options name on top of some defaults.

    The solver is set up when it is needed, and again whenever its `Pool` has taken it away. A check
    that fails raises `KSPFailure` on all ranks. PETSc's own errors pass through.

    Attributes:
        direct: Whether the solver is a factorization.
        solves: The number of solves so far, counting each step of refinement.
        iterations: The sum of their Krylov iterations.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        options: Options,
        defaults: Defaults,
        *,
        new_matrix: Callable[[bool, bool], PETSc.Mat],
        product: Callable[[Array, bool], Array],
        symmetric: bool,
        pooled: bool,
    ) -> None:
        """Describe the solver, without setting it up.

        Args:
            comm: The ranks. If the solver is `pooled`, this must be their lasting communicator.
            options: The user's options.
            defaults: The options that apply where those leave a choice.
            new_matrix: `new_matrix(transpose, for_multigrid)` returns A or Aᵀ for a KSP to own.
                Only the user's options can make the KSP write into it.
            product: `product(x, transpose)` returns A x or Aᵀx.
            symmetric: Whether A = Aᵀ.
            pooled: Whether the solver counts towards the bound of `pool.py`, and may be evicted.
        """
        self._comm = comm
        self._options = options
        self._defaults = defaults
        self._new_matrix = new_matrix
        self._product = product
        self._symmetric = symmetric
        self._needs_refinement = True
        self.solves = 0
        self.iterations = 0

        chosen = options.on_top_of(defaults)
        package = chosen.get("pc_factor_mat_solver_type")
        self.direct = chosen.get("pc_type") in FACTORIZATIONS or defaults is SUBSTRUCTURING
        # PETSc's own factorization is serial, so where it is a default each rank gets all rows.
        self._replicated = comm.size > 1 and defaults.get("pc_factor_mat_solver_type") == "petsc"
        factors_alone = self.direct and chosen.get("ksp_type") == "preonly"
        self._transposes_factors = not symmetric and factors_alone and package in _TRANSPOSING

        self._package = package if self.direct else None
        pool = pool_for(comm, native=self._package in _SERIAL) if pooled else None
        self._slot = Slot(pool)
        self._transpose_slot = None if symmetric or self._transposes_factors else Slot(pool)
        self._scope = Scope(self._slot, self._transpose_slot)

    def preconditioner(self) -> PETSc.PC:
        """Return a new handle of the preconditioner of A, set up."""
        return self._ksp(transpose=False).getPC()

    def megabytes(self) -> float:
        """Return about the memory on each rank of the solvers for A and Aᵀ, without A itself."""
        with Scope() as scope:
            pc = scope.own(self.preconditioner())
            if self._package in ("petsc", "mumps", "cholmod"):
                info = scope.own(pc.getFactorMatrix()).getInfo()  # CHOLMOD tells its memory alone.
                size = (12 * info["nz_used"] / pc.comm.size or info["memory"]) / 2**20
            else:
                size = _TIMES_MATRIX * megabytes(scope.own(pc.getOperators()[0]))
        size += _NATIVE_MEGABYTES if self._package in _SERIAL else _EXTERNAL_MEGABYTES
        return largest(self._comm, size) * (1 if self._transpose_slot is None else 2)

    def check_regularity(self, row_sums: Callable[[bool], Array]) -> None:
        """Raise unless trial solves with A and Aᵀ hardly change in a step of iterative refinement.

        PETSc's verdict would not do: a factorization may pass a zero pivot in rounding, or be told
        to skip it. Once a factorization has passed here, `solve` no longer computes its residuals.

        Args:
            row_sums: `row_sums(transpose)` returns the row sums of |A| or |Aᵀ|.
        """
        self._check_direction(row_sums(False), transpose=False)
        if not self._symmetric:
            self._check_direction(row_sums(True), transpose=True)
        self._needs_refinement = not self.direct

    def _check_direction(self, row_sums: Array, transpose: bool) -> None:
        """Do the test of `check_regularity` for A alone, or for Aᵀ alone."""
        comm = self._comm
        if anywhere(comm, (row_sums == 0).any()):
            raise KSPFailure(Cause.SINGULAR, "an unknown has no equation")
        b = row_sums * np.random.default_rng(comm.rank).uniform(0.5, 1.5, len(row_sums))
        solve = self._solve_once if self.direct else self.solve
        x = solve(b, transpose)
        residual = b - self._product(x, transpose)
        size = largest(comm, x)
        error = largest(comm, solve(residual, transpose)) / (size or 1.0)
        if self.direct:
            # The backward error is weighted so that it fails the one test where it exceeds _STABLE.
            weight = _REGULAR_DIRECT / _STABLE
            error = max(error, weight * largest(comm, residual / row_sums) / (1 + size))
        if not error <= (_REGULAR_DIRECT if self.direct else _REGULAR_ITERATIVE):
            raise KSPFailure(Cause.SINGULAR, f"a solve is off by {error:.0e}")

    def check_residual(self, b: Array, tolerance: float) -> None:
        """Raise unless one trial solve, with no refinement, has ‖b - A x‖ ≤ tolerance ‖b‖."""
        with np.errstate(all="ignore"):
            residual = b - self._product(self.solve_unchecked(b), False)
            squared_residual, squared_b = total(self._comm, [residual @ residual, b @ b])
        reason = self._ksp(transpose=False).getConvergedReason()
        if anywhere(self._comm, reason < 0) or not squared_residual <= tolerance**2 * squared_b:
            relative = np.sqrt(squared_residual / squared_b)
            symptom = f"PETSc reason {reason}, relative residual {relative:.0e}"
            raise KSPFailure(Cause.NOT_CONVERGED, symptom)

    def solve(self, b: Array, transpose: bool = False, checked: bool = True) -> Array:
        """Return A⁻¹b or A⁻ᵀb, refined until the residual or the correction is small.

        A positive reason from PETSc promises no small residual, so that is computed. Unless it is
        `checked`, the result of factors that have passed `check_regularity` is not looked at.
        """
        if not (checked or self._needs_refinement):
            self.solves += 1
            return self._run(self._ksp(transpose), b, transpose and self._transposes_factors)
        x = self._solve_once(b, transpose)
        if not self._needs_refinement:
            return x
        comm = self._comm
        last_change = np.inf
        while True:
            residual = b - self._product(x, transpose)
            if dot(comm, residual, residual) <= _ENOUGH**2 * dot(comm, b, b):
                return x
            # With large jumps in a coefficient, a good solution can have a large residual.
            correction = self._solve_once(residual, transpose)
            x = x + correction
            change = largest(comm, correction)
            is_small = 0 < change <= _ENOUGH * largest(comm, x)
            if is_small and last_change < np.inf:
                return x
            if not 0 < change <= _CONTRACTION * last_change:
                raise self._failure("its residual stays large")
            last_change = change

    def solve_unchecked(self, b: Array) -> Array:
        """Return what one solve with A gives, as a preconditioner needs it: with no refinement."""
        return self._run(self._ksp(transpose=False), b, transpose=False)

    def _solve_once(self, b: Array, transpose: bool) -> Array:
        """Return the result of one solve. Raise if PETSc reports a failure, or it is not finite."""
        size = largest(self._comm, b)
        if not size:
            return np.zeros_like(b)
        if not math.isfinite(size):
            raise KSPFailure(Cause.OVERFLOW, "the right-hand side is not finite")
        # With a right-hand side of size 1, absolute tolerances mean the same in all units.
        unit = 2.0 ** min(max(math.frexp(size)[1], -_MAX_EXPONENT), _MAX_EXPONENT)
        ksp = self._ksp(transpose)
        x = self._run(ksp, b * (1 / unit), transpose and self._transposes_factors)
        reason = ksp.getConvergedReason()
        iterations = ksp.getIterationNumber()
        self.solves += 1
        self.iterations += iterations
        if anywhere(self._comm, reason < 0 or not np.isfinite(x).all()):
            raise self._failure(f"{_REASON_NAMES[reason]} after {iterations} iterations")
        x *= unit
        return x

    def _run(self, ksp: PETSc.KSP, b: Array, transpose: bool) -> Array:
        """Return the owned entries of the solution with the KSP's matrix, or its transpose."""
        if not self._replicated:
            return solve_with(ksp, b, transpose)
        first_rows, rank = self._first_rows, self._comm.rank
        whole = np.empty(first_rows[-1])
        self._comm.Allgatherv(b, [whole, np.diff(first_rows)])
        x = solve_with(ksp, whole, transpose)
        return x[first_rows[rank] : first_rows[rank + 1]]

    def _ksp(self, transpose: bool) -> PETSc.KSP:
        """Return the KSP that serves A or Aᵀ, set up. It lasts until another one is asked for."""
        if transpose and self._transpose_slot is not None:
            return self._filled(self._transpose_slot, transpose=True)
        return self._filled(self._slot, transpose=False)

    def _filled(self, slot: Slot, transpose: bool) -> PETSc.KSP:
        """Return the KSP of a slot. An empty slot first gets one that is set up for A or Aᵀ."""
        if slot.ksp is not None:
            slot.touch()
            return slot.ksp
        ksp = slot.create(MPI.COMM_SELF if self._replicated else self._comm)
        with Scope(self._slot, self._transpose_slot) as on_failure:
            ksp.setOptionsPrefix(self._options.prefix)
            self._set_matrix(ksp, transpose)
            with self._options.defaults(self._defaults):
                ksp.setFromOptions()
                ksp.setErrorIfNotConverged(False)
                ksp.setUp()
            on_failure.release()
        return ksp

    def _set_matrix(self, ksp: PETSc.KSP, transpose: bool) -> None:
        """Give the KSP a new A or Aᵀ: all rows of it, if the solver is replicated."""
        with Scope() as scope:
            matrix = scope.own(self._new_matrix(transpose, not self.direct))
            if self._replicated:
                self._first_rows = matrix.getOwnershipRanges()
                matrix = scope.own(matrix.getRedundantMatrix(self._comm.size, MPI.COMM_SELF))
            ksp.setOperators(matrix)
            release_freed_memory(matrix.getLocalSize()[0])

    def _failure(self, symptom: str) -> KSPFailure:
        """Return the error for a solve that has shown this symptom. This is collective."""
        if anywhere(self._comm, self.direct and self._out_of_memory()):
            return KSPFailure(Cause.OUT_OF_MEMORY, "the factorization ran out of memory")
        if self.direct:
            return KSPFailure(Cause.SINGULAR, "the factorization failed")
        return KSPFailure(Cause.NOT_CONVERGED, symptom)

    def _out_of_memory(self) -> bool:
        """Return whether the factorization of A reports a lack of memory on this rank."""
        with Scope() as scope:
            pc = scope.own(self.preconditioner())
            if pc.getFactorSolverType() == "mumps":
                return scope.own(pc.getFactorMatrix()).getMumpsInfog(1) in _MUMPS_MEMORY
            return bool(pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY)

    def destroy(self) -> None:
        """Free the KSPs, with their matrices and factors."""
        self._scope.destroy()


def new_pc(matrix: PETSc.Mat, options: Options, defaults: Defaults) -> PETSc.PC:
    """Return a new PC for the matrix, set up under the user's options on top of the defaults.

    It serves where only the result of the set-up is wanted, such as the pivots of a factorization.
    """
    with Scope() as on_failure:
        pc = on_failure.own(PETSc.PC().create(matrix.comm))
        pc.setOptionsPrefix(options.prefix)
        pc.setOperators(matrix)
        with options.defaults(defaults):
            pc.setFromOptions()
            pc.setUp()
        on_failure.release()
    return pc
