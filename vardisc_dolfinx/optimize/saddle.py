"""Leave a stationary point along a direction in which the objective may fall."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import islice
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..arrays import Array, Mask
from ..parallel import anywhere

#: CG looks for negative curvature until its residual has fallen to this share, or for so many
#: iterations. Such a direction outweighs the controls' cost, so it is among the first that CG sees.
SEARCH_REDUCTION, SEARCH_ITERATIONS = 1e-3, 25
# Step lengths change by this factor, at most so many times.
_FACTOR, _TRIALS = 4.0, 30
# The lengths that are tried first along a direction without curvature.
_SCALES = 1.0, 1e4, 1e8, 1e12
# The most faces of a corner of the bounds on which negative curvature is sought.
_FACES = 8


class Concave(NamedTuple):
    """A change of the controls' coefficients, along which the second derivative is not positive."""

    direction: Array
    curvature: float


def concave_directions(
    comm: MPI.Comm, search: Callable[[Mask], Iterable[Concave]], inward: Array
) -> Iterator[Concave]:
    """Yield such directions, until the caller has found one that descends.

    `search(held)` looks for those that leave some coefficients alone. `inward` is 1 or -1 for those
    that lie on a bound with no force on them, and else 0. At such a corner, a direction may leave
    the bounds with either sign. Then the coefficients in its way are held, and the search goes on.
    """
    faces = [np.zeros(len(inward), dtype=bool)]
    for held in islice(faces, _FACES):  # The list grows meanwhile.
        for found in search(held):
            yield found
            for sign in (1, -1) if found.curvature else ():
                blocked = (sign * found.direction * inward < 0) & ~held
                if anywhere(comm, blocked.any()):
                    faces.append(held | blocked)


def escape_length(
    descent: Callable[[float], float], curvature: float, value: float, rounding: float
) -> float | None:
    """Return a length t of either sign after which the objective is lower; `None` if none is.

    Args:
        descent: Returns by how much the objective has fallen after the length t.
        curvature: Its second derivative by t at 0, which is not positive.
        value: The objective at 0. The first length is one at which it would change by as much.
        rounding: Its error.
    """
    descent = cache(descent)
    t = (2 * abs(value) / -curvature) ** 0.5 if value and curvature else 1.0
    if not curvature:  # Nothing tells the scale of t, so it is the first that changes anything.
        t = next((t for t in _SCALES if max(abs(descent(t)), abs(descent(-t))) > rounding), 0.0)
        if not t:
            return None
    for _ in range(_TRIALS):
        gains = descent(t), descent(-t)
        gain, best = max(zip(gains, (t, -t), strict=True))
        if gain > rounding:
            break
        t /= _FACTOR
        still_to_gain = -curvature * t**2 if curvature else -min(gains)
        if still_to_gain < rounding:
            return None
    else:
        return None
    for factor in (_FACTOR, 1 / 2):
        gain, best = _climbed(descent, gain, best, factor)
    return best


def _climbed(
    descent: Callable[[float], float], gain: float, t: float, factor: float
) -> tuple[float, float]:
    """Return the largest gain at t times a power of the factor, and that length.

    If the gain has no end, as before a constraint acts, t stays.
    """
    best = gain, t
    for _ in range(_TRIALS):
        other = descent(factor * best[1])
        if not other > best[0]:
            return best
        best = other, factor * best[1]
    return gain, t
