"""A problem that is nonlinear or has constraints, which SQP solves."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..controls.combined import ControlMap
from ..io.record import Record
from ..models.relinearized import Relinearized
from ..models.system import System
from ..models.translated import Translated
from ..optimize.cross_term import padded, with_cross_term
from ..optimize.iterate import Iterate
from ..optimize.report import Observer, Report
from ..optimize.restart import RestartState
from ..optimize.settings import Settings
from ..optimize.sqp.point import Point
from ..optimize.sqp.rounds import SQPRounds, resumed_point
from ..results.solution import BaseSolution
from ..spatial.components import real_space
from ..spatial.layout import Layout
from .base import StepNumbers, require_newton
from .constrained import ConstrainedFormulation
from .initial import Initial, initial_coefficients, initial_unclipped
from .solutions import Result, SolutionType


class NonlinearFormulation(ConstrainedFormulation[Result]):
    """SQP moves the point of the model. The controls are projections of its adjoint."""

    def __init__(self, system: System, solutions: SolutionType[Result], linear: bool) -> None:
        """`linear` says whether the equations are linear and the cost is quadratic."""
        super().__init__(system, solutions)
        self._model_is_exact = linear

    def optimize(
        self, method: str, initial: Initial, settings: Settings, observe: Observer
    ) -> Iterate:
        """Read the present data, and return the last iterate of SQP."""
        require_newton(method, "a nonlinear problem, or one with constraints")
        problem = self._read_problem(self._first_guess(initial, settings))
        control_map = self.model.read_controls()
        # B changes with the state only if a control multiplies it.
        read_controls = self.model.read_controls if problem.bilinear else lambda: control_map
        fingerprint = control_map.fingerprint()
        convex = isinstance(problem, Translated)
        start = resumed_point(settings, fingerprint, self.comm)
        start = start or self._start(initial, control_map, convex, settings)
        rounds = SQPRounds(read_controls, start, fingerprint, convex)
        return self._solve_rounds(problem, rounds, settings, observe)

    def numbers(self, report: Report) -> StepNumbers:
        """Return the numbers of the last report. Only at SQP's point is a nonlinear state known."""
        if self._model_is_exact:
            return super().numbers(report)
        iterate, point, no_change = report.iterate, report.restart.sqp, self.model.zeros()
        assert point is not None
        objective = math.nan
        if point.unclipped is not None:  # Between two projections, the cost is merely bounded.
            objective = self._state_cost(no_change) + float(point.control_cost)
        return StepNumbers(iterate.controls.norm, objective, self._violation(iterate, no_change))

    def _read_problem(self, guess: Array | None) -> Relinearized:
        """Return the model for the present data, at a guess of the state."""
        if (
            self._model_is_exact
            and (translated := Translated.if_convex(self.model, guess)) is not None
        ):
            return translated
        self._relinearized.update(guess)
        return self._relinearized

    def _first_guess(self, initial: Initial, settings: Settings) -> Array | None:
        """Return the state from which the first solve starts; `None` for the user's own guess."""
        if settings.restart.sqp is not None:
            return settings.restart.sqp.linearization_point
        # A control that multiplies the state depends on it. And a path does not write into `y`.
        needs_state = self._relinearized.bilinear or settings.previous is not None
        if isinstance(initial, BaseSolution) and needs_state:
            return self.solutions.nearest_state(initial)
        return None

    def _start(
        self, initial: Initial, control_map: ControlMap, convex: bool, settings: Settings
    ) -> Point:
        """Return the controls that `initial` stands for. By default, they are those of p = 0."""

        def whole(adjoint: Array) -> Array:
            return padded(adjoint) if self._relinearized.bilinear else adjoint

        no_adjoint = whole(self.model.zeros())
        if initial is None:
            return Point.of(control_map.at(no_adjoint), None)
        if isinstance(initial, BaseSolution):
            adjoint = self._adjoint_of(initial, control_map)
            stored = initial._record.coefficients if settings.restart.sqp is not None else ()
            if not stored:
                return Point.of(control_map.at(whole(adjoint)), adjoint)
            q = np.concatenate([layout.to_local(row) for layout, rows in stored for row in rows])
            return Point.of(control_map.fixed_at(q).at(no_adjoint), adjoint)
        if convex:
            return Point(initial_coefficients(initial, control_map, self.system), math.inf, None)
        # The start decides on the minimum, so the first step too must lower the objective.
        unclipped = initial_unclipped(initial, control_map, self.system)
        return Point.of(control_map.fixed_at(unclipped).at(no_adjoint), None)

    def iterate_of(self, record: Record) -> Iterate:
        """Return the iterate of the model at a record's point, with its multipliers held fixed."""
        point = self._go_to(record)
        values = self._controls_of(record)
        problem = self._with_fixed_multipliers(record)
        problem.move(self.model.zeros(), values.coefficients())
        problem.update_hessian(record.adjoint[: len(point)])
        model = with_cross_term(problem.quadratic, problem.cross_load())
        change = self.system.free * (record.state - point)
        if problem.bilinear:
            change = padded(change)
        return Iterate(model, values.control_map, change, record.adjoint)

    @cached_property
    def control_layouts(self) -> list[Layout]:
        """Those of the stand-ins. On facets there are none: a file cannot name their element."""
        discretization = self.system.discretization
        fields, controls = discretization.fields, discretization.statement.controls
        if not all(field.space.on_cells for field in fields.values()):
            return []
        spaces = [
            fields[k].space.Q if k in fields else real_space(u.msh, u.ufl_shape)
            for k, u in enumerate(controls)
        ]
        return [Layout([space]) for space in spaces]

    def with_restart(self, record: Record, restart: RestartState) -> Record:
        """Also keep q after a damped step. The adjoint's own controls may lie far from it."""
        record, state = super().with_restart(record, restart), restart.sqp
        if state is None or state.unclipped is None or state.full_step or not self.control_layouts:
            return record
        coefficients, start = [], 0
        for layout, stages in zip(self.control_layouts, self._stages_of_controls(), strict=True):
            local = state.unclipped[start : start + stages * len(layout.zeros())]
            rows = local.reshape(stages, len(layout.zeros()))[:, : layout.owned_size]
            coefficients.append((layout, rows))
            start += local.size
        return replace(record, coefficients=coefficients)

    def _stages_of_controls(self) -> list[int]:
        stationary = self.system.discretization.statement.stationary
        return [1 if once else len(self.system.weights) for once in stationary]

    def can_resume(self, record: Record) -> bool:
        """Return whether the record has a state of SQP, for the present equations and bounds."""
        has_state = record.restart is not None and record.restart.sqp is not None
        return has_state and self._has_same_data(record)
