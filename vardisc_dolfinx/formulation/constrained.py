"""What the formulations share that take a nonlinear problem, perhaps with constraints."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..io.record import Record
from ..models.relinearized import Relinearized
from ..models.system import System
from ..optimize.augmented_lagrangian import AugmentedLagrangian
from ..optimize.iterate import Iterate
from ..optimize.model import NonlinearModel
from ..optimize.nodal_bounds import NodalBounds
from ..optimize.penalty import Penalized, Penalty
from ..optimize.penalty_weights import Rounds
from ..optimize.report import Observer, Report
from ..optimize.settings import Settings
from ..parallel import total
from ..results.history import Step
from ..results.solution import BaseSolution
from .base import SAME_DATA, Feasibility, Formulation, StepNumbers
from .constraints import Constraints
from .prescribed import Prescribed
from .solutions import Result, SolutionType


class ConstrainedFormulation(Formulation[Result]):
    """The augmented Lagrangian method adds the constraints to an algorithm for the rest."""

    linear_quadratic = False

    def __init__(self, system: System, solutions: SolutionType[Result]) -> None:
        super().__init__(system, solutions)
        self._relinearized = Relinearized(self.model)
        self._constraints = Constraints(self.model)

    def _solve_rounds(
        self, problem: NonlinearModel, rounds: Rounds, settings: Settings, observe: Observer
    ) -> Iterate:
        """Return the last iterate. Without constraints, there is a single round."""
        bounds = self._constraints.read()
        if not bounds:
            return rounds.solve(problem, settings, observe)
        method = AugmentedLagrangian(problem, rounds, bounds, self._constraints.gaps)
        self._multipliers_of = method.multipliers
        return method(settings, observe)

    def numbers(self, report: Report) -> StepNumbers:
        """Return the numbers of the last report, with the violation of the state it produces."""
        iterate = report.iterate
        violation = self._violation(iterate, iterate.produced_state)
        return super().numbers(report)._replace(violation=violation)

    def _violation(self, iterate: Iterate, change: Array) -> float:
        """Return the violation after a change of the model's state, with the iterate's gaps."""
        constraints = self._constraints
        if not constraints.bounds:
            return 0.0
        state = self.model.linearization_point + change[: self.system.size]
        return constraints.violation(state, constraints.gaps(iterate))

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> Result:
        """Return the iterate's solution, with the multipliers and the violation."""
        solution, constraints = super().solution(iterate, history), self._constraints
        if not constraints.bounds:
            return solution
        pairs = zip(constraints.bounds, self._multipliers_of(iterate), strict=True)
        vectors = [bounds.scatter(multipliers, self.system.size) for bounds, multipliers in pairs]
        violation = self._violation(iterate, iterate.produced_state)
        return replace(self._with_multipliers(solution, vectors), violation=violation)

    def violation_of(self, controls: Prescribed, state: Array) -> float:
        """Return the largest excess of a constrained quantity, for controls and their state."""
        constraints = self._constraints
        if not constraints.read():
            return 0.0
        return constraints.violation(state, constraints.gaps_of(state, controls.fields))

    def restored(self, record: Record, history: tuple[Step, ...]) -> Result:
        """Return the solution that the present data gives for a record, with its multipliers."""
        return self._with_multipliers(super().restored(record, history), record.multipliers)

    def _with_multipliers(self, solution: Result, vectors: Sequence[Array]) -> Result:
        return replace(
            solution,
            multipliers=self._constraints.multipliers(vectors),
            _record=replace(solution._record, multipliers=vectors),
        )

    def _with_fixed_multipliers(self, record: Record) -> Penalized:
        """Return the problem whose cost has the linear terms of a record's multipliers."""
        pairs = zip(self._constraints.read(), record.multipliers, strict=True)
        penalties = [Penalty(bounds, bounds.gather(vector), weight=0.0) for bounds, vector in pairs]
        return Penalized(self._relinearized, penalties)

    def feasibility(self, solution: BaseSolution, state: Array) -> Feasibility:
        """Return whether a whole state meets the constraints as a stored solution's did."""
        return self._constraints.feasibility(solution, state)

    def read_constraints(self) -> list[NodalBounds]:
        """Return the present bounds of `constraints`."""
        return self._constraints.read()

    def data_sums(self, record: Record) -> list[float]:
        """Return |F(y, 0)|² at the record's state, and the sums of each constraint's bounds."""
        free, uncontrolled = self.system.assembler.free, self.system.equation.uncontrolled
        residuals = (free * uncontrolled.vector() for _ in self.system.visit_stages(record.state))
        own = [sum(r @ r for r in residuals), *self._constraints.sums_of_bounds()]
        return total(self.comm, own).tolist()

    def _has_same_data(self, record: Record) -> bool:
        """Return whether an unfinished run's record is for the present equations and bounds."""
        if not self._has_boundary_values(record.state):
            return False
        if record.data_sums is None:  # Files of release 0.2.0 have none.
            return True
        self._constraints.read()
        return bool(np.allclose(self.data_sums(record), record.data_sums, SAME_DATA, 0))
