"""The points of SQP, and the true objective on the way from one to the next."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...controls.combined import ControlMap, ControlValues
from ...errors import InputError
from ...parallel import dot
from ..model import NonlinearModel

# The objective is known to this share of its terms.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Point:
    """Controls, as far as SQP needs them.

    Attributes:
        controls: The coefficients of their stand-ins.
        cost: A bound of their cost. It is infinite for controls that the user gave.
        adjoint: The adjoint there; `None` if none is known yet.
        unclipped: The coefficients of q, if the controls are clip(q); `None` if they are no
            projection.
    """

    controls: Array
    cost: float
    adjoint: Array | None
    unclipped: Array | None = None

    @classmethod
    def of(cls, values: ControlValues, adjoint: Array | None) -> "Point":
        """Return the point with these controls."""
        unclipped = values.control_map.unclipped_coefficients(values.adjoint)
        return cls(values.coefficients(), values.cost, adjoint, unclipped)

    def projected(self, control_map: ControlMap, size: int) -> "Point":
        """Return the projection nearest to the stand-ins. An adjoint has this `size`."""
        unclipped = control_map.unclipped_near(self.controls)
        return Point.of(control_map.fixed_at(unclipped).at(np.zeros(size)), self.adjoint)

    def towards(self, end: "Point", t: float) -> "Point":
        """Return the point at the share t of the line to `end`.

        It is no projection, but only its moments and its cost are needed: the moments are linear,
        and by convexity the cost is at most the mean of the ends' costs.
        """
        if t == 1:
            return end
        controls = (1 - t) * self.controls + t * end.controls
        return Point(controls, (1 - t) * self.cost + t * end.cost, self._adjoint_towards(end, t))

    def bent_towards(self, end: "Point", t: float, control_map: ControlMap) -> "Point":
        """Return the projection of the q that lies at the share t of the way between both q."""
        if t == 1:
            return end
        assert self.unclipped is not None and end.unclipped is not None
        adjoint = self._adjoint_towards(end, t)
        unclipped = (1 - t) * self.unclipped + t * end.unclipped
        return Point.of(control_map.fixed_at(unclipped).at(0 * adjoint), adjoint)

    def _adjoint_towards(self, end: "Point", t: float) -> Array:
        assert self.adjoint is not None and end.adjoint is not None
        return (1 - t) * self.adjoint + t * end.adjoint


class Trial(NamedTuple):
    """A point, the change of the state that it gives, and by how much it lowers the objective."""

    point: Point
    change: Array
    descent: float


class Merit:
    """The true objective around the point at which the model is linearized.

    Attributes:
        value: Its value there.
        rounding: The error of that.
    """

    def __init__(self, model: NonlinearModel, point: Point) -> None:
        self._model = model
        self._point = point
        self._no_change = np.zeros_like(model.linearization_point)
        self._cost = model.cost(self._no_change)
        self.value = self._cost + point.cost
        comm, own = model.quadratic.comm, point.cost if point.cost < math.inf else 0.0
        state_terms = dot(comm, abs(model.cost_gradient), abs(model.linearization_point))
        self.rounding = _ROUNDING * (abs(self._cost) + own + state_terms)

    def rounding_towards(self, end: Point) -> float:
        """Return the error of a descent on the way to another point."""
        return self.rounding + _ROUNDING * end.cost

    def trial(self, point: Point, guess: Array | None = None) -> Trial:
        """Solve the state equation for a point. If that fails, the descent is minus infinity."""
        guess = self._no_change if guess is None else guess
        change = self._model.solve_state(point.controls, guess)
        try:
            cost = math.inf if change is None else self._model.cost(change)
        except InputError:  # J is not finite there.
            cost = math.inf
        if change is None or cost == math.inf:
            return Trial(point, guess, -math.inf)
        return Trial(point, change, (self._cost - cost) + (self._point.cost - point.cost))

    def accept(self, trial: Trial) -> Point:
        """Move the model to a trial, and return its point."""
        point, change = trial.point, trial.change
        self._model.move(change, point.controls)
        if self._model.bilinear and point.adjoint is not None:
            # The δy in the adjoint counts from the new state.
            return replace(point, adjoint=point.adjoint - np.r_[0 * change, change])
        return point

    def reject(self) -> None:
        """Bring the model back after a trial, which may have left other controls and factors."""
        self._model.move(self._no_change, self._point.controls)
