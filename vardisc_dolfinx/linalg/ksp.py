"""One of PETSc's solvers for a matrix and its transpose, taken on no trust."""

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import Breakdown, ConvergenceError, InputError
from ..parallel import anywhere, dot, largest
from .defaults import FACTORIZATIONS
from .matrices import solve_with
from .options import Options
from .pool import Held, pool_for

_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if isinstance(v, int)}
# The values of INFOG(1) with which MUMPS reports a lack of memory or of workspace.
_MUMPS_MEMORY = (-5, -7, -8, -9, -11, -13, -14, -15, -17, -19, -20)
# The packages whose factors are known to solve with the transpose too.
_TRANSPOSING = ("mumps", "petsc", "superlu", "umfpack")
# A solve is a correction to an iterate, so this relative accuracy is enough.
_ENOUGH = 1e-3
# On a singular matrix, refinement changes a solution by as much as its size.
_REGULAR = 1e-4
# A stable factorization leaves far smaller residuals, relative to the terms of each row.
_STABLE = 1e-7


def singular(symptom: str) -> InputError:
    """The error for an operator that shows this symptom."""
    return InputError(
        f"The state operator, the derivative of `F`, is singular, or its solver is far from exact "
        f"({symptom}): add a Dirichlet condition to `bcs` or a term of order zero, or check "
        "`petsc_options`."
    )


class CheckedKSP:
    """A⁻¹ and A⁻ᵀ, by the solver that the user's options name on top of some defaults.

    The solver is set up when it is needed, and again whenever its `Pool` has taken it away.

    Attributes:
        direct: Whether it is a factorization.
        solves: Their number so far.
        iterations: Those of all solves.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        copy: Callable[[bool, bool], PETSc.Mat],
        apply: Callable[[Array, bool], Array],
        symmetric: bool,
        options: Options,
        defaults: Mapping[str, Any],
    ) -> None:
        """`apply(x, transpose)` is the product. `copy(transpose, for_multigrid)` gives a matrix.

        A KSP may scale or overwrite its matrix, so each gets a copy of its own.
        """
        chosen = {**defaults, **options.present()}
        pc_type, package = chosen.get("pc_type"), chosen.get("pc_factor_mat_solver_type")
        if pc_type == "cholesky" and not symmetric:
            raise InputError('The operator in `F` is not symmetric: set "pc_type" to "lu".')
        self.direct = pc_type in FACTORIZATIONS
        self.solves = self.iterations = 0
        self._comm, self._copy, self._apply = comm, copy, apply
        self._options, self._defaults = options, defaults
        self._symmetric, self._trusted = symmetric, False
        both = self.direct and chosen.get("ksp_type") == "preonly" and package in _TRANSPOSING
        directions = (False,) if symmetric or both else (False, True)
        self._ksps = {transpose: Held() for transpose in directions}
        self._pool = pool_for(comm, native=self.direct and package == "petsc")
        # PETSc's own factorization is serial, so where it is a default each rank gets all rows.
        self._replicated = comm.size > 1 and defaults.get("pc_factor_mat_solver_type") == "petsc"

    def _ksp(self, transpose: bool) -> PETSc.KSP:
        """Return the solver for a direction, set up. It lasts until another one is asked for."""
        transpose = transpose and len(self._ksps) == 2
        held = self._ksps[transpose]
        if held.ksp is not None:
            self._pool.touch(held)
            return held.ksp
        self._pool.admit(held)
        held.ksp = ksp = PETSc.KSP().create(MPI.COMM_SELF if self._replicated else self._comm)
        try:
            ksp.setOptionsPrefix(self._options.prefix)
            matrix = self._copy(transpose, not self.direct)
            if self._replicated:
                spread, self._rows = matrix, matrix.getOwnershipRanges()
                matrix = spread.getRedundantMatrix(self._comm.size, MPI.COMM_SELF)
                spread.destroy()
            ksp.setOperators(matrix)
            matrix.destroy()
            with self._options.defaults(self._defaults):
                ksp.setFromOptions()
                ksp.setErrorIfNotConverged(False)
                ksp.setUp()
        except BaseException:
            self.destroy()
            raise
        return ksp

    @property
    def preconditioner(self) -> PETSc.PC:
        """That of A."""
        return self._ksp(False).getPC()

    def try_out(self, row_sums: Callable[[bool], Array]) -> None:
        """Raise unless solves work in both directions. `row_sums(transpose)` are those of |A|.

        A factorization may pass a zero pivot in rounding, or be told to skip it.
        """
        for transpose in (False,) if self._symmetric else (False, True):
            sums = row_sums(transpose)
            if anywhere(self._comm, (sums == 0).any()):
                raise singular("an unknown has no equation")
            probe = sums * np.random.default_rng(self._comm.rank).uniform(0.5, 1.5, len(sums))
            solve = self._once if self.direct else self
            x = solve(probe, transpose)
            residual, size = probe - self._apply(x, transpose), largest(self._comm, x)
            off = largest(self._comm, solve(residual, transpose)) / (size or 1.0)
            if self.direct:
                off = max(
                    off, _REGULAR / _STABLE * largest(self._comm, residual / sums) / (1 + size)
                )
            if not off <= (_REGULAR if self.direct else 0.1):
                raise singular(f"a solve is off by {off:.0e}")
        self._trusted = self.direct

    def __call__(self, b: Array, transpose: bool) -> Array:
        """The solution. A positive reason promises no small residual, so that is computed."""
        x, last = self._once(b, transpose), np.inf
        while not self._trusted:
            residual = b - self._apply(x, transpose)
            if dot(self._comm, residual, residual) <= _ENOUGH**2 * dot(self._comm, b, b):
                break
            # With large jumps in a coefficient, a good solution can have a large residual.
            correction = self._once(residual, transpose)
            x, change = x + correction, largest(self._comm, correction)
            if 0 < change <= _ENOUGH * largest(self._comm, x) and last < np.inf:
                break
            if not 0 < change <= 0.7 * last:
                raise self._failure("its residual stays large")
            last = change
        return x

    def _once(self, b: Array, transpose: bool) -> Array:
        size = largest(self._comm, b)
        if not size:
            return np.zeros_like(b)
        if not np.isfinite(size):
            raise Breakdown("The iteration has overflowed", "raise `alpha`", of_method=True)
        # With a right-hand side of size 1, absolute tolerances mean the same in all units.
        exponent = np.frexp(size)[1]
        backwards = transpose and not self._symmetric and len(self._ksps) == 1
        ksp = self._ksp(transpose)
        x = self._solved(ksp, np.ldexp(b, -exponent), backwards)
        reason = ksp.getConvergedReason()
        self.solves += 1
        self.iterations += ksp.getIterationNumber()
        if anywhere(self._comm, reason < 0 or not np.isfinite(x).all()):
            raise self._failure(f"{_REASONS[reason]} after {ksp.getIterationNumber()} iterations")
        return np.ldexp(x, exponent)

    def _solved(self, ksp: PETSc.KSP, b: Array, backwards: bool) -> Array:
        if not self._replicated:
            return solve_with(ksp, b, backwards)
        whole, rank = np.empty(self._rows[-1]), self._comm.rank
        self._comm.Allgatherv(b, [whole, np.diff(self._rows)])
        return solve_with(ksp, whole, backwards)[self._rows[rank] : self._rows[rank + 1]]

    def _failure(self, symptom: str) -> Exception:
        if anywhere(self._comm, self.direct and self._out_of_memory()):
            return ConvergenceError(
                "The factorization of the state operator ran out of memory: in `petsc_options`, "
                'raise "mat_mumps_icntl_14" or "mat_mumps_icntl_23", or use "pc_type": "gamg".'
            )
        if self.direct:
            return singular("the factorization failed")
        return ConvergenceError(
            f"A linear solve with the state operator failed ({symptom}): change `petsc_options`. "
            "The state operator may also be singular."
        )

    def _out_of_memory(self) -> bool:
        pc = self.preconditioner
        if pc.getFactorSolverType() == "mumps":
            return pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_MEMORY
        return bool(pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY)

    def destroy(self) -> None:
        """Free the factors."""
        for held in self._ksps.values():
            self._pool.remove(held)
