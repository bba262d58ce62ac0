"""Choose the weights of penalties by how strongly the controls respond to multipliers."""

from collections.abc import Callable, Sequence
from typing import Protocol

from ..arrays import Array
from ..parallel import dot
from .iterate import Iterate
from .model import Model, NonlinearModel
from .nodal_bounds import NodalBounds
from .penalty import Penalty
from .report import Observer
from .settings import Settings

#: A weight grows unless a round cuts the constraint's residual to this share.
PROGRESS = 0.1
# A bound on one number should gain so much, since stiffness costs CG little there.
_FAST = 3e-3
# A residual that keeps this share has hardly moved.
_NO_PROGRESS = 0.9
# A first weight lies between 10 to the minus and to the plus of this.
_DECADES = 120.0
# A multiplier this many times the one that would do for a linear control is as good as infinite.
_INFINITE = 1e12
# A bound on one number adds a single eigenvalue to a convex model, which costs CG one iteration
# whatever its size. So its first weight is larger by this factor, and each round gains as much.
_STIFF = 1e4


class Rounds(Protocol):
    """The algorithm that solves each round, from the point at which it last reported.

    In the methods that measure at that point, `model` has neither penalties nor a cross term.

    Attributes:
        convex: Whether the problem is known to be convex.
    """

    convex: bool

    def solve(self, model: NonlinearModel, settings: Settings, observe: Observer) -> Iterate:
        """Return the last iterate, which belongs to the model as it is left."""

    def gains(self, model: Model, iterate: Iterate, load: Array) -> Callable[[float], float]:
        """Return t ↦ how far the controls lower loadᵀy if the cost has t loadᵀy. It grows."""

    def stiffness(self, model: Model, iterate: Iterate, load: Array) -> float | None:
        """Return the objective's second derivative by loadᵀy; `None` if no control moves that."""

    def state_noise(self, iterate: Iterate) -> Array:
        """Return how far rounding moves the state."""


def load_of(bounds: NodalBounds, multipliers: Array, model: Model) -> Array:
    """Return (dc/dy)ᵀ multipliers."""
    load = model.zeros()
    bounds.add_transposed(multipliers, load)
    return load


def falls_short(
    rounds: Rounds, model: Model, iterate: Iterate, penalties: Sequence[Penalty], state: Array
) -> bool:
    """Return whether no controls within their bounds remove a whole state's violations."""
    load, needed = model.zeros(), 0.0
    for penalty in penalties:
        violations = penalty.bounds.violations(state)
        load += load_of(penalty.bounds, penalty.weight * violations, model)
        needed += penalty.weight * dot(model.comm, violations, violations)
    return rounds.gains(model, iterate, load)(_INFINITE) < _NO_PROGRESS * needed


def first_weight(
    rounds: Rounds, model: Model, iterate: Iterate, bounds: NodalBounds, state: Array
) -> float | None:
    """Return the weight whose multipliers would move the controls half of the way that is needed.

    If their bounds allow less, it is half of that. `None` means that they cannot help at all.
    """
    violations = bounds.violations(state)
    gain = rounds.gains(model, iterate, load_of(bounds, violations, model))
    low, high = -_DECADES, _DECADES
    wanted = min(dot(model.comm, violations, violations), gain(10**high)) / 2
    if not wanted > 0:
        return None
    while high - low > 0.5:
        middle = (low + high) / 2
        if gain(10**middle) < wanted:
            low = middle
        else:
            high = middle
    return 10**high * (_STIFF if bounds.is_one_number(model.comm) and rounds.convex else 1.0)


def raised_weight(weight: float, residual: float, last_residual: float, hurry: bool) -> float:
    """Return the weight for the next round. It grows the more, the less the residual has fallen.

    In a `hurry`, each round is to gain several digits.
    """
    if residual <= (_FAST if hurry else PROGRESS) * last_residual:
        return weight
    if residual < _NO_PROGRESS * last_residual:
        return weight * 10
    return weight * 100
