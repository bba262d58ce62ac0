"""A problem that is nonlinear or has constraints, which the `NestedSolver` solves."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..controls.combined import ControlMap
from ..io.record import Record
from ..models.relinearized import Relinearized
from ..models.system import System
from ..models.translated import Translated
from ..optimize.cross_term import padded, with_cross_term
from ..optimize.iterate import Iterate
from ..optimize.nested import NestedSolver
from ..optimize.penalty import Penalized, Penalty
from ..optimize.report import Observer
from ..optimize.settings import Settings
from ..optimize.sqp import Start
from ..parallel import total
from ..results.history import Step
from ..results.solution import BaseSolution
from .base import SAME_DATA, Feasibility, Formulation, require_newton
from .constraints import Constraints
from .initial import Initial, initial_coefficients
from .solutions import Result, SolutionType


class NonlinearFormulation(Formulation[Result]):
    """SQP moves the point of the model. The augmented Lagrangian method adds the constraints."""

    linear_quadratic = False

    def __init__(self, system: System, solutions: SolutionType[Result], linear: bool) -> None:
        """`linear` says whether the equations are linear and the cost is quadratic."""
        super().__init__(system, solutions)
        self._linear = linear
        self._relinearized = Relinearized(self.model)
        self._constraints = Constraints(self.model)

    def optimize(
        self, method: str, initial: Initial, settings: Settings, observe: Observer
    ) -> Iterate:
        """Read the present data, and return the last iterate of SQP."""
        require_newton(method, "a nonlinear problem, or one with constraints")
        problem = self._read_problem(self._first_guess(initial, settings))
        control_map, constraints = self.model.read_controls(), self._constraints
        solver = NestedSolver(
            problem,
            control_map,
            self.model.read_controls,
            constraints.read(),
            constraints.gaps,
        )
        if constraints.bounds:  # Otherwise its controls of all times would be kept for nothing.
            self._multipliers_of = solver.multipliers
        start = solver.resumed_start(settings) or self._start(initial, control_map)
        return solver(start, settings, observe)

    def _read_problem(self, guess: Array | None) -> Relinearized:
        """Return the model for the present data, at a guess of the state."""
        if self._linear and (translated := Translated.if_convex(self.model, guess)) is not None:
            return translated
        self._relinearized.update(guess)
        return self._relinearized

    def _first_guess(self, initial: Initial, settings: Settings) -> Array | None:
        """Return the state from which the first solve starts; `None` for the user's own guess."""
        if settings.restart.sqp is not None:
            return settings.restart.sqp.linearization_point
        if isinstance(initial, BaseSolution) and self._relinearized.bilinear:
            return self.solutions.nearest_state(initial)  # Its control depends on its state.
        return None

    def _start(self, initial: Initial, control_map: ControlMap) -> Start:
        """Return the controls that `initial` stands for. By default, they are those of p = 0."""
        adjoint = None
        if isinstance(initial, BaseSolution):
            adjoint = self._adjoint_of(initial, control_map)
        elif initial is not None:
            return Start(initial_coefficients(initial, control_map, self.system), math.inf, None)
        defining = self.model.zeros() if adjoint is None else adjoint
        values = control_map.at(padded(defining) if self._relinearized.bilinear else defining)
        return Start(values.coefficients(), values.cost, adjoint)

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> Result:
        """Return the iterate's solution, with the multipliers and the violation."""
        solution, constraints = super().solution(iterate, history), self._constraints
        if not constraints.bounds:
            return solution
        pairs = zip(constraints.bounds, self._multipliers_of(iterate), strict=True)
        vectors = [bounds.scatter(multipliers, self.system.size) for bounds, multipliers in pairs]
        violation = constraints.violation(iterate, constraints.true_bounds(iterate))
        return replace(self._with_multipliers(solution, vectors), violation=violation)

    def restored(self, record: Record, history: tuple[Step, ...]) -> Result:
        """Return the solution that the present data gives for a record, with its multipliers."""
        return self._with_multipliers(super().restored(record, history), record.multipliers)

    def _with_multipliers(self, solution: Result, vectors: Sequence[Array]) -> Result:
        return replace(
            solution,
            multipliers=self._constraints.multipliers(vectors),
            _record=replace(solution._record, multipliers=vectors),
        )

    def iterate_of(self, record: Record) -> Iterate:
        """Return the iterate of the model at a record's point, with its multipliers held fixed."""
        self._check_boundary_values(record.state)
        point = self._go_to(record)
        values = self._controls_of(record)
        pairs = zip(self._constraints.read(), record.multipliers, strict=True)
        penalties = [Penalty(bounds, bounds.gather(vector), weight=0.0) for bounds, vector in pairs]
        problem = Penalized(self._relinearized, penalties)
        problem.move(self.model.zeros(), values.coefficients())
        problem.update_hessian(record.adjoint[: len(point)])
        model = with_cross_term(problem.quadratic, problem.cross_load())
        change = self.system.free * (record.state - point)
        if problem.bilinear:
            change = padded(change)
        return Iterate(model, values.control_map, change, record.adjoint)

    def feasibility(self, iterate: Iterate, solution: BaseSolution) -> Feasibility:
        """Return whether the iterate of `iterate_of` meets the constraints as its solution did."""
        return self._constraints.feasibility(iterate, solution)

    def data_sums(self, record: Record) -> list[float]:
        """Return |F(y, 0)|² at the record's state, and the sums of each constraint's bounds."""
        free, uncontrolled = self.system.assembler.free, self.system.equation.uncontrolled
        residuals = (free * uncontrolled.vector() for _ in self.system.visit_stages(record.state))
        own = [sum(r @ r for r in residuals), *self._constraints.sums_of_bounds()]
        return total(self.comm, own).tolist()

    def can_resume(self, record: Record) -> bool:
        """Return whether the record has a state of SQP, for the present equations and bounds."""
        if record.restart is None or record.restart.sqp is None:
            return False
        if not self._has_boundary_values(record.state):
            return False
        if record.data_sums is None:  # Files of release 0.2.0 have none.
            return True
        self._constraints.read()
        return bool(np.allclose(self.data_sums(record), record.data_sums, SAME_DATA, 0))
