"""dG(0) in time: C (y_n - y_{n-1}) + τ_n (K y_n - f_n) = load_n, with its exact adjoint."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..matrices import combination, multiply
from .capacity import Capacity
from .clock import Clock
from .elimination import state_operator
from .equation import Equation
from .hessian import Hessian
from .objective import Objective
from .operator import StateOperator
from .options import Options
from .scaling import TermScales


@dataclass(frozen=True)
class _Interval:
    """The matrices of one time step. Steps with equal data share them."""

    step: float
    capacity: PETSc.Mat
    solver: StateOperator
    hessian: Hessian


class TimeStepping:
    """The optimizer's `Model` for all steps at once. Vectors hold the steps one after another.

    A solve is a sweep through time. States are counted from their boundary values, `offsets`.
    """

    convex = True
    hierarchy = None

    def __init__(
        self,
        equation: Equation,
        objective: Objective,
        final: Objective | None,
        capacity: Capacity,
        clock: Clock,
        options: Options,
    ) -> None:
        self._equation, self._objective, self._final = equation, objective, final
        self._capacity, self._clock, self._options = capacity, clock, options
        self.assembler = assembler = equation.assembler
        self.comm, self.solves = assembler.comm, 0
        self._shape = len(clock.steps), assembler.layout.owned_size
        self._solvers: dict[tuple[bytes, bytes, float], StateOperator] = {}

    def update(self) -> None:
        """Read the data of all steps."""
        self.solves, equation, clock = 0, self._equation, self._clock
        self.offsets, self._sources, self._slopes = (np.empty(self._shape) for _ in range(3))
        self._intervals, known, self._solvers = [], self._solvers, {}
        clock.start()
        for n, (t, step) in enumerate(zip(clock.midpoints, clock.steps, strict=True)):
            clock.set(t)
            self.offsets[n] = self.assembler.boundary_values()
            equation.put(self.offsets[n])
            if not n or self._capacity.form.stale():
                capacity = self._capacity.matrix()
                capacity_version = self._capacity.form.version()
            if not n or equation.operator.stale():
                operator = equation.operator.matrix()
                operator_version = equation.operator.version()
            if not n or self._objective.stale():
                hessian = Hessian(self._objective.hessian(), self.assembler)
            key = capacity_version, operator_version, step
            if key in known:
                self._solvers[key] = known.pop(key)
            elif key not in self._solvers:
                self._solvers[key] = state_operator(
                    combination([(1.0, capacity), (step, operator)]), self.assembler, self._options
                )
            self._intervals.append(_Interval(step, capacity, self._solvers[key], hessian))
            before = (
                multiply(capacity, self.offsets[n - 1]) if n else self._capacity.initial.vector()
            )
            self._sources[n] = (
                before - multiply(capacity, self.offsets[n]) - step * equation.uncontrolled.vector()
            )
            self._slopes[n] = step * self._objective.gradient()
        for unused in known.values():
            unused.destroy()
        self._final_hessian = Hessian(None, self.assembler)
        if self._final is not None:
            clock.set(clock.times[-1])
            self._slopes[-1] += self._final.gradient()
            self._final_hessian = Hessian(self._final.hessian(), self.assembler)

    def zeros(self) -> Array:
        """A new state or adjoint."""
        return np.zeros(self._shape).ravel()

    def solve(self, load: Array) -> Array:
        """March forwards."""
        self.solves += 1
        x = load.reshape(self._shape).copy()
        for n, interval in enumerate(self._intervals):
            x[n] = interval.solver.solve(x[n] + self._inflow(x, n))
        return x.ravel()

    def solve_adjoint(self, load: Array) -> Array:
        """March backwards."""
        self.solves += 1
        x = load.reshape(self._shape).copy()
        for n, interval in reversed(list(enumerate(self._intervals))):
            x[n] = interval.solver.solve(x[n] + self._backflow(x, n), transpose=True)
        return x.ravel()

    def _inflow(self, y: Array, n: int) -> Array | float:
        return multiply(self._intervals[n].capacity, y[n - 1]) if n else 0.0

    def _backflow(self, p: Array, n: int) -> Array | float:
        last = n + 1 == len(p)
        return 0.0 if last else multiply(self._intervals[n + 1].capacity, p[n + 1], transpose=True)

    def hessian(self, state: Array) -> Array:
        """M y."""
        y, result = state.reshape(self._shape), np.empty(self._shape)
        for n, interval in enumerate(self._intervals):
            result[n] = interval.step * interval.hessian(y[n])
        result[-1] += self._final_hessian(y[-1])
        return result.ravel()

    def state_defect(self, state: Array, load: Array) -> Array:
        """load + f - K y."""
        y, result = state.reshape(self._shape), load.reshape(self._shape) + self._sources
        for n, interval in enumerate(self._intervals):
            result[n] += self._inflow(y, n) - interval.solver.apply(y[n])
        return result.ravel()

    def adjoint_defect(self, adjoint: Array, state: Array) -> Array:
        """M y + g - Kᵀp."""
        p, result = adjoint.reshape(self._shape), self.hessian(state).reshape(self._shape)
        result += self._slopes
        for n, interval in enumerate(self._intervals):
            result[n] += self._backflow(p, n) - interval.solver.apply(p[n], transpose=True)
        return result.ravel()

    def fresh_defects(self, state: Array, adjoint: Array, controls: Array) -> tuple[Array, Array]:
        """The defects of both equations, assembled from the forms."""
        y, p = state.reshape(self._shape) + self.offsets, adjoint.reshape(self._shape)
        equation, capacity, clock = self._equation, self._capacity, self._clock
        first, second = np.zeros(self._shape), np.zeros(self._shape)
        each = np.split(controls, len(y))
        for n, (t, step) in enumerate(zip(clock.midpoints, clock.steps, strict=True)):
            clock.set(t)
            equation.put(y[n])
            equation.put_controls(each[n])
            first[n] = step * equation.action.vector()
            first[n] -= step * equation.uncontrolled.vector() + capacity.times(
                y[n] - (n and y[n - 1])
            )
            first[n] += 0.0 if n else capacity.initial.vector()
            stored = capacity.times(p[n], transpose=True)
            second[n] += (
                step * (self._objective.gradient() - equation.operator_times(p[n], True)) - stored
            )
            second[n - 1] += stored if n else 0.0
        if self._final is not None:
            clock.set(clock.times[-1])
            second[-1] += self._final.gradient()
        return (self.assembler.free * first).ravel(), (self.assembler.free * second).ravel()

    def term_sizes(self, state: Array, adjoint: Array) -> TermScales:
        """The sizes of the terms in both equations, for vectors of at most these entries."""
        scaling, layout = self._intervals[0].solver.scaling, self.assembler.layout
        y = scaling.magnitudes((state.reshape(self._shape) + np.abs(self.offsets)).max(axis=0))
        p = scaling.magnitudes(adjoint.reshape(self._shape).max(axis=0), adjoint=True)
        first, second = np.abs(self._sources), np.abs(self._slopes)
        for n, interval in enumerate(self._intervals):
            sizes = interval.solver.scaling.sizes
            first[n] += sizes(y)
            second[n] += sizes(p, transpose=True) + interval.step * interval.hessian.sizes(y)
        second[-1] += self._final_hessian.sizes(y)
        unknowns = (np.tile(layout.spread(x) * self.assembler.free, len(first)) for x in (y, p))
        return TermScales(next(unknowns), next(unknowns), first.ravel(), second.ravel())

    def l2_norm_squared(self, x: Array) -> float:
        """‖x‖² in L², over space and time."""
        return float(
            self._clock.steps
            @ [self.assembler.l2_norm_squared(row) for row in x.reshape(self._shape)]
        )

    def cost(self, states: Array) -> float:
        """The cost of these whole states, one row for each interval."""
        value = 0.0
        for t, step, state in zip(self._clock.midpoints, self._clock.steps, states, strict=True):
            self._clock.set(t)
            self._equation.put(state)
            value += step * self._objective.value()
        if self._final is not None:
            self._clock.set(self._clock.times[-1])
            value += self._final.value()
        return float(value)
