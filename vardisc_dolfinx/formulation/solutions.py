"""Make the user's solution of vectors, and vectors of the user's earlier solution."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from ..arrays import Array
from ..controls.combined import ControlValues
from ..errors import InputError
from ..io.record import Record
from ..models.stationary import StationarySystem
from ..models.time.system import TimeSystem
from ..results.controls import ControlResult, ControlSeries, control_result
from ..results.estimate import Estimate
from ..results.history import Step
from ..results.solution import BaseSolution, ParabolicSolution, Solution
from ..results.trajectory import ControlTrajectory, FunctionSeries, Trajectory

Result = TypeVar("Result", bound=Solution | ParabolicSolution)


class SolutionType(ABC, Generic[Result]):
    """Converts between the vectors of a `System` and one of the two classes of solution."""

    @abstractmethod
    def controls(self, values: ControlValues) -> tuple[ControlSeries, ...]:
        """Return the controls as the user gets them."""

    @abstractmethod
    def solution(
        self, values: ControlValues, record: Record, objective: float, history: tuple[Step, ...]
    ) -> Result:
        """Return the solution with these controls and the record's state. It is not `certified`."""

    def with_estimate(self, solution: Result, estimate: Estimate | None) -> Result:
        """Return the solution with the estimate from its file. In time there is none."""
        return solution

    @abstractmethod
    def nearest_state(self, initial: BaseSolution) -> Array:
        """Return the whole state that is nearest to that of the user's earlier solution."""

    @abstractmethod
    def nearest_adjoint(self, initial: BaseSolution) -> Array:
        """Return the same of its adjoint, with zeros at the Dirichlet entries."""


class StationarySolutions(SolutionType[Solution]):
    """The conversions for a `Solution`."""

    def __init__(self, system: StationarySystem) -> None:
        self._layout = system.layout
        self._assembler = system.assembler

    def controls(self, values: ControlValues) -> tuple[ControlResult, ...]:
        """Return a `Projection` or an array for each control."""
        operators = values.control_map.operators
        return tuple(control_result(u.value(values.adjoint), self._layout) for u in operators)

    def solution(
        self, values: ControlValues, record: Record, objective: float, history: tuple[Step, ...]
    ) -> Solution:
        """Return the solution with these controls and the record's state."""
        layout = self._layout
        return Solution(
            state=layout.for_user(layout.to_local(record.state), "state"),
            adjoint=layout.for_user(layout.to_local(record.adjoint), "adjoint"),
            controls=self.controls(values),
            objective=objective,
            history=history,
            certified=False,
            _alpha=values.control_map.operators[0].alpha,
            _record=record,
        )

    def with_estimate(self, solution: Solution, estimate: Estimate | None) -> Solution:
        """Return the solution with the estimate from its file."""
        return replace(solution, estimate=estimate)

    def nearest_state(self, initial: BaseSolution) -> Array:
        """Return the interpolant of the earlier solution's state."""
        return self._assembler.transferred(self._checked(initial).state)

    def nearest_adjoint(self, initial: BaseSolution) -> Array:
        """Return the interpolant of its adjoint, with zeros at the Dirichlet entries."""
        return self._assembler.transferred_homogeneous(self._checked(initial).adjoint)

    @staticmethod
    def _checked(initial: BaseSolution) -> Solution:
        if not isinstance(initial, Solution):
            raise InputError("`initial` is a solution in time: pass one of its controls instead.")
        return initial


class ParabolicSolutions(SolutionType[ParabolicSolution]):
    """The conversions for a `ParabolicSolution`."""

    def __init__(self, system: TimeSystem) -> None:
        self._system = system
        self._layout = system.layout
        self._time_grid = system.time_grid

    def controls(self, values: ControlValues) -> tuple[ControlSeries, ...]:
        """Return the values of each control on all intervals."""
        return self._control_trajectory(values).series()

    def solution(
        self, values: ControlValues, record: Record, objective: float, history: tuple[Step, ...]
    ) -> ParabolicSolution:
        """Return the solution with these controls and the record's states."""
        trajectory = Trajectory(
            self._time_grid.times.copy(),
            self._function_series(record.state, "state"),
            self._function_series(record.adjoint[: len(record.state)], "adjoint"),
            self._control_trajectory(values),
        )
        return ParabolicSolution(
            times=trajectory.times.copy(),
            state=trajectory.state,
            adjoint=trajectory.adjoint,
            controls=trajectory.controls.series(),
            objective=objective,
            history=history,
            certified=False,
            _alpha=values.control_map.operators[0].alpha,
            _record=record,
            _trajectory=trajectory,
        )

    def _control_trajectory(self, values: ControlValues) -> ControlTrajectory:
        grid, operators = self._time_grid, values.control_map.operators
        return ControlTrajectory(
            self._layout, grid.scheme, len(grid.step_lengths), operators, values.adjoint
        )

    def _function_series(self, vector: Array, name: str) -> FunctionSeries:
        owned = vector.reshape(self._system.shape)
        local = np.empty((*owned.shape[:2], len(self._layout.zeros())))
        for stage in np.ndindex(owned.shape[:2]):
            local[stage] = self._layout.to_local(owned[stage])
        return FunctionSeries(self._layout, local, name)

    def nearest_state(self, initial: BaseSolution) -> Array:
        """Return the interpolant of the earlier solution's state, at the present stages."""
        earlier, nearest = self._checked(initial), self._system.assembler.transferred
        instants = map(earlier.instant, self._time_grid.stage_times.flat)
        return np.concatenate([nearest(earlier.state.at(instant)) for instant in instants])

    def nearest_adjoint(self, initial: BaseSolution) -> Array:
        """Return the same of its adjoint, with zeros at the Dirichlet entries."""
        earlier, nearest = self._checked(initial), self._system.assembler.transferred_homogeneous
        instants = map(earlier.instant, self._time_grid.stage_times.flat)
        return np.concatenate([nearest(earlier.adjoint.at(instant)) for instant in instants])

    @staticmethod
    def _checked(initial: BaseSolution) -> Trajectory:
        if not isinstance(initial, ParabolicSolution):
            raise InputError("`initial` is a stationary solution: pass its control instead.")
        return initial._trajectory
