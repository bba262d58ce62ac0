"""The forms at one stage of one interval, and the equation of a whole interval."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ...arrays import Array
from ...errors import InputError
from ...forms.compiled import CompiledForm
from ...forms.equation import Equation
from ...forms.evolution import Evolution
from ...linalg.elimination import state_operator
from ...linalg.matrices import combination, diagonal, joined
from ...linalg.options import Options
from ...linalg.pool import MAX_EXTERNAL
from ...linalg.state_operator import StateOperator
from ...modeling.time_grid import TimeGrid
from ...parallel import anywhere


@dataclass(frozen=True, eq=False)
class IntervalMatrices:
    """The matrices of an interval: that of all its stages, and each stage's capacity.

    The `key` names the data that they were assembled from.
    """

    operator: StateOperator
    capacities: list[PETSc.Mat]
    key: tuple[object, ...] = ()


class Stages:
    """Sets the forms to a stage, and makes the matrices of intervals. Equal ones are shared.

    Attributes:
        unknowns: Those of an interval.
        controls: The coefficients of all controls at all times, if the forms are to hold them.
        steps: The matrices of each interval, as `assemble` has left them.
    """

    def __init__(
        self,
        equation: Equation,
        evolution: Evolution,
        stationary: Sequence[bool],
        time_grid: TimeGrid,
        options: Options,
    ) -> None:
        self.equation, self.evolution, self.time_grid, self.options = (
            equation,
            evolution,
            time_grid,
            options,
        )
        self.unknowns = equation.assembler.unknowns.repeated(time_grid.scheme.count)
        self.controls: Array | None = None
        self._stationary, self._comm = stationary, equation.assembler.comm
        self.steps: list[IntervalMatrices] = []
        self._distinct: dict[tuple[object, ...], IntervalMatrices] = {}
        self._uses: Counter[tuple[object, ...]] = Counter()
        self._matrices: dict[CompiledForm, tuple[PETSc.Mat | None, bytes]] = {}

    def at(
        self, n: int, y: Array, before: Array | float, p: Array | None = None
    ) -> Iterator[tuple[int, float]]:
        """Each stage of interval n with its weight, while the forms are set to it.

        The state `y` and the adjoint `p` have a row for each stage. `before` is y⁻.
        """
        time_grid, equation = self.time_grid, self.equation
        for i, jump in enumerate(time_grid.scheme.jumps(y, before)):
            weight = float(time_grid.weights[n, i])
            time_grid.set(time_grid.stages[n, i])
            if not time_grid.constant:
                self.evolution.capacity.read()
            self.evolution.initial_jump_weight.value = (
                0.0 if n else time_grid.scheme.first[i] / weight
            )
            equation.put(y[i], None if p is None else p[i])
            equation.put_rate(jump / weight)
            if self.controls is not None:
                self._put_controls(self.controls, n * len(y) + i)
            yield i, weight

    def _put_controls(self, controls: Array, stage: int) -> None:
        start = 0
        for array, constant in zip(self.equation.control_arrays, self._stationary, strict=True):
            first = start + (0 if constant else stage * array.size)
            array[:] = controls[first : first + array.size]
            start += array.size * (1 if constant else self.time_grid.stages.size)

    def _matrix(self, form: CompiledForm) -> tuple[PETSc.Mat | None, bytes]:
        if form not in self._matrices or form.stale():
            self._matrices.pop(form, None)
            matrix = form.matrix()
            if form is self.equation.capacity:
                entries = np.zeros(0) if matrix is None else diagonal(matrix)
                if anywhere(self._comm, (entries < 0).any()) or not anywhere(
                    self._comm, entries.any()
                ):
                    raise InputError(
                        "`capacity` is negative somewhere, or zero everywhere: make it positive."
                    )
            self._matrices[form] = matrix, form.version()
        return self._matrices[form]

    def assemble(self, n: int, y: Array, before: Array | float) -> None:
        """Make `steps[n]` the matrices of interval n at this state."""
        forms, A = (self.equation.capacity, self.equation.operator), self.time_grid.scheme.matrix
        stages = [
            (w, self._matrix(forms[0]), self._matrix(forms[1])) for _, w in self.at(n, y, before)
        ]
        key = tuple((w, C[1], K[1]) for w, C, K in stages)
        if key not in self._distinct:
            blocks = [
                [
                    combination([(a, C[0]), (w, K[0] if i == j else None)])
                    for j, a in enumerate(A[i])
                ]
                for i, (w, C, K) in enumerate(stages)
            ]
            matrix = blocks[0][0] if len(blocks) == 1 else joined(blocks, self._comm)
            many = len(self._distinct) >= MAX_EXTERNAL // 8  # An interval has up to six solvers.
            operator = state_operator(matrix, self.unknowns, self.options, many)
            self._distinct[key] = IntervalMatrices(operator, [C[0] for _, C, _ in stages], key)
        self._uses[key] += 1
        old, self.steps[n : n + 1] = self.steps[n : n + 1], [self._distinct[key]]
        self._release(old)

    def trim(self) -> None:
        """Free the matrices of intervals that the clock no longer has."""
        count = len(self.time_grid.steps)
        old, self.steps[count:] = self.steps[count:], []
        self._release(old)

    def _release(self, steps: list[IntervalMatrices]) -> None:
        """Free those of these steps that no other interval shares."""
        for step in steps:
            self._uses[step.key] -= 1
            if not self._uses[step.key]:
                del self._uses[step.key], self._distinct[step.key]
                step.operator.destroy()
                PETSc.garbage_cleanup(self._comm)


class Interval:
    """The equation of one interval for Newton's method; a `StateEquation`."""

    def __init__(self, stages: Stages, n: int, before: Array | float) -> None:
        self._stages, self._n, self._before = stages, n, before
        self.unknowns, self.options = stages.unknowns, stages.options
        self._shape = stages.time_grid.scheme.count, stages.equation.assembler.layout.owned_size

    def residual_at(self, state: Array, lift: Array | None = None) -> Array:
        """The residuals of all stages, plus their derivative times `lift`."""
        equation, stages = (
            self._stages.equation,
            self._stages.at(self._n, state.reshape(self._shape), self._before),
        )
        rows = [w * (equation.uncontrolled.vector() - equation.action.vector()) for _, w in stages]
        return np.concatenate(rows) + (0.0 if lift is None else self.solver_at(state).apply(lift))

    def solver_at(self, state: Array | None) -> StateOperator:
        """The derivative at this state; for `None`, at the state where it was last factored."""
        if state is not None:
            self._stages.assemble(self._n, state.reshape(self._shape), self._before)
        return self._stages.steps[self._n].operator

    def solve(self, load: Array) -> Array:
        """A solve with that operator."""
        return self._stages.steps[self._n].operator.solve(load)
