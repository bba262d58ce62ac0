"""The law u = clip(shrink(q, gamma), lower, upper) at a point.

Shrinking moves q towards zero by gamma = sparsity / alpha, and no further. These functions take
NumPy arrays, and numbers inside the compiled kernels.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

LOWER, INACTIVE, UPPER, ZERO = -1, 0, 1, 2
LABELS = LOWER, INACTIVE, UPPER, ZERO

# Stands for an infinite bound. It survives interpolation, where infinity would give NaN.
UNBOUNDED = 1e100


@register_jitable
def clip(x: Any, lower: Any, upper: Any) -> Any:
    """x within the bounds. Where they cross, `upper` wins."""
    return np.minimum(np.maximum(x, lower), upper)


@register_jitable
def control(q: Any, lower: Any, upper: Any, gamma: float) -> Any:
    """u."""
    return clip(q - clip(q, -gamma, gamma), lower, upper)


@register_jitable
def label(u: Any, lower: Any, upper: Any, gamma: float) -> Any:
    """The set that a point is in. A point where q equals a bound is active."""
    side = ((u >= upper) & (u > lower)) * UPPER + (u <= lower) * LOWER
    return side + ((u == 0) & (gamma > 0)) * (ZERO - side)


@register_jitable
def defect(u: Any, other: Any, lower: Any, upper: Any, gamma: float) -> Any:
    """ζ / alpha: how far `other` is from the values of q that give the control u."""
    least, greatest = u + gamma * (2.0 * (u > 0) - 1), u + gamma * (1 - 2.0 * (u < 0))
    return np.maximum(other - greatest, 0.0) * (u < upper) - np.maximum(least - other, 0.0) * (
        u > lower
    )
