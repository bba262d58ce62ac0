"""Solve with the state operator and its transpose."""

from functools import cached_property, partial

import basix
import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..interrupts import poll
from ..parallel import anywhere
from ..spatial.layout import Layout
from .defaults import AGGREGATION, SolverPlan, Traits, solver_plan
from .ksp import new_pc
from .matrices import combination, diagonal, multiply, transposed
from .options import Options
from .planned import PlannedKSP, ScaledMatrix
from .rigid_motions import rigid_motions, set_near_null_space
from .scaling import Scaling
from .scope import Scope
from .state_operator import StateOperator

# With these options, PETSc writes into the matrix.
_OVERWRITING = "diagonal_scale", "in_place"


class Solver(StateOperator):
    """A state operator that is solved as a whole. `new_solver` makes the plan for a matrix."""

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
        product = partial(multiply, matrix)
        scaled = ScaledMatrix(
            self._new_scaled_matrix, product, self._scaled_row_sums, scaling.symmetric
        )
        self._planned = self._scope.own(PlannedKSP(self.comm, scaled, options, plan))

    @property
    def direct(self) -> bool:
        """Whether K is solved by a factorization."""
        return self._planned.ksp.direct

    def solver_megabytes(self) -> float:
        """Return about the memory of the factors, or of multigrid, on each rank."""
        return self._planned.ksp.megabytes()

    def solve(self, load: Array, transpose: bool = False, checked: bool = True) -> Array:
        """Return K⁻¹ load, or K⁻ᵀ load. The load's fixed entries count as zero."""
        if checked or not self.direct:
            poll(self.comm)
        left, right = self._sides_of(transpose)
        b = left * load
        b[self._fixed] = 0.0
        x = self._planned.solve(b, transpose, checked)
        x *= right
        x[self._fixed] = 0.0
        return x

    def expect(self, solves: float) -> None:
        """Take note that about so many solves are to come, for which another solver may pay."""
        self._planned.expected_solves = solves

    def plus(self, addend: PETSc.Mat) -> "Solver":
        """Return the new operator K + `addend`, with the scaling of K and its present solver.

        The addend gets the sign of K's diagonal.
        """
        with Scope() as scope:
            matrix = combination([(1.0, scope.own(self.unscaled())), (self.scaling.sign, addend)])
        plan = SolverPlan(candidates=(self._planned.general_defaults,))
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
            pc = scope.own(self._planned.ksp.preconditioner())
            if pc.getType() != "gamg":
                matrix = scope.own(self._new_scaled_matrix(transpose=False, for_multigrid=True))
                pc = scope.own(new_pc(matrix, self._options.below("coarse_"), AGGREGATION))
            finest_first = range(pc.getMGLevels() - 1, 0, -1)
            return [self._scope.own(pc.getMGInterpolation(level)) for level in finest_first]

    def _new_scaled_matrix(self, transpose: bool, for_multigrid: bool) -> PETSc.Mat:
        """Return the scaled matrix or its transpose. For multigrid, it knows the rigid motions."""
        if transpose:
            matrix = transposed(self._scaled)
        elif any(map(self._options.mention, _OVERWRITING)):
            matrix = self._scaled.copy()
        else:
            matrix = self.scaled()
        if for_multigrid:
            _, right = self._sides_of(transpose)
            set_near_null_space(matrix, [motion / right for motion in self._rigid_motions])
        return matrix

    @cached_property
    def _rigid_motions(self) -> list[Array]:
        return rigid_motions(self.layout)

    def _scaled_row_sums(self, transpose: bool) -> Array:
        """Return the absolute row sums of the scaled K or Kᵀ, with its fixed columns too."""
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
