"""Leave a stationary point along a direction in which the objective may fall."""

from collections.abc import Callable

#: CG looks for negative curvature until its residual has fallen to this share, or for so many
#: iterations. Such a direction outweighs the controls' cost, so it is among the first that CG sees.
SEARCH_REDUCTION, SEARCH_ITERATIONS = 1e-3, 25
# Step lengths change by this factor, at most so many times.
_FACTOR, _TRIALS = 4.0, 30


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
    t = (2 * abs(value) / -curvature) ** 0.5 if value and curvature else 1.0
    for _ in range(_TRIALS):
        gain, best = max((descent(length), length) for length in (t, -t))
        if gain > rounding:
            break
        t /= _FACTOR
        if 0 < -curvature * t**2 < rounding:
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
