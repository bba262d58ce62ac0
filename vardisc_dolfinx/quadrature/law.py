"""A law with its parameters, and the level sets along which it has kinks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Indices
from .pointwise import control, label


@dataclass(frozen=True)
class Law:
    """u = clip(shrink(q, gamma), lower, upper).

    Attributes:
        gamma: The weight of the L¹ cost, over alpha.
        excess: Whether the function is q - u instead, the multiplier of the bounds.
    """

    gamma: float = 0.0
    excess: bool = False

    def fields(self, q: Array, lower: Array, upper: Array) -> list[Array]:
        """All that `levels` compares.

        With sparsity, -gamma, gamma, lower ∓ gamma, upper ∓ gamma and 0 follow. A bound is met at
        one of its two shifts, by its sign. That may change inside a cell, so both are levels.
        """
        if not self.gamma:
            return [q, lower, upper]
        zero = np.zeros((1, 1))
        shifted = [f + sign * self.gamma for f in (zero, lower, upper) for sign in (-1, 1)]
        return [q, lower, upper, *shifted, zero]

    @property
    def thresholds(self) -> range:
        """The fields that q is compared with; the control may have a kink where it crosses one."""
        return range(3, 9) if self.gamma else range(1, 3)

    @property
    def levels(self) -> list[tuple[int, int]]:
        """The pairs of fields along whose equality the control may have kinks."""
        return [(0, k) for k in self.thresholds] + ([(1, 9), (2, 9)] if self.gamma else [])

    def value(self, fields: Sequence[Array]) -> Array:
        """The function, given q and the bounds."""
        u = control(fields[0], fields[1], fields[2], self.gamma)
        return fields[0] - u if self.excess else u

    def label(self, fields: Sequence[Array]) -> Indices:
        """The set that each point is in."""
        q, lower, upper = fields[:3]
        return label(control(q, lower, upper, self.gamma), lower, upper, self.gamma)


@dataclass(frozen=True)
class SetSizes:
    """The lengths, areas or volumes of a control's sets, summed over its components.

    For `Amplitudes` they are counts. `zero` is where `sparsity` makes the control vanish.
    """

    lower: float
    inactive: float
    upper: float
    zero: float = 0.0
