"""The law u = clip(shrink(q, gamma), lower, upper) at a point.

Shrinking moves q towards zero by gamma = sparsity / alpha, and no further. These functions take
NumPy arrays, and numbers inside the compiled kernels. To serve both they have no branches, and
multiply by conditions instead.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numba.extending import overload, register_jitable

from ..arrays import Array, Indices

# The labels of the sets. `ZERO` is where sparsity makes the control vanish.
LOWER, INACTIVE, UPPER, ZERO = -1, 0, 1, 2
LABELS = LOWER, INACTIVE, UPPER, ZERO
SET_COUNT = len(LABELS)

#: A function's value at one point, or its values at many.
Values: TypeAlias = float | Array


def clip(x: Values, lower: Values, upper: Values) -> Values:
    """Return min(max(x, lower), upper). Where the bounds cross, `upper` wins."""
    return np.minimum(np.maximum(x, lower), upper)


@overload(clip)
def _clip_of_numbers(x: float, lower: float, upper: float) -> Callable[..., float]:
    """Return the kernels' `clip`. It too passes a NaN in x on, but takes two instructions."""

    def of_numbers(x: float, lower: float, upper: float) -> float:
        raised = lower if x < lower else x
        return upper if raised > upper else raised

    return of_numbers


@register_jitable
def control(q: Values, lower: Values, upper: Values, gamma: float) -> Values:
    """Return u = clip(shrink(q, gamma), lower, upper)."""
    return clip(q - clip(q, -gamma, gamma), lower, upper)


@register_jitable
def label(u: Values, lower: Values, upper: Values, gamma: float) -> int | Indices:
    """Return the label of the set that a point with the control u is in.

    A point where q equals a bound is active. Equal bounds count as `LOWER`. With sparsity, u = 0
    counts as `ZERO` even at a bound.
    """
    at_upper = (u >= upper) & (u > lower)
    at_lower = u <= lower
    side = at_upper * UPPER + at_lower * LOWER
    vanishes = (u == 0) & (gamma > 0)
    return side + vanishes * (ZERO - side)


@register_jitable
def defect(u: Values, other: Values, lower: Values, upper: Values, gamma: float) -> Values:
    """Return ζ / alpha: the signed distance of `other` from the q that give the control u.

    Shrinking gives u for all q from `least` to `greatest`. That is the one value u ± gamma with
    the sign of u, or the interval from -gamma to gamma for u = 0. Where u is at a bound, all q
    beyond that end give it too.
    """
    least = u + gamma * (2.0 * (u > 0) - 1)
    greatest = u + gamma * (1 - 2.0 * (u < 0))
    above = clip(other - greatest, 0.0, np.inf) * (u < upper)
    below = clip(least - other, 0.0, np.inf) * (u > lower)
    return above - below
