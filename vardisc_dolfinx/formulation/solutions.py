"""Make the user's solution of vectors, and vectors of the user's earlier solution."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, TypedDict, TypeVar

import numpy as np

from ..aliases import State
from ..arrays import Array
from ..controls.combined import ControlMap, ControlValues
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


class _CommonFields(TypedDict):
    objective: float
    state_cost: float
    control_cost: float
    alpha: float
    history: tuple[Step, ...]
    certified: bool
    _alpha: float
    _tikhonov_cost: float
    _control_map: ControlMap
    _record: Record


def _common_fields(
    values: ControlValues, record: Record, state_cost: float, history: tuple[Step, ...]
) -> _CommonFields:
    """Return the fields that both classes of solution have."""
    control_map, control_cost = values.control_map, values.stated_cost()
    return _CommonFields(
        objective=state_cost + control_cost,
        state_cost=state_cost,
        control_cost=control_cost,
        alpha=control_map.operators[0].alpha / control_map.alpha_factor,
        history=history,
        certified=False,
        _alpha=control_map.operators[0].alpha,
        _tikhonov_cost=values.stated_costs()[0],
        _control_map=control_map,
        _record=record,
    )


class SolutionType(ABC, Generic[Result]):
    """Converts between the vectors of a `System` and one of the two classes of solution."""

    @abstractmethod
    def controls(self, values: ControlValues) -> tuple[ControlSeries, ...]:
        """Return the controls as the user gets them."""

    @abstractmethod
    def solution(
        self, values: ControlValues, record: Record, state_cost: float, history: tuple[Step, ...]
    ) -> Result:
        """Return the solution with these controls and the record's state. It is not `certified`."""

    @abstractmethod
    def functions(self, vector: Array, name: str) -> State | Sequence[State]:
        """Return a whole state or an adjoint as the user gets it."""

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
        self, values: ControlValues, record: Record, state_cost: float, history: tuple[Step, ...]
    ) -> Solution:
        """Return the solution with these controls and the record's state."""
        return Solution(
            state=self.functions(record.state, "state"),
            adjoint=self.functions(record.adjoint, "adjoint"),
            controls=self.controls(values),
            **_common_fields(values, record, state_cost, history),
        )

    def functions(self, vector: Array, name: str) -> State:
        """Return the Function of a vector, or one for each block."""
        return self._layout.for_user(self._layout.to_local(vector), name)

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
        self, values: ControlValues, record: Record, state_cost: float, history: tuple[Step, ...]
    ) -> ParabolicSolution:
        """Return the solution with these controls and the record's states."""
        trajectory = Trajectory(
            self._time_grid.times.copy(),
            self.functions(record.state, "state"),
            self.functions(record.adjoint[: len(record.state)], "adjoint"),
            self._control_trajectory(values),
        )
        return ParabolicSolution(
            times=trajectory.times.copy(),
            state=trajectory.state,
            adjoint=trajectory.adjoint,
            controls=trajectory.controls.series(),
            _trajectory=trajectory,
            **_common_fields(values, record, state_cost, history),
        )

    def _control_trajectory(self, values: ControlValues) -> ControlTrajectory:
        grid, operators = self._time_grid, values.control_map.operators
        return ControlTrajectory(
            self._layout, grid.scheme, len(grid.step_lengths), operators, values.adjoint
        )

    def functions(self, vector: Array, name: str) -> FunctionSeries:
        """Return the Functions of a vector, by interval."""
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
