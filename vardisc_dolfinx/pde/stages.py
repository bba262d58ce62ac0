"""The forms at one stage of one interval, and the equation of a whole interval."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import InputError
from ..matrices import combination, diagonal, joined
from ..parallel import anywhere
from .clock import Clock
from .compiled import Compiled
from .elimination import state_operator
from .equation import Equation
from .evolution import Evolution
from .operator import StateOperator
from .options import Options


@dataclass(frozen=True, eq=False)
class Step:
    """The matrices of an interval: that of all its stages, and each stage's capacity."""

    operator: StateOperator
    capacities: list[PETSc.Mat]


class Stages:
    """Sets the forms to a stage, and makes the matrices of intervals. Equal ones are shared.

    Attributes:
        unknowns: Those of an interval.
        controls: The coefficients of all controls at all times, if the forms are to hold them.
    """

    def __init__(
        self,
        equation: Equation,
        evolution: Evolution,
        stationary: Sequence[bool],
        clock: Clock,
        options: Options,
    ) -> None:
        self.equation, self.evolution, self.clock, self.options = (
            equation,
            evolution,
            clock,
            options,
        )
        self.unknowns = equation.assembler.unknowns.repeated(clock.scheme.count)
        self.controls: Array | None = None
        self._stationary, self._comm = stationary, equation.assembler.comm
        self._steps: dict[tuple[object, ...], Step] = {}
        self._matrices: dict[Compiled, tuple[PETSc.Mat | None, bytes]] = {}

    def at(
        self, n: int, y: Array, before: Array | float, p: Array | None = None
    ) -> Iterator[tuple[int, float]]:
        """Each stage of interval n with its weight, while the forms are set to it.

        The state `y` and the adjoint `p` have a row for each stage. `before` is y⁻.
        """
        clock, equation = self.clock, self.equation
        for i, jump in enumerate(clock.scheme.jumps(y, before)):
            weight = float(clock.weights[n, i])
            clock.set(clock.stages[n, i])
            self.evolution.kick.value = 0.0 if n else clock.scheme.first[i] / weight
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
            start += array.size * (1 if constant else self.clock.stages.size)

    def _matrix(self, form: Compiled) -> tuple[PETSc.Mat | None, bytes]:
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

    def step(self, n: int, y: Array, before: Array | float) -> Step:
        """The matrices of interval n at this state."""
        forms, A = (self.equation.capacity, self.equation.operator), self.clock.scheme.matrix
        stages = [
            (w, self._matrix(forms[0]), self._matrix(forms[1])) for _, w in self.at(n, y, before)
        ]
        key = tuple((w, C[1], K[1]) for w, C, K in stages)
        if key not in self._steps:
            blocks = [
                [
                    combination([(a, C[0]), (w, K[0] if i == j else None)])
                    for j, a in enumerate(A[i])
                ]
                for i, (w, C, K) in enumerate(stages)
            ]
            matrix = blocks[0][0] if len(blocks) == 1 else joined(blocks, self._comm)
            operator = state_operator(matrix, self.unknowns, self.options)
            self._steps[key] = Step(operator, [C[0] for _, C, _ in stages])
        return self._steps[key]

    def keep(self, steps: Sequence[Step]) -> None:
        """Free the factors of all other steps."""
        used = set(map(id, steps))
        for key in [key for key, step in self._steps.items() if id(step) not in used]:
            self._steps.pop(key).operator.destroy()
        PETSc.garbage_cleanup(self._comm)


class Interval:
    """The equation of one interval for Newton's method; a `StateEquation`. It updates `steps`."""

    def __init__(self, stages: Stages, steps: list[Step], n: int, before: Array | float) -> None:
        self._stages, self._steps, self._n, self._before = stages, steps, n, before
        self.unknowns, self.options = stages.unknowns, stages.options
        self._shape = stages.clock.scheme.count, stages.equation.assembler.layout.owned_size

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
            step = self._stages.step(self._n, state.reshape(self._shape), self._before)
            self._steps[self._n : self._n + 1] = [step]
            self._stages.keep(self._steps)
        return self._steps[self._n].operator

    def solve(self, load: Array) -> Array:
        """A solve with that operator."""
        return self._steps[self._n].operator.solve(load)
