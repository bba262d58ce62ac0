"""The pointwise law u = clip(q, lower, upper)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import ufl

from ..arrays import Array, Indices, Mask

LOWER, INACTIVE, UPPER, ZERO = -1, 0, 1, 2
LABELS = LOWER, INACTIVE, UPPER, ZERO

# Stands for an infinite bound. It survives interpolation, where infinity would give NaN.
UNBOUNDED = 1e100


class Box:
    """The law's formulas. They take values of its fields, and the signs of its levels."""

    #: The fields that q is compared with; the control has a kink where it crosses one.
    thresholds: ClassVar[tuple[int, ...]] = (1, 2)
    #: The weight of the L¹ cost, over alpha.
    gamma = 0.0

    @property
    def levels(self) -> list[tuple[int, int]]:
        """The pairs of fields along whose equality the control has kinks."""
        return [(0, threshold) for threshold in self.thresholds]

    def fields(self, q: Array, lower: Array, upper: Array) -> list[Array]:
        """All fields of the law."""
        return [q, lower, upper]

    def value(self, fields: Sequence[Array]) -> Array:
        """The control."""
        q, lower, upper = fields[:3]
        return np.clip(q, lower, upper)

    def expr(self, q: Any, lower: Any, upper: Any, constant: Any) -> Any:
        """The control in UFL. `constant` makes a Constant of a number."""
        return ufl.min_value(ufl.max_value(q, lower), upper)

    def label(self, signs: Indices) -> Indices:
        """The set that a piece is in.

        A piece on which q equals a bound is active. This is the one place that decides so.
        """
        return np.where(signs[0] <= 0, np.int8(LOWER), (signs[1] >= 0).view(np.int8))

    def rests_on(self, k: int, signs: Indices) -> Mask:
        """Where threshold number k ends the range of q that gives the same control."""
        return self.label(signs) == (LOWER, UPPER)[k]

    def preimage(self, fields: Sequence[Array], signs: Indices) -> tuple[Array, Array]:
        """The least and the greatest q that give the same control."""
        control, labels = self.value(fields), self.label(signs)
        return np.where(labels == LOWER, -UNBOUNDED, control), np.where(
            labels == UPPER, UNBOUNDED, control
        )

    def defect(self, fields: Sequence[Array], signs: Indices, other: Array) -> Array:
        """|ζ| / alpha: how far `other` is from the values of q that give the same control."""
        start, end = self.preimage(fields, signs)
        pinned: Mask = (fields[1] == fields[2]).all(axis=0)
        return np.where(pinned, 0.0, other - np.minimum(np.maximum(other, start), end))


class Excess(Box):
    """What clipping takes off q: the multiplier of the bounds."""

    def value(self, fields: Sequence[Array]) -> Array:
        """q - clip(q)."""
        return fields[0] - super().value(fields)

    def expr(self, q: Any, lower: Any, upper: Any, constant: Any) -> Any:
        """The same in UFL."""
        return q - super().expr(q, lower, upper, constant)


@dataclass(frozen=True)
class SetSizes:
    """The lengths, areas or volumes of a control's sets, summed over its components.

    For `Amplitudes` they are counts. `zero` is where `sparsity` makes the control vanish.
    """

    lower: float
    inactive: float
    upper: float
    zero: float = 0.0
