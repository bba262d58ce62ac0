"""The derivatives of the Lagrangian by discretized controls, as DOLFINx assembles them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.corealg.traversal import unique_pre_traversal

from ..arrays import Array, Indices
from ..forms.assembly import Assembler
from ..forms.blocks import added, derivative
from ..forms.compiled import CompiledForm
from ..linalg.budget import Budgeted
from ..linalg.matrices import megabytes, multiply, multiply_rows
from .objective import Objective
from .system import System
from .time.runs import runs

#: A matrix of one stage, which may be assembled again when it is needed. `None` stands for zero.
StageMatrix: TypeAlias = Budgeted[PETSc.Mat] | None


class StageMatrices(NamedTuple):
    """The second derivatives at one time, without its weight. `None` stands for zero.

    Attributes:
        load: B = -F_u.
        cross: L_yu.
        rate_cross: The derivative of L by the rates and the controls, which a `capacity` may hold.
        second: L_uu.
        smoothing: J_uu, if it holds a derivative or a jump of a control.
    """

    load: StageMatrix
    cross: StageMatrix
    rate_cross: StageMatrix
    second: StageMatrix
    smoothing: StageMatrix


class ControlForms:
    """The derivatives of L = J - F(y, u; p) by the controls, or those of a `final` cost."""

    def __init__(
        self, objective: Objective, system: System, of_controls: Assembler, final: bool = False
    ) -> None:
        """`of_controls` compiles forms whose test function is in the controls' spaces."""
        equation, statement = system.equation, system.discretization.statement
        controls = [f for f in equation.stand_ins if isinstance(f, fem.Function)]
        minus_F = ufl.Form([]) if final else -equation.state_terms
        lagrangian = added([objective.form, equation.at_adjoint(minus_F)])
        gradient = derivative(lagrangian, controls)
        of_cost = derivative(derivative(objective.form, controls), controls)

        def mixed(form: ufl.Form) -> CompiledForm:
            by_controls = derivative(form, controls)
            return system.assembler.compile(by_controls, "F", columns=of_controls.layout)

        self._gradient = of_controls.compile(gradient, "F")
        self._forms = (
            mixed(minus_F),
            mixed(derivative(lagrangian, equation.states)),
            mixed(derivative(lagrangian, statement.rates)),
            of_controls.compile(derivative(gradient, controls), "F"),
            of_controls.compile(of_cost if _smooths(of_cost) else ufl.Form([]), objective.name),
        )
        self._system = system
        self._last: list[StageMatrix] = [None] * len(self._forms)

    def gradient(self) -> Array:
        """Return L_u at the point that the forms are set to."""
        return self._gradient.vector()

    def matrices(self) -> StageMatrices:
        """Return the matrices there. One whose data has not changed is the last one again."""
        return self._matrices(lambda form: Budgeted(form.matrix()))

    def of_stages(self, state: Array, adjoint: Array) -> Iterator[tuple[Array, StageMatrices]]:
        """Yield the weighted `gradient` and the `matrices` of each stage, within a budget."""
        system, budget = self._system, self._system.new_budget()

        def budgeted(stage: int, form: CompiledForm) -> Budgeted[PETSc.Mat]:
            matrix, remake = form.matrix(), system.repeated(form.matrix, state, adjoint, stage)
            return Budgeted.if_room(matrix, budget, megabytes(matrix) if stage else 0.0, remake)

        if len(system.weights) > 1:  # To make a matrix again changes what `stale` refers to.
            self._last = [None] * len(self._forms)
        for stage, weight in enumerate(system.visit_stages(state, adjoint)):
            yield weight * self.gradient(), self._matrices(partial(budgeted, stage))

    def _matrices(self, new: Callable[[CompiledForm], StageMatrix]) -> StageMatrices:
        for k, form in enumerate(self._forms):
            if not form.empty and (self._last[k] is None or form.stale()):
                self._last[k] = new(form)
        return StageMatrices(*self._last)


def _smooths(form: ufl.Form) -> bool:
    """Return whether a bilinear form holds a derivative of its arguments, or their jumps."""
    for integral in form.integrals():
        for node in unique_pre_traversal(integral.integrand()):
            is_gradient = isinstance(node, ufl.classes.Grad)
            if is_gradient and isinstance(node.ufl_operands[0], ufl.Argument):
                return True
        if integral.integral_type() == "interior_facet":
            return True
    return False


@dataclass(eq=False)
class ControlDerivatives:
    """The optimizer's `Derivatives`, from the matrices of all stages.

    Attributes:
        places: For each stage, the entries of x that it sees. A stationary control has the same.
        stages: The matrices of each stage.
        final: Those of the final cost, which sees the entries of the last stage.
        own_hessian: That of the controls' own cost, as the mass matrix and each entry's alpha.
    """

    system: System
    places: Indices
    own_hessian: tuple[PETSc.Mat, Array]
    gradient: Array
    stages: list[StageMatrices] = field(default_factory=list)
    final: StageMatrices | None = None
    smoothing: PETSc.Mat | None = None

    def loads(self, dx: Array) -> tuple[Array, Array]:
        """Return B δx and L_yx δx."""
        system, by_stage = self.system, dx[self.places]
        size, weights = system.layout.owned_size, system.weights[:, None]
        load = weights * _products([m.load for m in self.stages], by_stage, size)
        cross = (weights * _products([m.cross for m in self.stages], by_stage, size)).ravel()
        grid = system.time_grid
        if grid is not None:
            cross_by_interval = cross.reshape(*grid.weights.shape, size)
            if self.stages[0].rate_cross is not None:
                of_rates = _products([m.rate_cross for m in self.stages], by_stage, size)
                cross_by_interval += grid.scheme.all_jumps(
                    of_rates.reshape(cross_by_interval.shape), transpose=True
                )
            if self.final is not None and self.final.cross is not None:
                at_end = multiply(self.final.cross.get(), by_stage[-1])
                cross_by_interval[-1] += np.outer(grid.scheme.basis_at_end, at_end)
        return load.ravel(), cross

    def transposed(self, adjoint: Array, state: Array) -> Array:
        """Return Bᵀδp + L_xy δy."""
        system, size = self.system, self.places.shape[1]
        shape = len(self.stages), system.layout.owned_size
        result = _products([m.load for m in self.stages], adjoint.reshape(shape), size, True)
        result += _products([m.cross for m in self.stages], state.reshape(shape), size, True)
        result *= system.weights[:, None]
        grid = system.time_grid
        if grid is not None:
            by_interval = state.reshape(*grid.weights.shape, shape[1])
            if self.stages[0].rate_cross is not None:  # A weight times its rate is a jump.
                jumps = grid.scheme.all_jumps(by_interval).reshape(shape)
                result += _products([m.rate_cross for m in self.stages], jumps, size, True)
            if self.final is not None and self.final.cross is not None:
                at_end = grid.scheme.at_end(by_interval[-1])
                result[-1] += multiply(self.final.cross.get(), at_end, transpose=True)
        return self.gathered(result)

    def second(self, dx: Array) -> Array:
        """Return L_xx δx."""
        by_stage, (mass, alpha) = dx[self.places], self.own_hessian
        result = _products([m.second for m in self.stages], by_stage, self.places.shape[1])
        result *= self.system.weights[:, None]
        if self.final is not None and self.final.second is not None:
            result[-1] += multiply(self.final.second.get(), by_stage[-1])
        return self.gathered(result) + alpha * multiply(mass, dx)

    def gathered(self, by_stage: Array) -> Array:
        """Return the vector like x that has the sum of the stages' values for each entry."""
        sums = np.bincount(self.places.ravel(), by_stage.ravel(), len(self.gradient))
        return sums.astype(np.float64, copy=False)  # An empty rank gets integers.


def _products(
    matrices: Sequence[StageMatrix], rows: Array, size: int, transpose: bool = False
) -> Array:
    """Return each stage's matrix times its row, as rows of this size."""
    result = np.zeros((len(rows), size))
    first = matrices[0]  # A form is zero at all stages, or at none.
    if first is not None:
        for run, matrix in runs(matrices, max(first.get().size) / first.get().comm.size):
            assert matrix is not None
            result[run] = multiply_rows(matrix.get(), rows[run], transpose)
    return result
