"""The pointwise law u = clip(q, lower, upper)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Indices, Mask

LOWER, INACTIVE, UPPER, ZERO = -1, 0, 1, 2

# Stands for an infinite bound. It survives interpolation, where infinity would give NaN.
UNBOUNDED = 1e100


class Box:
    """The law's formulas. Their arguments are values of the fields q, lower and upper."""

    #: The fields that q is compared with; the control has a kink where it crosses one.
    thresholds: tuple[int, ...] = (1, 2)
    #: For each threshold, the set in which the control rests when q is beyond it.
    resting: tuple[int, ...] = (LOWER, UPPER)

    def value(self, fields: Sequence[Array]) -> Array:
        """The control."""
        q, lower, upper = fields[:3]
        return np.minimum(np.maximum(q, lower), upper)

    def label(self, signs: Indices) -> Indices:
        """The set that a piece is in, from the signs of q minus each threshold.

        A piece on which q equals a bound is active. This is the one place that decides so.
        """
        return np.where(signs[0] <= 0, np.int8(LOWER), (signs[1] >= 0).view(np.int8))

    def defect(self, fields: Sequence[Array], labels: Indices, other: Array) -> Array:
        """|ζ| / alpha: how far `other` is from the values of q that give the same control."""
        _, lower, upper = fields[:3]
        control = self.value(fields)
        start = np.where(labels == LOWER, -UNBOUNDED, control)
        end = np.where(labels == UPPER, UNBOUNDED, control)
        pinned: Mask = (lower == upper).all(axis=0)
        return np.where(pinned, 0.0, other - np.minimum(np.maximum(other, start), end))


@dataclass(frozen=True)
class SetSizes:
    """The lengths, areas or volumes of a control's sets, summed over its components.

    For `Amplitudes` they are counts.
    """

    lower: float
    inactive: float
    upper: float
