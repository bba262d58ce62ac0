"""Array types shared by all layers, and the precision of their numbers."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

#: Real numbers in double precision.
Array: TypeAlias = npt.NDArray[np.float64]
#: Integers of any width: indices, counts or labels.
Indices: TypeAlias = npt.NDArray[np.integer[Any]]
#: Truth values, which select entries of another array.
Mask: TypeAlias = npt.NDArray[np.bool_]
#: Returns the vector of a stage in time, given its number. A stationary problem has the stage 0.
ByStage: TypeAlias = Callable[[int], Array]

#: The distance from 1 to the next number in double precision, 2⁻⁵².
EPS = float(np.finfo(np.float64).eps)
#: Stands for an infinite bound. It survives interpolation, where infinity would give NaN.
UNBOUNDED = 1e100


def compact(x: Array) -> Array:
    """Return the vector, or if it is zero a read-only one that takes no memory."""
    return x if x.any() else np.broadcast_to(0.0, x.shape)
