"""The matrices and the nonlinear equation of each time interval, with all its stages together."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from petsc4py import PETSc

from ...arrays import Array
from ...errors import InputError
from ...forms.compiled import CompiledForm
from ...linalg.elimination import state_operator
from ...linalg.matrices import block_matrix, combination, diagonal
from ...linalg.options import Options
from ...linalg.pool import MAX_EXTERNAL
from ...linalg.state_operator import StateOperator
from ...parallel import anywhere
from .stages import Stages

# For each stage: its weight, and the versions of the data of its capacity and of its operator.
_Key: TypeAlias = tuple[tuple[float, bytes, bytes], ...]
# An interval has up to six solvers, so beyond this many the pool may not keep all factors.
_MANY_INTERVALS = MAX_EXTERNAL // 8


@dataclass(frozen=True, eq=False)
class IntervalMatrices:
    """The matrices of an interval.

    Attributes:
        operator: The derivative of its equations by its own stages, ready to solve.
        capacities: Each stage's mass matrix with the capacity, which brings in the state y⁻.
    """

    operator: StateOperator
    capacities: list[PETSc.Mat]


class _Assembled(NamedTuple):
    """The matrix of a form, where `None` is zero, and the version of the data that it is for."""

    matrix: PETSc.Mat | None
    version: bytes


class Intervals:
    """Assembles the matrices of the intervals. Those with equal data share them, and their factors.

    Attributes:
        unknowns: The entries of one interval.
        matrices: Those of each interval, as `assemble` has left them.
    """

    def __init__(self, stages: Stages, options: Options) -> None:
        self.stages = stages
        self.options = options
        self.unknowns = stages.equation.assembler.unknowns.repeated(stages.time_grid.scheme.count)
        self.matrices: list[IntervalMatrices] = []
        self._comm = stages.equation.assembler.comm
        self._keys: list[_Key] = []
        self._distinct: dict[_Key, IntervalMatrices] = {}
        self._uses: Counter[_Key] = Counter()
        self._last: dict[CompiledForm, _Assembled] = {}

    def assemble(self, n: int, y: Array, before: Array | float) -> None:
        """Make `matrices[n]` those of this state, which is as `Stages.visit` takes it.

        The list grows by one if n is its length.
        """
        equation = self.stages.equation
        at_stages = [
            (weight, self._assembled(equation.capacity), self._assembled(equation.operator))
            for _, weight in self.stages.visit(n, y, before)
        ]
        key = tuple((weight, C.version, K.version) for weight, C, K in at_stages)
        if key not in self._distinct:
            self._distinct[key] = self._combined(at_stages)
        self._uses[key] += 1
        replaced = self._keys[n : n + 1]
        self._keys[n : n + 1] = [key]
        self.matrices[n : n + 1] = [self._distinct[key]]
        self._release(replaced)

    def trim(self) -> None:
        """Free the matrices of intervals that the time grid no longer has."""
        count = len(self.stages.time_grid.step_lengths)
        removed = self._keys[count:]
        del self._keys[count:], self.matrices[count:]
        self._release(removed)

    def _assembled(self, form: CompiledForm) -> _Assembled:
        """Return the form's matrix at the present stage: the last one, if the data is the same."""
        if form not in self._last or form.stale():
            self._last.pop(form, None)
            matrix = form.matrix()
            if form is self.stages.equation.capacity:
                self._check_capacity(matrix)
            self._last[form] = _Assembled(matrix, form.version())
        return self._last[form]

    def _check_capacity(self, matrix: PETSc.Mat | None) -> None:
        entries = np.zeros(0) if matrix is None else diagonal(matrix)
        if anywhere(self._comm, (entries < 0).any()) or not anywhere(self._comm, entries.any()):
            raise InputError(
                "`capacity` is negative somewhere, or zero everywhere: make it positive."
            )

    def _combined(self, at_stages: list[tuple[float, _Assembled, _Assembled]]) -> IntervalMatrices:
        """Return the operator with the blocks A_ij C_i + δ_ij weight_i K_i, and each C_i."""
        A = self.stages.time_grid.scheme.matrix
        blocks = [
            [
                combination([(a, C.matrix), (weight, K.matrix if i == j else None)])
                for j, a in enumerate(A[i])
            ]
            for i, (weight, C, K) in enumerate(at_stages)
        ]
        matrix = blocks[0][0] if len(blocks) == 1 else block_matrix(blocks, self._comm)
        one_of_many = len(self._distinct) >= _MANY_INTERVALS
        operator = state_operator(matrix, self.unknowns, self.options, one_of_many)
        return IntervalMatrices(operator, [C.matrix for _, C, _ in at_stages])

    def _release(self, keys: list[_Key]) -> None:
        """Count one use less of these matrices, and free those that no interval has any more."""
        for key in keys:
            self._uses[key] -= 1
            if not self._uses[key]:
                del self._uses[key]
                self._distinct.pop(key).operator.destroy()
                PETSc.garbage_cleanup(self._comm)  # The capacities, unless they are shared.


class IntervalEquation:
    """The `StateEquation` of interval n, which starts from the state `before`."""

    def __init__(self, intervals: Intervals, n: int, before: Array | float) -> None:
        self.unknowns = intervals.unknowns
        self.options = intervals.options
        self._intervals = intervals
        self._n = n
        self._before = before
        stages = intervals.stages
        self.linear = stages.equation.nonlinear_part.empty()
        self._shape = stages.time_grid.scheme.count, stages.equation.assembler.layout.owned_size

    def residual_at(self, state: Array, lift: Array | None = None) -> Array:
        """Return the residuals of all stages, plus their derivative times `lift`."""
        stages = self._intervals.stages
        uncontrolled, action = stages.equation.uncontrolled, stages.equation.action
        visits = stages.visit(self._n, state.reshape(self._shape), self._before)
        residual = np.concatenate(
            [w * (uncontrolled.vector() - action.vector()) for _, w in visits]
        )
        return residual if lift is None else residual + self.solver_at(state).apply(lift)

    def solver_at(self, state: Array | None) -> StateOperator:
        """Return the derivative at this state; for `None`, where it was last assembled."""
        if state is not None:
            self._intervals.assemble(self._n, state.reshape(self._shape), self._before)
        return self._intervals.matrices[self._n].operator

    def solve(self, load: Array) -> Array:
        """Return the solution for that operator."""
        return self.solver_at(None).solve(load)
