"""The `Horizon` of a problem in time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Array
from ..controls.combined import ControlMap, ControlValues
from ..controls.in_time import Timeline, over_time, shared
from ..errors import InputError
from ..models.discretization import Discretization
from ..models.time.system import TimeStepping
from ..results.history import Step
from ..results.solution import BaseSolution, ParabolicSolution
from ..results.trajectory import ControlTrajectory, FunctionSeries, Trajectory


class Transient:
    """A state at each stage of each interval."""

    def __init__(self, model: TimeStepping, discretization: Discretization) -> None:
        self.model, self.discretization = model, discretization
        self._time_grid, self._layout = model.time_grid, discretization.layout

    @property
    def times(self) -> Array:
        """Those at which data is read."""
        return self._time_grid.stages

    @property
    def intervals(self) -> int:
        """Their number."""
        return len(self._time_grid.steps)

    def kind(self) -> tuple[Any, ...]:
        """The times, and the controls that are constant in them."""
        return self._time_grid.stages.tobytes(), *self.discretization.statement.stationary

    def update(self, guess: Array | None) -> None:
        """Read the model's data."""
        self.model.update(guess)

    def stand_at(self, state: Array, adjoint: Array) -> None:
        """Put the model at a point, for `read` and `solution` alone."""
        self.model.stand_at(state, adjoint)

    def boundary_values(self) -> Array:
        """Return the present ones at all stages, and zero at the free entries."""
        return self.model.read_boundary()

    def visits(self, state: Array) -> Iterator[object]:
        """Set the forms to each stage of a whole trajectory."""
        return self.model.visits(state)

    def read(self) -> ControlMap:
        """The controls' map over all times."""
        model, statement, bilinear = (
            self.model,
            self.discretization.statement,
            self.model.equation.bilinear,
        )
        assert statement.evolution is not None
        constant = self._time_grid.constant and not bilinear and not statement.evolution.controls
        each: list[Any] = []
        for _ in model.visits(model.offset, model.adjoint):
            if not each:
                each.append(self.discretization.read().operators)
            elif constant:
                each.append(each[0])
            else:
                each.append(shared(self.discretization.read(each[0]).operators, each[-1]))
        weights, size = self._time_grid.weights.ravel(), self._layout.owned_size
        timeline = Timeline(model.comm, weights, size, 1 + bilinear, self._time_grid.visits)
        pairs = zip(zip(*each, strict=True), statement.stationary, strict=True)
        return ControlMap(model.comm, [over_time(timeline, *pair) for pair in pairs])

    def nearest(self, initial: BaseSolution, name: str) -> Array:
        """The vector nearest to the state or the adjoint of an earlier solution."""
        if not isinstance(initial, ParabolicSolution):
            raise InputError("`initial` is a stationary solution: pass its control instead.")
        assembler, trajectory = self.model.assembler, initial._trajectory
        vector = assembler.nearest if name == "state" else assembler.homogeneous
        values = (
            getattr(trajectory, name).inside(*trajectory.place(t))
            for t in self._time_grid.stages.flat
        )
        return np.concatenate([vector(value) for value in values])

    def load_of(self, controls: Array) -> Array:
        """B u."""
        return self.model.load_of(controls)

    def _course(self, values: ControlValues) -> ControlTrajectory:
        return ControlTrajectory(
            self._layout, self._time_grid.scheme, values.controls.operators, values.adjoint
        )

    def controls(self, values: ControlValues) -> tuple[Any, ...]:
        """For each control, its values on all intervals."""
        return self._course(values).series()

    def _trajectory(self, vector: Array, name: str) -> FunctionSeries:
        shape = self.model.shape
        local = np.empty((*shape[:2], len(self._layout.zeros())))
        for index in np.ndindex(shape[:2]):
            local[index] = self._layout.to_local(vector.reshape(shape)[index])
        return FunctionSeries(self._layout, local, name)

    def solution(
        self, values: ControlValues, state: Array, history: tuple[Step, ...]
    ) -> ParabolicSolution:
        """The solution with these controls and these states."""
        whole = state + self.model.offset
        trajectory = Trajectory(
            self._time_grid.times.copy(),
            self._trajectory(whole, "state"),
            self._trajectory(values.adjoint[: len(state)], "adjoint"),
            self._course(values),
        )
        return ParabolicSolution(
            times=trajectory.times.copy(),
            state=trajectory.state,
            adjoint=trajectory.adjoint,
            controls=trajectory.controls.series(),
            objective=self.model.cost(state) + values.stated_cost(),
            history=history,
            certified=False,
            _alpha=values.controls.operators[0].alpha,
            _trajectory=trajectory,
            _record=self.discretization.record(values, self.times, whole, self.model.offset),
        )
