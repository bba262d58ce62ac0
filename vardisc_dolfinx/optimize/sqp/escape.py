"""Test whether a stationary point of SQP is a minimum, and leave it if it is none."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import starmap

import numpy as np

from ...arrays import Array, Mask
from ...controls.combined import ControlValues
from ...controls.derivative import Derivative
from ...errors import ConvergenceError
from ...linalg.scope import Scope
from ...parallel import anywhere
from ..iterate import Direction, Iterate
from ..model import NonlinearModel
from ..newton_cg import NewtonSystem, Tolerance
from ..saddle import SEARCH_ITERATIONS, SEARCH_REDUCTION, Concave, concave_directions, escape_length
from ..settings import Settings
from .point import Merit, Point, Trial

# A q that lies on a bound leaves it by this share of its size, or if it is zero by this much.
_NUDGE, _NUDGE_OF_ZERO = 1e-9, 1e-100
# If that changes a set by this share of the control's region, more than a kink has moved.
_TIED = 1e-6


def escape(
    model: NonlinearModel, iterate: Iterate, point: Point, settings: Settings
) -> Point | None:
    """Return a point with a lower objective, and move the model there; `None` at a minimum.

    A control that lies exactly on a bound, with no force on it, is tested as if it were inside.
    """
    control_map, adjoint = iterate.control_map, iterate.adjoint
    q, zero = control_map.unclipped_coefficients(adjoint), 0 * adjoint
    inward = _inward(iterate, q)
    has_ties = anywhere(iterate.model.comm, inward.any())

    def search(held: Mask) -> Iterator[Concave]:
        with Scope() as scope:
            if has_ties:
                nudged = q + np.where(held, -inward, inward) * _nudge(q)
                derivative = scope.own(control_map.derivative_at(nudged, len(adjoint)))
            else:
                derivative = scope.own(iterate.controls.derivative())
            found = _negative_curvature(iterate, derivative, settings)
        if found is not None:
            direction, curvature = found
            change = control_map.unclipped_coefficients(direction)
            yield Concave(~held * (change - control_map.unclipped_coefficients(zero)), curvature)

    def along(change: Array, curvature: float) -> Point | None:
        merit = Merit(model, point)

        def trial(t: float) -> Trial:
            return merit.trial(Point.of(control_map.fixed_at(q + t * change).at(zero), None))

        t = escape_length(lambda t: trial(t).descent, curvature, merit.value, merit.rounding)
        if t is not None:
            return merit.accept(trial(t))
        merit.reject()
        model.update_hessian(adjoint[: len(model.linearization_point)])
        return None

    directions = concave_directions(iterate.model.comm, search, inward)
    return next(filter(None, starmap(along, directions)), None)


def _nudge(q: Array) -> Array:
    return _NUDGE * abs(q) + _NUDGE_OF_ZERO


def _inward(iterate: Iterate, q: Array) -> Array:
    """Return 1 or -1 for the coefficients of q that move the control in that direction alone."""
    control_map, zero, sizes = iterate.control_map, 0 * iterate.adjoint, iterate.controls.set_sizes

    def nudged(sign: int) -> ControlValues:
        return control_map.fixed_at(q + sign * _nudge(q)).at(zero)

    changes = np.array([nudged(sign).set_sizes for sign in (1, -1)]) - sizes
    if (abs(changes) <= _TIED * sizes.sum(axis=1, keepdims=True)).all():
        return np.broadcast_to(0.0, q.shape)
    u = nudged(0).coefficients()
    rises, falls = (abs(nudged(sign).coefficients() - u) > _nudge(q) / 2 for sign in (1, -1))
    return 1.0 * rises - falls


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
