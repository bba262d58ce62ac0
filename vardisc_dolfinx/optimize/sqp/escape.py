"""Test whether a stationary point of SQP is a minimum, and leave it if it is none."""

from contextlib import suppress

import numpy as np

from ...arrays import Array
from ...controls.derivative import Derivative
from ...errors import ConvergenceError
from ...linalg.scope import Scope
from ..iterate import Direction, Iterate
from ..model import NonlinearModel
from ..newton_cg import NewtonSystem, Tolerance
from ..saddle import SEARCH_ITERATIONS, SEARCH_REDUCTION, escape_length
from ..settings import Settings
from .point import Merit, Point

# A q that lies on a bound leaves it by this share of its size, or if it is zero by this much.
_NUDGE, _NUDGE_OF_ZERO = 1e-9, 1e-100


def escape(
    model: NonlinearModel, iterate: Iterate, point: Point, settings: Settings, at_start: bool
) -> Point | None:
    """Return a point with a lower objective, and move the model there; `None` at a minimum.

    A start may lie exactly on a bound, with no force on it. It is then tested as if it were inside.
    """
    control_map, adjoint = iterate.control_map, iterate.adjoint
    with Scope() as scope:
        if at_start:
            q = control_map.unclipped_coefficients(adjoint)
            nudged = [q + sign * (_NUDGE * abs(q) + _NUDGE_OF_ZERO) for sign in (1, -1)]
            q = max(nudged, key=lambda q: control_map.fixed_at(q).at(0 * adjoint).inactive_size)
            derivative = scope.own(control_map.derivative_at(q, len(adjoint)))
        else:
            derivative = scope.own(iterate.controls.derivative())
        found = _negative_curvature(iterate, derivative, settings)
    if found is None:
        return None
    direction, curvature = found
    merit = Merit(model, point)

    def point_at(t: float) -> Point:
        return Point.of(control_map.at(adjoint + t * direction), None)

    t = escape_length(
        lambda t: merit.trial(point_at(t)).descent, curvature, merit.value, merit.rounding
    )
    if t is None:
        merit.reject()
        model.update_hessian(adjoint[: len(model.linearization_point)])
        return None
    return merit.accept(merit.trial(point_at(t)))


def _negative_curvature(
    iterate: Iterate, derivative: Derivative, settings: Settings
) -> tuple[Array, float] | None:
    """Return a change of the adjoint along which the objective is concave, and its curvature."""
    model = iterate.model
    noise = np.random.default_rng(model.comm.rank).standard_normal(len(iterate.adjoint))
    # After a product with H, the noise lies mostly where H outweighs the controls' cost.
    load = model.solve_adjoint(model.hessian(model.solve(derivative(noise))))
    start = iterate.with_residual(Direction(model.zeros(), load))
    tolerance = Tolerance(SEARCH_REDUCTION, 0.0)
    system = NewtonSystem(start, derivative, tolerance, SEARCH_ITERATIONS / 2, None)
    with suppress(ConvergenceError):
        system.solve(settings.options.prefix + "inactive_")
    return system.negative
