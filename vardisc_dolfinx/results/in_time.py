"""A control field in time, with its extremes over all times."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Self, TypeAlias

import numpy as np

from ..arrays import Array
from .misuse import NoSingleControl
from .projection import Projection

#: Returns the control in an interval, at a share of its length.
Inside: TypeAlias = Callable[[int, float], Projection]

# A bound that moves may cut the control off inside an interval. The search for that time starts
# from so many of the best samples, and halves its step so often.
_SEARCHES, _HALVINGS = 3, 32
_SMALL_STEP = 1e-6


class Projections(NoSingleControl, tuple[Projection, ...]):
    """A control field in time: a tuple with the `Projection` of each interval."""

    _inside: Inside | None

    def __new__(cls, entries: Iterable[Projection], inside: Inside | None = None) -> Self:
        """Without `inside`, the control is constant on each interval."""
        projections = super().__new__(cls, entries)
        projections._inside = inside
        return projections

    def min(self) -> float | Array:
        """Return the least value at any time: a float, or an array by component."""
        return -self._largest(-1.0)

    def max(self) -> float | Array:
        """Return the largest value at any time, likewise."""
        return self._largest(1.0)

    def _largest(self, sign: float) -> float | Array:
        """Return the largest value of `sign` times each component."""
        inside, shape = self._inside, self[0].shape
        if inside is None:
            result = np.array([u._largest(sign) for u in self], float).max(axis=0)
        else:
            largest = cache(lambda n, share: np.ravel(inside(n, share)._largest(sign)))
            components = range(int(np.prod(shape)))
            result = np.reshape([_peak(largest, k, len(self)) for k in components], shape)
        return result if shape else float(result)


def _peak(largest: Callable[[int, float], Array], k: int, intervals: int) -> float:
    """Return the maximum of entry k of a function of an interval and a share of its length."""

    def best_near(n: int, share: float, step: float) -> tuple[float, float]:
        nearby = np.clip([share - step, share, share + step], 0.0, 1.0)
        return max((largest(n, each)[k], each) for each in nearby)

    samples = [(largest(n, share)[k], n, share) for n in range(intervals) for share in (0, 0.5, 1)]
    peaks = []
    for value, n, share in sorted(samples, reverse=True)[:_SEARCHES]:
        # Between fixed bounds the control is monotone in time, which one small step shows.
        if best_near(n, share, _SMALL_STEP)[0] > value:
            for step in 0.5 ** np.arange(2, _HALVINGS):
                value, share = best_near(n, share, step)
        peaks.append(value)
    return max(peaks)
