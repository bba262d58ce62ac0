"""From a record back to a solution or an iterate, for every problem that `Rings` solves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar, cast

import numpy as np

from ..arrays import Array
from ..controls.amplitudes import AmplitudeOperator
from ..controls.combined import ControlValues
from ..io.record import Record
from ..loading.recheck import Changed, check_boundary, is_met
from ..models.constraints import DiscreteConstraint
from ..models.system import Horizon
from ..optimize.cross_term import CrossTerm, padded
from ..optimize.iterate import Iterate
from ..optimize.model import NonlinearModel
from ..optimize.penalty import Penalized, Penalty
from ..parallel import total
from ..quadrature.cuts import Accuracy
from ..quadrature.pointwise import UNBOUNDED
from ..results.history import Step
from ..results.solution import BaseSolution
from .constraints import Constraints

Result_co = TypeVar("Result_co", bound=BaseSolution, covariant=True)


class Restoring(Generic[Result_co]):
    """A `Restorer`: the half of a driver that needs no algorithm.

    Attributes:
        quadratic: Whether the problem is linear-quadratic, and has no constraints.
    """

    def __init__(
        self,
        horizon: Horizon[Result_co],
        quadratic: bool,
        constraints: Sequence[DiscreteConstraint],
    ) -> None:
        self._horizon, self.quadratic = horizon, quadratic
        self._constraints = Constraints(horizon, constraints)
        self.model, self.discretization = horizon.model, horizon.discretization
        self.comm = self.model.comm

    def kind(self) -> tuple[Any, ...]:
        """What must be equal for one run to go on from the notes of another."""
        return (
            self.quadratic,
            len(self._constraints),
            *self._horizon.kind(),
            *self.discretization.kind(),
        )

    @property
    def convex(self) -> bool:
        """Whether the problem is proved to be convex, for the data that was last read."""
        return self.quadratic and self.model.hessian.proved

    def description(self) -> dict[str, Any]:
        """What must be equal for one problem to read the file of another."""
        return self.discretization.description(self._horizon.times)

    def restored(self, record: Record, history: tuple[Step, ...]) -> Result_co:
        """The solution of a record, for the present data, without a solve."""
        state, adjoint = record.vectors["state"], record.vectors["adjoint"]
        point = record.vectors.get("point", state)
        self._horizon.stand_at(point, adjoint[: len(state)])
        solution = self._horizon.solution(self._values_of(record), state - point, history)
        return self._constraints.with_multipliers(solution, self._constraints.masses_in(record))

    def _values_of(self, record: Record) -> ControlValues:
        """Return the controls of a record's adjoint, as the run that made the record had them."""
        adjoint, notes = record.vectors["adjoint"], record.numbers.get("notes")
        controls = self._horizon.read()
        if notes and "stage" in notes:
            controls = controls.with_alpha_times(notes["stage"])
        operators = [
            u.through(adjoint, np.array(values)) if isinstance(u, AmplitudeOperator) else u
            for u, values in zip(controls.operators, record.numbers["amplitudes"], strict=True)
        ]
        controls = replace(controls, operators=operators)
        # An unfinished run may still have had the rough rule.
        rules = [Accuracy.FINE] + [Accuracy.ROUGH] * bool(notes and controls.curved)
        norm, cost = record.numbers["marks"]
        return min(
            (controls.with_accuracy(rule).at(adjoint) for rule in rules),
            key=lambda values: abs(values.norm - norm) * cost + abs(values.cost - cost) * norm,
        )

    def marked(self, record: Record) -> Record:
        """Return the record of an unfinished run with what `fits` compares."""
        if self.quadratic:  # Newton's method has notes that suit any data.
            return record
        return replace(record, numbers={**record.numbers, "data": self._data_marks(record)})

    def fits(self, record: Record) -> bool:
        """Return whether the notes in a record, just restored, suit the present equations."""
        if ("paired" in record.numbers["notes"]) != self.quadratic:
            return False
        try:
            self._check_boundary(record)
        except Changed:
            return False
        if "data" not in record.numbers:
            return True
        self._constraints.read()
        return bool(np.allclose(self._data_marks(record), record.numbers["data"], 1e-6, 0))

    def _data_marks(self, record: Record) -> list[float]:
        """Return the sizes of F(y, 0) at the record's state, and of each constraint's bounds."""
        equation, free = self.discretization.equation, self.discretization.assembler.free
        residuals = (
            free * equation.uncontrolled.vector()
            for _ in self._horizon.visits(record.vectors["state"])
        )
        bounds = [side for each in self._constraints.limits for side in (each.lower, each.upper)]
        sums = [sum(r @ r for r in residuals), *(b[abs(b) < UNBOUNDED].sum() for b in bounds)]
        return total(self.comm, sums).tolist()

    def _check_boundary(self, record: Record) -> Array:
        assembler, state = self.discretization.assembler, record.vectors["state"]
        return check_boundary(assembler, state, self._horizon.boundary_values())

    def iterate_of(self, record: Record) -> Iterate:
        """Read the present data, and return the iterate that a record stands for."""
        horizon, state, adjoint = self._horizon, record.vectors["state"], record.vectors["adjoint"]
        point, size = record.vectors.get("point", state), len(state)
        free = self._check_boundary(record)
        horizon.update(None if self.quadratic else point.copy())
        change = free * (state - self.model.offset)
        if self.quadratic:
            return Iterate(self.model, self._values_of(record).controls, change, adjoint)
        horizon.stand_at(point, adjoint[:size])
        values = self._values_of(record)
        pairs = zip(self._constraints.read(), self._constraints.masses_in(record), strict=True)
        multipliers = [Penalty(limits, x[limits.entries[0]], 0.0) for limits, x in pairs]
        model = Penalized(cast(NonlinearModel, self.model), multipliers)
        model.move(model.zeros(), values.coefficients())
        model.update_hessian(adjoint[:size])
        if not model.bilinear:
            return Iterate(model, values.controls, change, adjoint)
        mixed = CrossTerm(model, model.cross_load(), 1.0)
        return Iterate(mixed, values.controls, padded(change), adjoint)

    def cost(self, state: Array) -> float:
        """Return `J` for a state of that iterate's model."""
        return self.model.cost(state[: len(self.model.offset)])

    def constraints_at(self, iterate: Iterate, solution: BaseSolution) -> tuple[float, int | None]:
        """Return that iterate's violation, and a constraint that is not met as it was, if any."""
        constraints, cost = self._constraints, iterate.controls.cost
        if not constraints:
            return 0.0, None
        state, closed = constraints.state_of(iterate), constraints.closed(iterate)
        masses, scale = (
            constraints.masses_in(solution._record),
            abs(solution.objective - cost) + cost,
        )
        unmet = [
            k
            for k, limits in enumerate(closed)
            if not is_met(self.comm, limits, state, masses[k], solution.violation, scale)
        ]
        return constraints.violation(iterate, closed), unmet[0] if unmet else None
