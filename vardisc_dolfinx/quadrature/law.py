"""A law with its parameters, and the level sets along which it has kinks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Indices
from .pointwise import control, label

# Positions in the list that `Law.level_functions` returns. The last two occur with sparsity only.
_Q, _LOWER, _UPPER = range(3)
_SHIFTED = range(3, 9)
_ZERO = 9


@dataclass(frozen=True)
class Law:
    """The map from q and the bounds to the control u = clip(shrink(q, gamma), lower, upper).

    Attributes:
        gamma: The weight of the L¹ cost, over alpha.
        excess: Whether the function is q - u instead, the multiplier of the bounds.
    """

    gamma: float = 0.0
    excess: bool = False

    def level_functions(self, q: Array, lower: Array, upper: Array) -> list[Array]:
        """Return the nodal arrays of the functions that `levels` and `thresholds` refer to.

        They are q, lower and upper. With sparsity, -gamma, gamma, lower ∓ gamma, upper ∓ gamma and
        0 follow. The control meets a bound where q equals one of its two shifts, which one
        depending on the bound's sign. That may change inside a cell, so both are thresholds.
        """
        if not self.gamma:
            return [q, lower, upper]
        zero = np.zeros((1, 1))
        shifted = [f + sign * self.gamma for f in (zero, lower, upper) for sign in (-1, 1)]
        return [q, lower, upper, *shifted, zero]

    @property
    def thresholds(self) -> range:
        """The positions in `level_functions` whose crossing by q may be a kink of u."""
        return _SHIFTED if self.gamma else range(_LOWER, _UPPER + 1)

    @property
    def levels(self) -> list[tuple[int, int]]:
        """The pairs of positions in `level_functions` that may be equal at a kink of u."""
        levels = [(_Q, threshold) for threshold in self.thresholds]
        if self.gamma:
            levels += [(_LOWER, _ZERO), (_UPPER, _ZERO)]
        return levels

    def value(self, arguments: Sequence[Array]) -> Array:
        """Return u, or q - u for the `excess`, given values of q, lower and upper."""
        q, lower, upper = arguments[:3]
        u = control(q, lower, upper, self.gamma)
        return q - u if self.excess else u

    def label(self, arguments: Sequence[Array]) -> Indices:
        """Return the label of each point's set, given values of q, lower and upper."""
        q, lower, upper = arguments[:3]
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
