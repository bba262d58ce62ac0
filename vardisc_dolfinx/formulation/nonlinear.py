"""Every problem is solved by the same rings, each of which knows only the protocol of the next.

The model is stationary or in time. Around it stands Newton's method; around that SQP, unless the
problem is linear-quadratic; and around that the loop on multipliers, if it has constraints.
"""

import math
from dataclasses import replace
from typing import Any, TypeVar, cast

from ..arrays import Array
from ..controls.combined import ControlMap, ControlValues
from ..optimize.augmented_lagrangian import MultiplierLoop
from ..optimize.cross_term import padded
from ..optimize.iterate import Iterate
from ..optimize.methods import METHODS
from ..optimize.model import NonlinearModel
from ..optimize.newton import Observer, Report
from ..optimize.sqp import SQP, Point
from ..optimize.stopping import Settings
from ..parallel import anywhere
from ..results.history import Step
from ..results.solution import BaseSolution
from ..solving.run import Request
from .base import Restoring
from .initial import coefficients

Result_co = TypeVar("Result_co", bound=BaseSolution, covariant=True)


class Rings(Restoring[Result_co]):
    """The `Driver` of all problems but those with `Lavrentiev`."""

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
        if (
            guess is None and bilinear and isinstance(initial, BaseSolution)
        ):  # Its control needs it.
            guess = horizon.nearest(initial, "state")
        horizon.update(guess)
        controls = horizon.read()
        settings, adjoint = request.settings, None
        if isinstance(initial, BaseSolution):  # This gives the same control, whatever alpha was.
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

        limits = self._constraints.read()
        if not limits:
            return SQP(model, read)(point, settings, relay)
        self._loop = MultiplierLoop(model, read, limits, self._constraints.gaps)
        return self._loop(point, settings, relay)

    def _first_iterate(
        self, controls: ControlMap, initial: Any, adjoint: Array | None, settings: Settings
    ) -> Iterate:
        if settings.notes:
            return Iterate.resumed(self.model, controls, settings.notes)
        if adjoint is not None:
            return Iterate.of_adjoint(self.model, controls, adjoint)
        if initial is None:
            return Iterate.of_load(self.model, controls, controls.at(self.model.zeros()).load)
        load = self._horizon.load_of(self._given(controls, initial))
        return Iterate.of_load(self.model, controls, load)

    def _given(self, controls: ControlMap, initial: Any) -> Array:
        jit = self.discretization.assembler.jit
        return coefficients(controls, initial, self._horizon.intervals, jit)

    def _first_point(self, controls: ControlMap, initial: Any, adjoint: Array | None) -> Point:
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

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> Result_co:
        """The solution with the state that the iterate's controls produce."""
        state = iterate.produced_state[: len(self.model.offset)]
        solution = self._horizon.solution(cast(ControlValues, iterate.controls), state, history)
        solution = replace(solution, certified=self.convex)
        constraints = self._constraints
        if not constraints.limits:
            return solution
        pairs = zip(constraints.limits, self._loop.multipliers(iterate), strict=True)
        masses = [limits.spread(multipliers, len(state)) for limits, multipliers in pairs]
        violation = constraints.violation(iterate, constraints.closed(iterate))
        return replace(constraints.with_multipliers(solution, masses), violation=violation)
