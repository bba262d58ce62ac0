"""The preconditioner (I + H_c D)⁻¹, where H_c is H on a coarse space. It is self-adjoint in D."""

import math
from functools import partial

import numpy as np
from petsc4py import PETSc

from ...arrays import Array
from ...controls.derivative import Derivative
from ...linalg.block_matrices import block_matrix
from ...linalg.defaults import MUMPS_AMF, has_package
from ...linalg.hierarchy import Level
from ...linalg.ksp import CheckedKSP
from ...linalg.matrices import add_diagonal, multiply, new_reference, submatrix, transposed
from ...linalg.options import Defaults, Options
from ...linalg.scope import Scope
from ...parallel import total

_EXACT: Defaults = {"ksp_type": "preonly", "pc_type": "lu", "ksp_rtol": 1e-12}
_MUMPS: Defaults = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
# LDLᵀ. MUMPS keeps each node's state and adjoint together, and so finds its pivots of size 2.
_SYMMETRIC: Defaults = {"pc_type": "cholesky", "mat_mumps_icntl_15": -2}
# A factorization gains from a further rank only if each has about so many entries of the matrix.
_ENTRIES_PER_RANK = 500_000
# CG needs a fixed linear operator, so a trial solve must reach this relative residual.
_TRIAL_TOLERANCE = 1e-6


class CoarsePreconditioner:
    """The map s ↦ (I + H_c D)⁻¹s, with H_c = Z K_c⁻ᵀM_c K_c⁻¹Zᵀ in the notation of `Level`.

    It equals s - Z p, where the coarse state y and adjoint p solve the *coupled system*

        K_c y + D_c p = ZᵀD s,
        K_cᵀp - M_c y = 0.

    That system is factored for the sparse part of D. The low-rank part RᵀR enters by Woodbury's
    formula.
    """

    def __init__(self, level: Level, derivative: Derivative, options: Options) -> None:
        """Factor the coupled system. Raise `KSPFailure` if its solver fails a trial solve."""
        self._level = level
        self._derivative = derivative
        self._comm = level.operator.comm.tompi4py()
        defaults = _default_solver(options, level.planar)
        self._symmetric = defaults["pc_type"] == "cholesky"
        with Scope() as scope:
            coupled, self._state_unit = _coupled_matrix(level, derivative, self._symmetric)
            scope.own(coupled)
            if not options.present():
                defaults = _on_fewer_ranks(defaults, coupled)
            self._ksp = CheckedKSP(
                self._comm,
                options,
                defaults,
                # Only the KSP needs the matrix after the trial solve, so no copy is made.
                new_matrix=lambda _transpose, _for_multigrid: new_reference(coupled),
                product=partial(multiply, coupled),
                symmetric=self._symmetric,
                # A sweep through many distinct time steps would evict it in each CG iteration.
                pooled=False,
            )
            scope.own(self._ksp)
            x = np.random.default_rng(self._comm.rank).uniform(1, 2, coupled.getLocalSize()[0])
            with options.defaults(defaults):  # A telescope factors only in its first solve.
                self._ksp.check_residual(multiply(coupled, x), _TRIAL_TOLERANCE)

            R = derivative.rows
            self._row_responses = np.array([self._response(row) for row in R]).reshape(R.shape)
            self._woodbury_matrix = np.eye(len(R)) + total(self._comm, R @ self._row_responses.T)
            self._scope = scope.release()

    def __call__(self, s: Array, _load: Array) -> Array:
        """Return (I + H_c D)⁻¹s."""
        z = s - self._response(multiply(self._derivative.matrix, s))
        R = self._derivative.rows
        if len(R):
            weights = np.linalg.solve(self._woodbury_matrix, total(self._comm, R @ z))
            z -= weights @ self._row_responses
        return z

    def _response(self, load: Array) -> Array:
        """Return Z p, where p solves the coupled system with the right-hand side Zᵀ load."""
        coarse_load = self._level.restrict(load) / self._state_unit
        right_hand_side = np.zeros(2 * len(coarse_load))
        right_hand_side[int(self._symmetric) :: 2] = coarse_load
        adjoint = self._level.prolong(self._ksp.solve_unchecked(right_hand_side)[1::2].copy())
        further_entries = len(load) - len(adjoint)
        return np.pad(adjoint, (0, further_entries)) if further_entries > 0 else adjoint

    def destroy(self) -> None:
        """Free the coupled matrix and its factors."""
        self._scope.destroy()


def _coupled_matrix(
    level: Level, derivative: Derivative, symmetric: bool
) -> tuple[PETSc.Mat, float]:
    """Return the new matrix [[K_c, D_c / c], [-c M_c, K_cᵀ]] for the unknowns y / c and p, and c.

    The unit c of the state gives both couplings the same norm. The entries of y and p alternate.
    For a `symmetric` matrix, the two equations change places.
    """
    K = level.operator
    with Scope() as scope:
        D = scope.own(level.project(derivative.matrix))
        M = scope.own(level.hessian.copy())
        K_transposed = scope.own(transposed(K))
        norm_D = D.norm(PETSc.NormType.FROBENIUS)
        norm_M = M.norm(PETSc.NormType.FROBENIUS)
        unit = math.sqrt(norm_D / norm_M) if norm_D and norm_M else 1.0
        D.scale(1 / unit)
        M.scale(-unit)
        for block in (D, M):  # On several ranks, LDLᵀ loses a row that stores no diagonal entry.
            add_diagonal(block, np.zeros(block.getLocalSize()[0]))
        rows = [[M, K_transposed], [K, D]] if symmetric else [[K, D], [M, K_transposed]]
        blocks = scope.own(block_matrix(rows, K.comm))
        by_node = np.arange(blocks.getLocalSize()[0]).reshape(2, -1).T.ravel()
        return submatrix(blocks, by_node, by_node), unit


def _default_solver(options: Options, planar: bool) -> Defaults:
    """Return the options of a factorization: MUMPS's LDLᵀ, unless the user names a solver."""
    other_package = options.get("pc_factor_mat_solver_type") not in (None, "mumps")
    if other_package or not has_package("mumps"):
        return _EXACT
    mumps = _EXACT | _MUMPS | (MUMPS_AMF if planar else {})
    return mumps | _SYMMETRIC if options.get("pc_type") in (None, "cholesky") else mumps


def _on_fewer_ranks(defaults: Defaults, matrix: PETSc.Mat) -> Defaults:
    """Return the options of the same solver, on no more ranks than the matrix keeps busy."""
    entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
    factor = matrix.comm.size // max(math.ceil(entries / _ENTRIES_PER_RANK), 1)
    if factor < 2:
        return defaults
    inner = {f"telescope_{key}": value for key, value in defaults.items()}
    return _EXACT | {"pc_type": "telescope", "pc_telescope_reduction_factor": factor} | inner
