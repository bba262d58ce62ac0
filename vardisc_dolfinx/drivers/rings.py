"""Every problem is solved by the same rings, each of which knows only the protocol of the next.

The model is stationary or in time. Around it stands Newton's method; around that SQP, unless the
problem is linear-quadratic; and around that the loop on multipliers, if it has constraints.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Generic, Protocol, TypeVar, cast

import numpy as np

from ..arrays import Array
from ..controls.amplitudes import AmplitudeMap
from ..controls.combined import Controls, ControlValues
from ..laws.pointwise import UNBOUNDED
from ..optimize.cross_term import CrossTerm, padded
from ..optimize.iterate import Iterate
from ..optimize.loop import Observer, Report
from ..optimize.methods import METHODS
from ..optimize.multipliers import MultiplierLoop
from ..optimize.penalty import Penalized, Penalty
from ..optimize.protocols import NonlinearModel
from ..optimize.sqp import SQP, Point
from ..optimize.stopping import Settings
from ..parallel import anywhere, largest, total
from ..pde.limits import DiscreteConstraint, Limits
from ..quadrature.cuts import Accuracy
from ..results.history import Step
from ..results.record import Record
from ..results.solution import Outcome
from .discretization import Discretization
from .initial import coefficients
from .recheck import check_boundary, is_met
from .run import Request

Result_co = TypeVar("Result_co", bound=Outcome, covariant=True)


class Horizon(Protocol[Result_co]):
    """What differs between a stationary problem and one in time."""

    discretization: Discretization

    @property
    def times(self) -> Any:
        """Those at which data is read, if any."""

    @property
    def intervals(self) -> int:
        """The number of time intervals; 0 for a stationary problem."""

    @property
    def model(self) -> Any:
        """The state equation and the cost."""

    def kind(self) -> tuple[Any, ...]:
        """What must be equal for one run to go on from the notes of another."""

    def update(self, guess: Array | None) -> None:
        """Read the model's data, with a guess of the state if there is one."""

    def stand_at(self, state: Array, adjoint: Array) -> None:
        """Put the model at a point, for `read` and `solution` alone."""

    def boundary_values(self) -> Array:
        """Return the present ones at all times, and zero at the free entries."""

    def visits(self, state: Array) -> Iterator[object]:
        """Set the forms to each stage of a whole state in turn."""

    def read(self) -> Controls:
        """The controls' map for the present data, at the model's present point."""

    def nearest(self, initial: Outcome, name: str) -> Array:
        """The vector nearest to the "state" or the "adjoint" of an earlier solution."""

    def load_of(self, controls: Array) -> Array:
        """B u for controls with these coefficients."""

    def controls(self, values: ControlValues) -> tuple[Any, ...]:
        """The controls as the user gets them."""

    def solution(self, values: ControlValues, state: Array, history: tuple[Step, ...]) -> Result_co:
        """The solution with these controls and this change of the model's state."""


class Rings(Generic[Result_co]):
    """The `Driver` of all problems but those with `Lavrentiev`."""

    def __init__(
        self, horizon: Horizon[Result_co], linear: bool, constraints: Sequence[DiscreteConstraint]
    ) -> None:
        self._horizon, self.quadratic, self._constraints = horizon, linear, constraints
        self._limits: list[Limits] = []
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

    def iterate(self, request: Request, observe: Observer) -> Iterate:
        """Read the present data, and iterate to the optimum."""
        horizon, initial, bilinear = (
            self._horizon,
            request.initial,
            self.discretization.equation.bilinear,
        )
        if not self.quadratic:
            request.require_newton("a nonlinear problem, or one with constraints")
        guess = request.settings.notes.get("offset")
        if guess is None and bilinear and isinstance(initial, Outcome):  # Its control needs it.
            guess = horizon.nearest(initial, "state")
        horizon.update(guess)
        controls = horizon.read()
        settings, adjoint = request.settings, None
        if isinstance(initial, Outcome):  # This gives the same control, whatever alpha was.
            adjoint = (
                controls.operators[0].alpha / initial._alpha * horizon.nearest(initial, "adjoint")
            )
        if self.quadratic:
            start = self._first_iterate(controls, initial, adjoint, settings)
            return METHODS[request.method](start, settings, observe)
        fingerprint = controls.fingerprint()
        # SQP may have stopped between two controls. That point needs their bounds and their cost.
        if not anywhere(self.comm, settings.notes.get("fingerprint") != fingerprint):
            point = Point(*(settings.notes[key] for key in ("controls", "cost", "adjoint")))
        else:
            point = self._first_point(controls, initial, adjoint)
        model, read = (
            cast(NonlinearModel, self.model),
            horizon.read if bilinear else lambda: controls,
        )

        def relay(report: Report) -> None:
            observe(report.noting(fingerprint=fingerprint))

        self._read_limits()
        if not self._constraints:
            return SQP(model, read)(point, settings, relay)
        self._loop = MultiplierLoop(model, read, self._limits, self._gaps)
        return self._loop(point, settings, relay)

    def _read_limits(self) -> None:
        self._limits = [constraint.read() for constraint in self._constraints]

    def _first_iterate(
        self, controls: Controls, initial: Any, adjoint: Array | None, settings: Settings
    ) -> Iterate:
        if settings.notes:
            return Iterate.resumed(self.model, controls, settings.notes)
        if adjoint is not None:
            return Iterate.of_adjoint(self.model, controls, adjoint)
        if initial is None:
            return Iterate.of_load(self.model, controls, controls.at(self.model.zeros()).load)
        load = self._horizon.load_of(self._given(controls, initial))
        return Iterate.of_load(self.model, controls, load)

    def _given(self, controls: Controls, initial: Any) -> Array:
        jit = self.discretization.assembler.jit
        return coefficients(controls, initial, self._horizon.intervals, jit)

    def _first_point(self, controls: Controls, initial: Any, adjoint: Array | None) -> Point:
        if initial is not None and adjoint is None:
            return Point(self._given(controls, initial), math.inf, None)
        first = self.model.zeros() if adjoint is None else adjoint
        values = controls.at(padded(first) if self.discretization.equation.bilinear else first)
        return Point(values.coefficients(), values.cost, adjoint)

    def controls(self, iterate: Iterate) -> tuple[Any, ...]:
        """The controls of an iterate."""
        return self._horizon.controls(cast(ControlValues, iterate.controls))

    def norm(self, iterate: Iterate) -> float:
        """Return their norm."""
        return iterate.controls.norm

    @property
    def convex(self) -> bool:
        """Whether the problem is proved to be convex, for the data that was last read."""
        return self.quadratic and self.model.hessian.proved

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> Result_co:
        """The solution with the state that the iterate's controls produce."""
        state = iterate.produced_state[: len(self.model.offset)]
        solution = self._horizon.solution(cast(ControlValues, iterate.controls), state, history)
        solution = replace(solution, certified=self.convex)
        if not self._constraints:
            return solution
        masses = [
            each.spread(m, len(state))
            for each, m in zip(self._limits, self._loop.multipliers(iterate), strict=True)
        ]
        violation = max(excess for _, excess in self._true_limits(iterate))
        return replace(self._with_multipliers(solution, masses), violation=violation)

    def _whole_state(self, iterate: Iterate) -> Array:
        return self.model.offset + iterate.produced_state[: len(self.model.offset)]

    def _gaps(self, iterate: Iterate) -> list[Array]:
        """Return for each constraint what its true quantity has on top of the one in the state."""
        visits, stages = (
            self._horizon.visits(self._whole_state(iterate)),
            np.size(self._horizon.times),
        )
        rows = self.discretization.gaps(cast(ControlValues, iterate.controls), visits, stages or 1)
        return [c.gaps(row) for c, row in zip(self._constraints, rows, strict=True)]

    def _true_limits(self, iterate: Iterate) -> list[tuple[Limits, float]]:
        """Return the limits on an iterate's true quantities, each with its largest excess."""
        state = self._whole_state(iterate)
        closed = [
            each.closing(gaps) for each, gaps in zip(self._limits, self._gaps(iterate), strict=True)
        ]
        return [(each, largest(self.comm, each.excess(each.of(state)))) for each in closed]

    def _with_multipliers(self, solution: Any, masses: Sequence[Array]) -> Result_co:
        vectors = {f"multiplier_{k}": x for k, x in enumerate(masses)}
        return replace(
            solution,
            multipliers=tuple(
                c.for_user(x) for c, x in zip(self._constraints, masses, strict=True)
            ),
            _record=replace(solution._record, vectors=solution._record.vectors | vectors),
        )

    def description(self) -> dict[str, Any]:
        """What must be equal for one problem to read the file of another."""
        return self.discretization.description(self._horizon.times)

    def restored(self, record: Record, history: tuple[Step, ...]) -> Result_co:
        """The solution of a record, for the present data, without a solve."""
        state, adjoint = record.vectors["state"], record.vectors["adjoint"]
        point = record.vectors.get("point", state)
        self._horizon.stand_at(point, adjoint[: len(state)])
        solution = self._horizon.solution(self._values_of(record), state - point, history)
        return self._with_multipliers(solution, self._masses_of(record))

    def _masses_of(self, record: Record) -> list[Array]:
        return [record.vectors[f"multiplier_{k}"] for k in range(len(self._constraints))]

    def _values_of(self, record: Record) -> ControlValues:
        """Return the controls of a record's adjoint, as the run that made the record had them."""
        adjoint, notes = record.vectors["adjoint"], record.numbers.get("notes")
        controls = self._horizon.read()
        if notes and "stage" in notes:
            controls = controls.with_alpha_times(notes["stage"])
        operators = [
            u.through(adjoint, np.array(values)) if isinstance(u, AmplitudeMap) else u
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
        if "data" not in record.numbers:
            return True
        self._read_limits()
        return bool(np.allclose(self._data_marks(record), record.numbers["data"], 1e-6, 0))

    def _data_marks(self, record: Record) -> list[float]:
        """Return the sizes of F(y, 0) at the record's state, and of each constraint's bounds."""
        equation, free = self.discretization.equation, self.discretization.assembler.free
        residuals = (
            free * equation.uncontrolled.vector()
            for _ in self._horizon.visits(record.vectors["state"])
        )
        bounds = [side for each in self._limits for side in (each.lower, each.upper)]
        sums = [sum(r @ r for r in residuals), *(b[abs(b) < UNBOUNDED].sum() for b in bounds)]
        return total(self.comm, sums).tolist()

    def iterate_of(self, record: Record) -> Iterate:
        """Read the present data, and return the iterate that a record stands for."""
        horizon, state, adjoint = self._horizon, record.vectors["state"], record.vectors["adjoint"]
        point, size = record.vectors.get("point", state), len(state)
        free = check_boundary(self.discretization.assembler, state, horizon.boundary_values())
        horizon.update(None if self.quadratic else point.copy())
        change, model = free * (state - self.model.offset), self.model
        if self.quadratic:
            return Iterate(model, self._values_of(record).controls, change, adjoint)
        horizon.stand_at(point, adjoint[:size])
        values = self._values_of(record)
        self._read_limits()
        pairs = zip(self._limits, self._masses_of(record), strict=True)
        model = Penalized(model, [Penalty(each, x[each.entries[0]], 0.0) for each, x in pairs])
        model.move(model.zeros(), values.coefficients())
        model.update_hessian(adjoint[:size])
        if model.bilinear:
            model, change = CrossTerm(model, model.cross_load(), 1.0), padded(change)
        return Iterate(model, values.controls, change, adjoint)

    def cost(self, state: Array) -> float:
        """Return `J` for a state of that iterate's model."""
        return self.model.cost(state[: len(self.model.offset)])

    def constraints_at(self, iterate: Iterate, solution: Outcome) -> tuple[float, int | None]:
        """Return that iterate's violation, and a constraint that is not met as it was, if any."""
        if not self._constraints:
            return 0.0, None
        state, found = self._whole_state(iterate), self._true_limits(iterate)
        cost = iterate.controls.cost
        masses, scale = self._masses_of(solution._record), abs(solution.objective - cost) + cost
        unmet = [
            k
            for k, (limits, _) in enumerate(found)
            if not is_met(self.comm, limits, state, masses[k], solution.violation, scale)
        ]
        return max(excess for _, excess in found), unmet[0] if unmet else None
