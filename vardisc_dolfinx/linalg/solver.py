"""Solve with the state operator and its transpose, and change the solver where that pays."""

import logging
from functools import cached_property

import basix
import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import Breakdown, ConvergenceError, InputError, VardiscError
from ..interrupts import poll
from ..parallel import anywhere
from ..spatial.layout import Layout
from .defaults import (
    AGGREGATION,
    SOLVES_BEFORE_FASTER,
    USUAL_ITERATIONS,
    SolverPlan,
    Traits,
    solver_plan,
)
from .ksp import Cause, CheckedKSP, KSPFailure, new_pc
from .matrices import combination, diagonal, multiply
from .options import Defaults, Options
from .rigid_motions import rigid_motions, set_near_null_space
from .scaling import Scaling
from .scope import Scope
from .state_operator import StateOperator

_log = logging.getLogger("vardisc_dolfinx")


class Solver(StateOperator):
    """A state operator that is solved as a whole, by a `CheckedKSP` for its scaled matrix.

    It uses the first solver of its plan that works, with the user's options on top. It goes on to
    the next if an iterative one fails or proves slow. `new_solver` makes the plan for a matrix.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        layout: Layout,
        free: Array,
        scaling: Scaling,
        elliptic: bool,
        options: Options,
        plan: SolverPlan,
    ) -> None:
        super().__init__(matrix, layout, free, scaling)
        self.elliptic = elliptic
        self._options = options
        self._untried = list(plan.candidates)
        self._faster = plan.faster
        self._multigrid_budget = plan.multigrid_budget
        self._defaults: Defaults  # The options of the present solver.
        self._ksp: CheckedKSP
        # The KSP may be replaced before the operator ends, so it has a scope of its own.
        self._ksp_scope = self._scope.own(Scope())
        self._use_next_solver()

    @property
    def direct(self) -> bool:
        """Whether K is solved by a factorization."""
        return self._ksp.direct

    def solve(self, load: Array, transpose: bool = False) -> Array:
        """Return K⁻¹ load, or K⁻ᵀ load. The load's fixed entries count as zero."""
        poll(self.comm)
        left, right = self._sides_of(transpose)
        b = left * load
        b[self._fixed] = 0.0
        self._change_solver_if_slow()
        x = right * self._solve_scaled(b, transpose)
        x[self._fixed] = 0.0
        return x

    def plus(self, addend: PETSc.Mat) -> "Solver":
        """Return the new operator K + `addend`, with the scaling of K and its present solver.

        The addend gets the sign of K's diagonal.
        """
        matrix = combination([(1.0, self.matrix), (self.scaling.sign, addend)])
        plan = SolverPlan(candidates=(self._defaults,))
        with Scope(matrix) as on_failure:
            result = Solver(
                matrix, self.layout, self.free, self.scaling, self.elliptic, self._options, plan
            )
            on_failure.release()
        return result

    def interpolations(self) -> list[PETSc.Mat]:
        """Return new interpolations of smoothed aggregation, the finest first, if K is elliptic."""
        if not self.elliptic:
            return []
        return [interpolation.copy() for interpolation in self._interpolations]

    @cached_property
    def _interpolations(self) -> list[PETSc.Mat]:
        """The interpolations of the solver's own GAMG, or else of one that is set up for them."""
        with Scope() as scope:
            pc = scope.own(self._ksp.preconditioner())
            if pc.getType() != "gamg":
                matrix = scope.own(self._new_scaled_matrix(transpose=False, for_multigrid=True))
                pc = scope.own(new_pc(matrix, self._options.below("coarse_"), AGGREGATION))
            finest_first = range(pc.getMGLevels() - 1, 0, -1)
            return [self._scope.own(pc.getMGInterpolation(level)) for level in finest_first]

    def _solve_scaled(self, b: Array, transpose: bool) -> Array:
        """Return the solution with the scaled matrix. A failed iterative solver is replaced."""
        while True:
            try:
                return self._ksp.solve(b, transpose)
            except PETSc.Error as error:
                raise ConvergenceError(
                    f"A solve with the state operator failed: change `petsc_options`.\n{error}"
                ) from None
            except KSPFailure as failure:
                if self.direct or not self._untried:
                    raise _error_for(failure) from None
                self._log_fallback(_error_for(failure))
                self._use_next_solver()

    def _change_solver_if_slow(self) -> None:
        """Change a default solver once it has lost as much time as the change costs."""
        lost_iterations = self._ksp.iterations - USUAL_ITERATIONS * self._ksp.solves
        if self._untried and lost_iterations > self._multigrid_budget:
            self._log_fallback("Multigrid has cost as much as a factorization.")
            self._use_next_solver()
        elif self._faster is not None and self._ksp.solves > SOLVES_BEFORE_FASTER:
            # Should the faster one fail, the present one is next in line.
            self._untried = [self._faster, self._defaults, *self._untried]
            self._faster = None
            self._use_next_solver()

    def _use_next_solver(self) -> None:
        """Replace the KSP by the first untried one that works, or raise the error of the last."""
        while True:
            self._defaults = self._untried.pop(0)
            try:
                ksp = self._new_ksp(self._defaults)
                break
            except VardiscError as error:
                if not self._untried:
                    raise
                self._log_fallback(error)
        self._ksp_scope.destroy()
        self._ksp = self._ksp_scope.own(ksp)

    def _new_ksp(self, defaults: Defaults) -> CheckedKSP:
        """Return a new solver for the scaled matrix, which has passed its trial solves."""
        symmetric = self.scaling.symmetric
        if not symmetric and self._options.on_top_of(defaults).get("pc_type") == "cholesky":
            raise InputError('The operator in `F` is not symmetric: set "pc_type" to "lu".')
        ksp = CheckedKSP(
            self.comm,
            self._options,
            defaults,
            new_matrix=self._new_scaled_matrix,
            product=self._scaled_product,
            symmetric=symmetric,
            pooled=True,
        )
        with Scope(ksp) as on_failure:
            try:
                ksp.check_regularity(self._scaled_row_sums)
            except KSPFailure as failure:
                raise _error_for(failure) from None
            except PETSc.Error as error:
                raise InputError(f"PETSc rejects `petsc_options`: check them.\n{error}") from None
            on_failure.release()
        return ksp

    def _log_fallback(self, reason: Exception | str) -> None:
        if self.comm.rank == 0:
            _log.info("Trying the next default solver, after this: %s", reason)

    def _sides_of(self, transpose: bool) -> tuple[Array, Array]:
        """Return the factors of the rows and of the columns of K, or of Kᵀ."""
        left, right = self.scaling_factors
        return (right, left) if transpose else (left, right)

    def _new_scaled_matrix(self, transpose: bool, for_multigrid: bool) -> PETSc.Mat:
        """Return `scaled(transpose)`. For multigrid, its near null space is the rigid motions."""
        matrix = self.scaled(transpose)
        if for_multigrid:
            _, right = self._sides_of(transpose)
            set_near_null_space(matrix, [motion / right for motion in self._rigid_motions])
        return matrix

    @cached_property
    def _rigid_motions(self) -> list[Array]:
        return rigid_motions(self.layout)

    def _scaled_product(self, x: Array, transpose: bool) -> Array:
        """Return `scaled(transpose) @ x`, without making that matrix."""
        left, right = self._sides_of(transpose)
        product = left * multiply(self.matrix, self.free * right * x, transpose)
        product[self._fixed] = x[self._fixed]
        return product

    def _scaled_row_sums(self, transpose: bool) -> Array:
        """Return the row sums of |`scaled(transpose)`|, counting the fixed columns of K too."""
        left, right = self._sides_of(transpose)
        sums = np.abs(left) * self.scaling.sizes(self.layout.field_maxima(right), transpose)
        sums[self._fixed] = 1.0
        return sums


def new_solver(
    matrix: PETSc.Mat, layout: Layout, free: Array, options: Options, one_of_many: bool
) -> Solver:
    """Return a new solver that owns the matrix, with the defaults that suit its `Traits`."""
    scaling = Scaling(matrix, layout, free)
    not_positive = (scaling.left * diagonal(matrix) <= 0) & (free > 0)
    elliptic = _has_one_nodal_element(layout) and not anywhere(layout.comm, not_positive.any())
    traits = Traits(
        tdim=layout.tdim,
        size=matrix.size[0],
        ranks=layout.comm.size,
        symmetric=scaling.symmetric,
        elliptic=elliptic,
        scalar=not layout.spaces[0].value_shape,
        one_of_many=one_of_many,
    )
    return Solver(matrix, layout, free, scaling, elliptic, options, solver_plan(traits, options))


def _has_one_nodal_element(layout: Layout) -> bool:
    """Return whether the state is one block, whose element is not mixed and has no Piola map."""
    V = layout.spaces[0]
    # Beside a scalar state, the hidden blocks for the integrals of constraints do not count.
    blocks = len(layout.spaces) if V.value_shape else layout.user_blocks
    element = V.ufl_element()
    return blocks == 1 and not element.is_mixed and element.map_type == basix.MapType.identity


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
