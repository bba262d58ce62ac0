"""What `solve` and `load` need of a problem, whichever algorithm solves it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias

import numpy as np
import ufl

from ..arrays import EPS, Array
from ..controls.combined import ControlMap, ControlValues
from ..errors import InputError, VardiscError
from ..io.record import ProblemDescription, Record
from ..models.quadratic import LinearQuadratic
from ..models.system import System
from ..optimize.cross_term import padded
from ..optimize.iterate import Iterate
from ..optimize.nodal_bounds import NodalBounds
from ..optimize.report import Observer, Report
from ..optimize.restart import RestartState
from ..optimize.settings import Settings
from ..optimize.subspace import Subspace
from ..optimize.verify import RESIDUAL_TOLERANCE
from ..parallel import anywhere, dot
from ..results.controls import ControlSeries
from ..results.history import Step
from ..results.solution import BaseSolution
from ..spatial.layout import Layout
from .initial import Initial
from .prescribed import Prescribed, PrescribedProjections
from .solutions import Result, SolutionType

#: Numbers that come from the same data on other ranks agree to this share.
SAME_DATA = 1e-6
#: A change of this relative size is within what a solve leaves open.
UNSEEN = 1e-9


class DataChanged(VardiscError):
    """The present data is not that of a record. The message says which part, as a clause."""


class Feasibility(NamedTuple):
    """The largest violation of a constraint, and the number of one that is not met, if any."""

    violation: float = 0.0
    unmet: int | None = None


class StepNumbers(NamedTuple):
    """The attributes of these names in a `Step`."""

    norm: float
    objective: float
    violation: float = 0.0


class Formulation(ABC, Generic[Result]):
    """Poses a problem to an algorithm, and converts between iterates, solutions and records.

    Attributes:
        system: The discrete state equation and cost.
        model: Their linear-quadratic model.
        solutions: The conversions for the problem's class of solution.
        subspace: What the solves so far have found of the reduced Hessian.
    """

    #: Whether `F` is linear and `J` quadratic, without `constraints`: then it ought to be convex.
    linear_quadratic: ClassVar[bool] = True
    # Whether the model has the true equation and the true cost, at every point.
    _model_is_exact = True

    def __init__(self, system: System, solutions: SolutionType[Result]) -> None:
        self.system = system
        self.model = LinearQuadratic(system)
        self.comm = system.comm
        self.solutions = solutions
        self.subspace = Subspace()

    @property
    def convex(self) -> bool:
        """Whether the problem is proved to be convex, for the data that was last read."""
        return self.linear_quadratic and self.model.hessian.proved

    @property
    def control_layouts(self) -> list[Layout]:
        """For each control, that of the `Record.coefficients` which a file may hold."""
        return []

    # From the problem to a solution.

    @abstractmethod
    def optimize(
        self, method: str, initial: Initial, settings: Settings, observe: Observer
    ) -> Iterate:
        """Read the present data, and return the last iterate of the algorithm."""

    def controls(self, iterate: Iterate) -> tuple[ControlSeries, ...]:
        """Return the controls of the iterate that was reported last, as the user gets them."""
        return self.solutions.controls(iterate.controls)

    def numbers(self, report: Report) -> StepNumbers:
        """Return what the user is told of the last report, beside its bound. It takes no solve."""
        values = report.iterate.controls
        objective = self._state_cost(report.iterate.produced_state) + values.stated_cost()
        return StepNumbers(values.norm, objective)

    def _state_cost(self, change: Array) -> float:
        """Return `J` after this change of the model's state; NaN if it is not finite there."""
        cost = self.model.expanded_cost if self._model_is_exact else self.model.cost
        try:
            return cost(change[: self.system.size])
        except InputError:
            return math.nan

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> Result:
        """Return the solution with those controls, and with the state that they produce."""
        change = iterate.produced_state[: self.system.size]
        return replace(self._solution(iterate.controls, change, history), certified=self.convex)

    def _solution(self, values: ControlValues, change: Array, history: tuple[Step, ...]) -> Result:
        """Return the solution with these controls, and this change of the model's state."""
        point = self.model.linearization_point
        record = Record(
            layout=self.system.layout,
            problem=self.description(),
            state=change + point,
            adjoint=values.adjoint,
            linearization_point=point if self.system.equation.bilinear else None,
            control_norm=values.norm,
            control_cost=values.cost,
            saved_values=[u.saved_values(values.adjoint) for u in values.control_map.operators],
        )
        return self.solutions.solution(values, record, self.model.cost(change), history)

    def control_vanishes(self, iterate: Iterate) -> bool:
        """Return whether the controls are zero but for rounding. It takes a solve.

        They then change neither the state nor the objective by more than its last digits.
        """
        model, size, values = iterate.model, self.system.size, iterate.controls
        effect = model.solve(self._load_of(iterate))
        sizes = model.term_sizes(abs(iterate.produced_state), abs(iterate.adjoint)).state[:size]
        if not anywhere(self.comm, ((abs(effect[:size]) > UNSEEN * sizes) & (sizes > 0)).any()):
            return True
        curvature = abs(dot(self.comm, effect, model.hessian(effect)))
        curvature += min(u.alpha for u in values.control_map.operators) * values.norm**2
        return curvature <= EPS * abs(self._state_cost(iterate.produced_state) + values.cost)

    def _load_of(self, iterate: Iterate) -> Array:
        """Return B u for the controls of the iterate that was reported last."""
        return iterate.controls.load

    def _adjoint_of(self, initial: BaseSolution, control_map: ControlMap) -> Array:
        """Return the adjoint that gives an earlier solution's controls, whatever its alpha was."""
        factor = control_map.operators[0].alpha / initial._alpha if initial._alpha else 1.0
        return factor * self.solutions.nearest_adjoint(initial)

    # Controls that the user prescribes. The system must have read its data.

    def prescribed(self, value: object, name: str, guess: Array | None) -> Prescribed:
        """Return the controls of the user's argument `name`, or for `None` the default start.

        `guess` is one of their state, if there is a better one than the user's.
        """
        system = self.system
        if guess is None:
            guess = system.default_guess() if system.equation.bilinear else np.zeros(system.size)
        no_adjoint = np.zeros(system.size)
        control_map = system.read_controls(guess, no_adjoint)
        if value is None:
            values = control_map.at(padded(no_adjoint) if system.equation.bilinear else no_adjoint)
            each = self.solutions.controls(values)
            value = list(each) if len(each) > 1 else each[0]
        return PrescribedProjections(system, control_map, value, name)

    def read_cost_of_controls(self) -> None:
        """Bring up to date what a `Prescribed` shares with other calls, if anything."""

    def violation_of(self, controls: Prescribed, state: Array) -> float:
        """Return the largest excess of a constrained quantity, for controls and their state."""
        return 0.0

    def further_data(self) -> Iterator[tuple[str, object]]:
        """Yield the user's data, by its name, that this formulation reads beside the system's."""
        yield from ()

    # From a record back to a solution or an iterate.

    def description(self) -> ProblemDescription:
        """Return what a file's problem must share with this one. The words are stored in files."""
        system, statement = self.system, self.system.discretization.statement
        controls, constraints = [], []
        for u, stationary in zip(statement.controls, statement.stationary, strict=True):
            words = f"{type(u).__name__} of shape {u.ufl_shape}"
            if stationary and system.time_grid is not None:
                words = "stationary " + words
            controls.append(words + " times the state" if system.equation.bilinear else words)
        for constraint in statement.constraints:
            kind = "form" if isinstance(constraint.quantity, ufl.Form) else "state"
            constraints.append(f"{kind} {constraint.when}")
        times = [] if system.time_grid is None else system.time_grid.stage_times.tolist()
        return ProblemDescription(controls, constraints, times)

    def restored(self, record: Record, history: tuple[Step, ...]) -> Result:
        """Return the solution that the present data gives for a record, without a solve."""
        point = self._go_to(record)
        return self._solution(self._controls_of(record), record.state - point, history)

    def _go_to(self, record: Record) -> Array:
        """Put the model at a record's point, without assembling, and return that point."""
        point = record.state if record.linearization_point is None else record.linearization_point
        self.system.read_data()
        self.model.set_point(point, record.adjoint[: len(point)])
        return point

    def _controls_of(self, record: Record) -> ControlValues:
        """Return the controls of a record's adjoint, as the run that made the record had them."""
        adjoint, restart = record.adjoint, record.restart
        control_map = self.model.read_controls()
        if restart is not None and restart.continuation is not None:
            control_map = control_map.with_alpha_times(restart.continuation.parameter)
        operators = [
            u if values is None else u.with_saved_values(adjoint, values)
            for u, values in zip(control_map.operators, record.saved_values, strict=True)
        ]
        control_map = replace(control_map, operators=operators)
        candidates = [control_map.at(adjoint)]
        if restart is not None and control_map.curved:  # The run may still have had the rough rule.
            candidates.append(control_map.with_rough_rule().at(adjoint))

        def distance(values: ControlValues) -> float:
            norm, cost = record.control_norm, record.control_cost
            return abs(values.norm - norm) * cost + abs(values.cost - cost) * norm

        return min(candidates, key=distance)

    @abstractmethod
    def iterate_of(self, record: Record) -> Iterate:
        """Read the present data, and return the iterate of a record that passes `check_record`."""

    def check_record(self, record: Record) -> None:
        """Raise `DataChanged` if a record is plainly not for the present data."""
        if not self._has_boundary_values(record.state):
            raise DataChanged("its state does not have the boundary values of `bcs`")

    def feasibility(self, solution: BaseSolution, state: Array) -> Feasibility:
        """Return whether a whole state meets the constraints as a stored solution's did."""
        return Feasibility()

    def read_constraints(self) -> list[NodalBounds]:
        """Return the present bounds of `constraints`."""
        return []

    def _has_boundary_values(self, state: Array) -> bool:
        """Return whether a whole state has the present boundary values."""
        layout, values = self.system.layout, self.system.boundary_values()
        stages = len(self.system.weights)

        def largest_of_fields(x: Array) -> Array:
            return layout.field_maxima(np.abs(x).reshape(stages, layout.owned_size).max(axis=0))

        errors = largest_of_fields((1 - self.system.free) * state - values)
        return not (errors > RESIDUAL_TOLERANCE * largest_of_fields(values)).any()

    # Going on with an unfinished run.

    def restart_signature(self) -> tuple[Hashable, ...]:
        """Return the algorithm, the spaces, the times and the Dirichlet entries.

        A restart state is reused only if all of these match.
        """
        constraints = len(self.system.discretization.statement.constraints)
        return type(self), constraints, *self.system.restart_signature()

    def with_restart(self, record: Record, restart: RestartState) -> Record:
        """Return the record of an unfinished run, with all that is needed to go on from it."""
        return replace(record, restart=restart, data_sums=self.data_sums(record))

    def data_sums(self, record: Record) -> list[float] | None:
        """Return a few sums that show a change of the data on which a restart state depends.

        Newton's method needs none, since it can go on from its state with any data.
        """
        return None

    @abstractmethod
    def can_resume(self, record: Record) -> bool:
        """Return whether the restart state of a record, just `restored`, suits the present data."""


#: A formulation of either class of problem.
AnyFormulation: TypeAlias = Formulation[Any]


def require_newton(method: str, problem: str) -> None:
    """Raise unless the method is the default one. `problem` says in words what needs that."""
    if method != "newton":
        raise InputError(f'`method` {method!r} does not solve {problem}: use "newton".')
