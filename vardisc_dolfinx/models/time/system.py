"""The optimizer's model for all intervals at once, with the exact discrete adjoint."""

from collections.abc import Iterator

import numpy as np

from ...arrays import Array
from ...linalg.operator import TermSizes
from ...optimize.precondition.hierarchy import Hierarchy
from ..objective import Objective
from .hessian import TimeHessian
from .operator import SpaceTimeOperator
from .stages import Stages


class TimeStepping:
    """The quadratic model for the state minus `offset`. A solve is a sweep through time.

    A vector holds the intervals one after another, and in each its stages.
    """

    def __init__(self, stages: Stages, objective: Objective, final: Objective | None) -> None:
        self._stages, self._objective, self._final = stages, objective, final
        self.equation, self.time_grid, self._scheme = (
            stages.equation,
            stages.time_grid,
            stages.time_grid.scheme,
        )
        self.assembler = assembler = self.equation.assembler
        self.comm, self.solves = assembler.comm, 0
        self._steps = stages.steps
        self._sweeps = SpaceTimeOperator(self._steps, self._scheme)
        self.adjoint: Array | None = None  # That of the Hessian, where it has one.
        self._start = assembler.compile(stages.evolution.size_of_start(), "initial_state")

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of intervals, of stages in each, and of a state's owned entries."""
        return len(self.time_grid.steps), self._scheme.count, self.assembler.layout.owned_size

    @property
    def convex(self) -> bool:
        """Whether M is known to be positive semidefinite."""
        return self.hessian.convex

    def read_boundary(self) -> Array:
        """Read the initial state, and return the boundary values at all stages."""
        self.solves, self._stages.controls, values = 0, None, np.empty(self.shape)
        self._stages.trim()
        self.time_grid.set(self.time_grid.times[0])
        self._stages.evolution.read()
        self._start.scalar()
        for index, t in np.ndenumerate(self.time_grid.stages):
            self.time_grid.set(t)
            values[index] = self.assembler.boundary_values()
        return values.ravel()

    def update(self, guess: Array | None = None) -> None:
        """Read the user's data anew."""
        self.offset = self.read_boundary()
        self.expand()
        self.hessian = TimeHessian(
            self.visits(self.offset), self._objective, self._final, self._stages
        )

    def stand_at(self, state: Array, adjoint: Array) -> None:
        """Read the initial state and set the point, without any matrix."""
        self.read_boundary()
        self.offset, self.adjoint = state, adjoint if self.equation.bilinear else None

    def _end(self, y: Array, n: int) -> Array | float:
        """The state at the end of interval n."""
        if n < 0:
            return 0.0
        return y[n, 0] if self._scheme.count == 1 else self._scheme.last @ y[n]

    def visits(
        self, state: Array, adjoint: Array | None = None
    ) -> Iterator[tuple[int, int, float]]:
        """Each interval, stage and weight, while the forms are set to it.

        Afterwards they hold the final state and time.
        """
        y, p = state.reshape(self.shape), None if adjoint is None else adjoint.reshape(self.shape)
        for n in range(len(y)):
            for i, weight in self._stages.at(
                n, y[n], self._end(y, n - 1), None if p is None else p[n]
            ):
                yield n, i, weight
        if self._final is not None:
            self.time_grid.set(self.time_grid.times[-1])
            self.equation.put(self._scheme.last @ y[-1])

    def expand(self) -> None:
        """Get the operators, the sources and the slopes at `offset`."""
        y, self._sources, slopes = (
            self.offset.reshape(self.shape),
            np.empty(self.shape),
            np.empty(self.shape),
        )
        for n in range(len(y)):
            self._stages.assemble(n, y[n], self._end(y, n - 1))
        for n, i, weight in self.visits(self.offset):
            self._sources[n, i] = -weight * self.equation.uncontrolled.vector()
            slopes[n, i] = weight * self._objective.gradient()
        if self._final is not None:
            slopes[-1] += np.outer(self._scheme.last, self._final.gradient())
        self.slope = slopes.ravel()

    def zeros(self) -> Array:
        """A new state or adjoint."""
        return np.zeros(self.shape).ravel()

    def solve(self, load: Array) -> Array:
        """March forwards."""
        self.solves += 1
        return self._sweeps.solve(load)

    def solve_adjoint(self, load: Array) -> Array:
        """March backwards."""
        self.solves += 1
        return self._sweeps.solve(load, transpose=True)

    def state_residual(self, state: Array, load: Array) -> Array:
        """load + f - K y."""
        return self._sweeps.subtract(state, load + self._sources.ravel())

    def adjoint_residual(self, adjoint: Array, state: Array) -> Array:
        """M y + g - Kᵀp."""
        result = self.hessian(state)
        result += self.slope
        return self._sweeps.subtract(adjoint, result, transpose=True)

    def hierarchy(self, diagonal: Array | None = None) -> Hierarchy:
        """New coarse levels, the same at all times, for M plus a diagonal."""
        return Hierarchy(self._sweeps, self.hessian.assembled, diagonal)

    def load_of(self, controls: Array) -> Array:
        """B u for controls with these coefficients."""
        self._stages.controls = controls
        load = np.concatenate(
            [w * self.equation.action.vector() for _, _, w in self.visits(self.offset)]
        )
        self._stages.controls = None
        return load

    def assembled_residuals(
        self, state: Array, adjoint: Array, controls: Array
    ) -> tuple[Array, Array]:
        """The defects of both equations, assembled from the forms."""
        equation, scheme, p = self.equation, self._scheme, adjoint.reshape(self.shape)
        first, second = np.zeros((2, *self.shape))
        held, self._stages.controls = self._stages.controls, controls
        for n, i, weight in self.visits(state + self.offset):
            first[n, i] = weight * (equation.action.vector() - equation.uncontrolled.vector())
            slope = self._objective.gradient() - equation.operator_times(p[n, i], transpose=True)
            stored = equation.stored.vector()
            second[n, i] += weight * slope
            second[n] -= np.outer(scheme.matrix[i], stored)
            second[n - 1] += np.outer(scheme.first[i] * scheme.last, stored) if n else 0.0
        if self._final is not None:
            second[-1] += np.outer(scheme.last, self._final.gradient())
        self._stages.controls = held
        first *= self.assembler.free
        second *= self.assembler.free
        return first.ravel(), second.ravel()

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """The sizes of the terms in both equations, for vectors of at most these entries."""
        scaling, unknowns = self._steps[0].operator.scaling, self._stages.unknowns

        def largest(x: Array) -> Array:
            return np.tile(x.reshape(self.shape).max(axis=(0, 1)), self._scheme.count)

        y = scaling.magnitudes(largest(state + np.abs(self.offset)))
        p = scaling.magnitudes(largest(adjoint), adjoint=True)
        spread = [unknowns.layout.spread(x) * unknowns.free for x in (y, p)]
        first, second = np.abs(self._sources), np.abs(self.slope).reshape(self.shape)
        second += self.hessian.sizes(unknowns.layout.spread(y)[: self.shape[2]])
        for n, step in enumerate(self._steps):
            first[n] += step.operator.scaling.sizes(y).reshape(self.shape[1:])
            second[n] += step.operator.scaling.sizes(p, transpose=True).reshape(self.shape[1:])
        y, p = (np.tile(x, len(first)) for x in spread)
        return TermSizes(y, p, first.ravel(), second.ravel())

    def l2_norm_squared(self, x: Array) -> float:
        """‖x‖² in L², over space and time."""
        rows = np.split(x, self.time_grid.weights.size)
        return float(
            self.time_grid.weights.ravel() @ [self.assembler.l2_norm_squared(r) for r in rows]
        )

    def cost(self, state: Array) -> float:
        """The cost of the state `offset + state`."""
        value = sum(
            weight * self._objective.value() for _, _, weight in self.visits(state + self.offset)
        )
        return float(value + (0.0 if self._final is None else self._final.value()))
