"""Every problem is solved by the same rings, each of which knows only the protocol of the next.

The model is stationary or in time. Around it stands Newton's method; around that SQP, unless the
problem is linear-quadratic; and around that the loop on multipliers, if it has constraints.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, Protocol, TypeVar, cast

import numpy as np

from ..arrays import Array
from ..controls.amplitudes import AmplitudeMap
from ..controls.combined import Controls, ControlValues
from ..optimize.cross_term import padded
from ..optimize.iterate import Iterate
from ..optimize.loop import Observer
from ..optimize.methods import METHODS
from ..optimize.multipliers import MultiplierLoop
from ..optimize.protocols import Model, NonlinearModel
from ..optimize.sqp import SQP, Point
from ..optimize.stopping import Settings
from ..pde.limits import DiscreteConstraint
from ..results.history import Step
from ..results.record import Record
from ..results.solution import Outcome
from .discretization import Discretization
from .run import Request

Result_co = TypeVar("Result_co", bound=Outcome, covariant=True)


class Horizon(Protocol[Result_co]):
    """What differs between a stationary problem and one in time."""

    discretization: Discretization

    @property
    def times(self) -> Any:
        """Those at which data is read, if any."""

    @property
    def model(self) -> Model:
        """The state equation and the cost."""

    def kind(self) -> tuple[Any, ...]:
        """What must be equal for one run to go on from the notes of another."""

    def update(self, guess: Array | None) -> None:
        """Read the model's data, with a guess of the state if there is one."""

    def stand_at(self, state: Array, adjoint: Array) -> None:
        """Put the model at a point, for `read` and `solution` alone."""

    def read(self) -> Controls:
        """The controls' map for the present data, at the model's present point."""

    def nearest(self, initial: Outcome, name: str) -> Array:
        """The vector nearest to the "state" or the "adjoint" of an earlier solution."""

    def load_of(self, controls: Array) -> Array:
        """B u for controls with these coefficients."""

    def controls(self, values: ControlValues) -> tuple[Any, ...]:
        """The controls as the user gets them."""

    def solution(self, values: ControlValues, state: Array, history: tuple[Step, ...]) -> Result_co:
        """The certified solution with these controls and this change of the model's state."""


class Rings(Generic[Result_co]):
    """The `Driver` of all problems but those with `Lavrentiev`."""

    def __init__(
        self, horizon: Horizon[Result_co], linear: bool, constraints: Sequence[DiscreteConstraint]
    ) -> None:
        self._horizon, self._linear, self._constraints = horizon, linear, constraints
        self.model, self.discretization = horizon.model, horizon.discretization
        self.comm = self.model.comm

    def kind(self) -> tuple[Any, ...]:
        """What must be equal for one run to go on from the notes of another."""
        return (
            self._linear,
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
        if not self._linear:
            request.require_newton("a nonlinear problem, or one with constraints")
        guess = request.settings.notes.get("offset")
        if guess is None and bilinear and isinstance(initial, Outcome):  # Its control needs it.
            guess = horizon.nearest(initial, "state")
        horizon.update(guess)
        controls = horizon.read()
        settings, adjoint = request.settings_for(controls.operators[0].alpha), None
        if isinstance(initial, Outcome):  # This gives the same control, whatever alpha was.
            adjoint = (
                controls.operators[0].alpha / initial._alpha * horizon.nearest(initial, "adjoint")
            )
        if self._linear:
            start = self._first_iterate(controls, initial, adjoint, settings)
            return METHODS[request.method](start, settings, observe)
        point = self._first_point(controls, initial, adjoint, settings)
        model, read = (
            cast(NonlinearModel, self.model),
            horizon.read if bilinear else lambda: controls,
        )
        if not self._constraints:
            return SQP(model, read)(point, settings, observe)
        self._limits = [constraint.read() for constraint in self._constraints]
        self._loop = MultiplierLoop(model, read, self._limits)
        return self._loop(point, settings, observe)

    def _first_iterate(
        self, controls: Controls, initial: Any, adjoint: Array | None, settings: Settings
    ) -> Iterate:
        if settings.notes:
            return Iterate.resumed(self.model, controls, settings.notes)
        if adjoint is not None:
            return Iterate.of_adjoint(self.model, controls, adjoint)
        if initial is None:
            return Iterate.of_load(self.model, controls, controls.at(self.model.zeros()).load)
        load = self._horizon.load_of(self.discretization.given(controls, initial))
        return Iterate.of_load(self.model, controls, load)

    def _first_point(
        self, controls: Controls, initial: Any, adjoint: Array | None, settings: Settings
    ) -> Point:
        if "controls" in (notes := settings.notes):
            return Point(notes["controls"], notes["cost"], notes["adjoint"])
        if initial is not None and adjoint is None:
            return Point(self.discretization.given(controls, initial), math.inf, None)
        first = self.model.zeros() if adjoint is None else adjoint
        values = controls.at(padded(first) if self.discretization.equation.bilinear else first)
        return Point(values.coefficients(), values.cost, adjoint)

    def controls(self, iterate: Iterate) -> tuple[Any, ...]:
        """The controls of an iterate."""
        return self._horizon.controls(cast(ControlValues, iterate.controls))

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> Result_co:
        """The solution with the state that the iterate's controls produce."""
        state = iterate.produced_state[: len(self.model.zeros())]
        solution = self._horizon.solution(cast(ControlValues, iterate.controls), state, history)
        solution = replace(solution, certified=self._linear)
        if not self._constraints:
            return solution
        masses = [
            each.spread(m, len(state))
            for each, m in zip(self._limits, self._loop.multipliers, strict=True)
        ]
        return replace(self._with_multipliers(solution, masses), violation=self._loop.violation)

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
        horizon, state, adjoint = self._horizon, record.vectors["state"], record.vectors["adjoint"]
        point = record.vectors.get("point", state)
        horizon.stand_at(point, adjoint[: len(state)])
        controls = horizon.read()
        operators = [
            u.through(adjoint, np.array(values)) if isinstance(u, AmplitudeMap) else u
            for u, values in zip(controls.operators, record.numbers["amplitudes"], strict=True)
        ]
        values = replace(controls, operators=operators).at(adjoint)
        masses = [record.vectors[f"multiplier_{k}"] for k in range(len(self._constraints))]
        return self._with_multipliers(horizon.solution(values, state - point, history), masses)
