"""The pointwise law u = clip(shrink(q, gamma), lower, upper), for an L¹ cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ..arrays import Array, Indices, Mask
from .box import INACTIVE, LOWER, UNBOUNDED, UPPER, ZERO, Box


@dataclass(frozen=True)
class Sparse(Box):
    """Shrinking moves q towards zero by gamma = sparsity / alpha, and no further.

    The fields are q, lower, upper, -gamma, gamma, lower ∓ gamma, upper ∓ gamma and 0. A bound is
    met at one of its two shifts, by its sign. That may change inside a cell, so both are levels.
    """

    gamma: float = 0.0
    thresholds = (3, 4, 5, 6, 7, 8)

    @property
    def levels(self) -> list[tuple[int, int]]:
        """q against each threshold, then each bound against zero."""
        return [*((0, threshold) for threshold in self.thresholds), (1, 9), (2, 9)]

    def fields(self, q: Array, lower: Array, upper: Array) -> list[Array]:
        """All fields of the law."""
        zero = np.zeros((1, 1))
        shifted = [f + sign * self.gamma for f in (zero, lower, upper) for sign in (-1, 1)]
        return [q, lower, upper, *shifted, zero]

    def value(self, fields: Sequence[Array]) -> Array:
        """The control."""
        q, lower, upper = fields[:3]
        return super().value([q - np.clip(q, -self.gamma, self.gamma), lower, upper])

    def expr(self, q: Any, lower: Any, upper: Any, constant: Any) -> Any:
        """The control in UFL."""
        gamma = constant(self.gamma)
        return super().expr(
            q - ufl.min_value(ufl.max_value(q, -gamma), gamma), lower, upper, constant
        )

    def _state(self, signs: Indices) -> tuple[Mask, Mask, Indices]:
        """Whether the control is at its lower bound, at its upper bound, and its sign."""
        negative, positive = signs[0] < 0, signs[1] > 0

        def side(k: int) -> Indices:
            """The sign of shrink(q) minus bound k."""
            return np.where(
                negative, signs[2 + 2 * k], np.where(positive, signs[3 + 2 * k], -signs[6 + k])
            )

        at_lower, at_upper = side(0) <= 0, side(1) >= 0
        free = positive.view(np.int8) - negative.view(np.int8)
        return at_lower, at_upper, np.where(at_lower, signs[6], np.where(at_upper, signs[7], free))

    def label(self, signs: Indices) -> Indices:
        """The set that a piece is in. Where a bound of zero is met, it is the zero set."""
        at_lower, at_upper, sign = self._state(signs)
        return np.select([sign == 0, at_lower, at_upper], [ZERO, LOWER, UPPER], INACTIVE).astype(
            np.int8
        )

    def rests_on(self, k: int, signs: Indices) -> Mask:
        """Where threshold number k may end the range of q that gives the same control."""
        return (
            self.label(signs) == ZERO if k < 2 else self.label(signs) == (LOWER if k < 4 else UPPER)
        )

    def preimage(self, fields: Sequence[Array], signs: Indices) -> tuple[Array, Array]:
        """The least and the greatest q that give the same control."""
        (at_lower, at_upper, sign), control = self._state(signs), self.value(fields)
        start = np.where(
            at_lower, -UNBOUNDED, control + np.where(sign > 0, self.gamma, -self.gamma)
        )
        return start, np.where(
            at_upper, UNBOUNDED, control + np.where(sign < 0, -self.gamma, self.gamma)
        )
