"""Test whether a stationary point of the trust-region method is a minimum, and leave it if not."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from mpi4py import MPI

import numpy as np

from ...arrays import UNBOUNDED, Array, Mask
from ...errors import ConvergenceError
from ...linalg.matrices import diagonal
from ...parallel import anywhere, total
from ..saddle import Concave, concave_directions, escape_length
from .reduced_cost import Point, ReducedCost, Trial
from .step import Subproblem

# A row of the Hessian is zero if its product with a direction is this share of the metric's entry.
_FLAT = 1e-13
# At this share of a flat direction, the gradient shows the derivatives of higher order.
_NUDGE = 1e-2


def escape(cost: ReducedCost, subproblem: Subproblem) -> Trial | None:
    """Return a trial with a lower cost; `None` at a minimum, and then the model is back there."""
    point, metric, space = subproblem.point, subproblem.metric, subproblem.point.space
    # A gradient that is mere rounding holds nothing at its bound.
    is_weak = point.gradient**2 <= point.rounding * metric.diagonal
    free = point.movable | (is_weak & (space.lower < space.upper))
    inward = np.select([~free, point.x <= space.lower, point.x >= space.upper], [0.0, 1.0, -1.0])

    def trial(d: Array) -> Trial:
        return cost.trial(subproblem.end_of(d), point.model.zeros())

    def descent(direction: Array, t: float) -> float:
        return point.value - trial(t * direction).value

    def search(held: Mask) -> Iterator[Concave]:
        if (negative := subproblem.negative_curvature(free & ~held)) is not None:
            yield negative
        flat = _flat_direction(point, free & ~held, inward, metric.diagonal)
        if not anywhere(space.comm, flat.any()):
            return
        yield Concave(flat, 0.0)
        # The cost may rise with some of these coefficients, and fall with others.
        nearby = trial(_NUDGE * flat)
        signs = np.zeros(len(flat))
        if nearby.value < math.inf:
            with suppress(ConvergenceError):
                signs = -np.sign(cost.accept(nearby).gradient * flat)
        cost.restore(point)
        if anywhere(space.comm, (signs > 0).any()):
            yield Concave(signs * flat, 0.0)

    for direction, curvature in concave_directions(space.comm, search, inward):
        t = escape_length(partial(descent, direction), curvature, point.value, 10 * point.rounding)
        if t is not None:
            return trial(t * direction)
        cost.restore(point)
    return None


def _flat_direction(point: Point, free: Mask, inward: Array, metric: Array) -> Array:
    """Return a direction of those coefficients that have no second derivative, as u³ has none at 0.

    It is constant on each component, so that a cost on the gradient does not see it, and it spans
    about the component's range. `metric` is the diagonal of R.
    """
    space = point.space
    free = free & (space.alpha == 0) & (diagonal(space.mass) > 0)
    if not anywhere(space.comm, free.any()):
        return np.zeros(len(free))
    widths, sizes = space.upper - space.lower, np.zeros(len(space.nodes))
    np.maximum.at(sizes, space.components, np.where(widths < UNBOUNDED, widths, 1 + abs(point.x)))
    # Unequal factors keep the terms of two components from cancelling.
    sizes = total(space.comm, sizes, MPI.MAX) * np.random.default_rng(0).uniform(0.5, 1, len(sizes))
    d = free * np.where(inward < 0, -1.0, 1.0) * sizes[space.components]
    return d * (abs(point.hessian(d).vector) <= _FLAT * metric * abs(d))
