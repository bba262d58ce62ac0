"""Choose the weights of penalties by how strongly the controls respond to multipliers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..parallel import dot, total
from .iterate import Iterate
from .model import Model
from .penalty import Penalty

#: A weight grows unless a round cuts the constraint's residual to this share.
PROGRESS = 0.1
# A residual that keeps this share has hardly moved.
_NO_PROGRESS = 0.9
# A first weight lies between 10 to the minus and to the plus of this.
_DECADES = 120.0
# A multiplier this many times the one that would do for a linear control is as good as infinite.
_INFINITE = 1e12
# A bound on one number adds a single eigenvalue to a convex model, which costs CG one iteration
# whatever its size. So its first weight is larger by this factor, and each round gains as much.
_STIFF = 1e4


class ControlResponse:
    """How the controls act on the violations, if t γ · violations is added to the multipliers.

    It takes the state equation as linear, and the state in the adjoint equation as fixed.

    Attributes:
        needed: Σ γ |violations|², the `gain` that would remove the violations.
    """

    def __init__(
        self, model: Model, iterate: Iterate, penalties: Sequence[Penalty], state: Array
    ) -> None:
        """`model` has no cross term, and `state` is the whole one that the iterate produces."""
        self._comm = model.comm
        self.needed = 0.0
        load = model.zeros()
        for penalty in penalties:
            violations = penalty.bounds.violations(state)
            penalty.bounds.add_transposed(penalty.weight * violations, load)
            self.needed += penalty.weight * dot(self._comm, violations, violations)
        self._adjoint = iterate.adjoint
        self._adjoint_change = np.zeros_like(iterate.adjoint)
        self._adjoint_change[: len(load)] = model.solve_adjoint(load)
        self._control_map = iterate.control_map.with_rough_rule()
        self._load = self._control_map.at(iterate.adjoint).load

    def gain(self, t: float) -> float:
        """Return how far the new controls lower Σ γ violations · c. It grows with t."""
        with np.errstate(over="ignore", invalid="ignore"):
            controls = self._control_map.at(self._adjoint + t * self._adjoint_change)
            return dot(self._comm, self._adjoint_change, self._load - controls.load)

    def falls_short(self) -> bool:
        """Return whether no controls within their bounds remove the violations."""
        return self.gain(_INFINITE) < _NO_PROGRESS * self.needed


def first_weight(model: Model, iterate: Iterate, penalty: Penalty, state: Array) -> float | None:
    """Return the weight whose multipliers would move the controls half of the way that is needed.

    If their bounds allow less, it is half of that. `None` means that they cannot help at all.
    """
    response = ControlResponse(model, iterate, [replace(penalty, weight=1.0)], state)
    low, high = -_DECADES, _DECADES
    wanted = min(response.needed, response.gain(10**high)) / 2
    if not wanted > 0:
        return None
    while high - low > 0.5:
        middle = (low + high) / 2
        if response.gain(10**middle) < wanted:
            low = middle
        else:
            high = middle
    is_one_number = total(model.comm, len(penalty.bounds.lower)) == 1
    return 10**high * (_STIFF if is_one_number and model.convex else 1.0)


def raised_weight(weight: float, residual: float, last_residual: float) -> float:
    """Return the weight for the next round. It grows the more, the less the residual has fallen."""
    if residual <= PROGRESS * last_residual:
        return weight
    if residual < _NO_PROGRESS * last_residual:
        return weight * 10
    return weight * 100
