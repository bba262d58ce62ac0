"""Give penalties their weights from the start, in a problem that is not known to be convex.

A round that ignores a constraint may diverge there, or end where the constraint has no gradient. So
each penalty outweighs the objective's curvature, as measured where the iterates are.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..parallel import dot, total
from .iterate import Iterate
from .model import NonlinearModel
from .penalty import Penalty
from .penalty_weights import Rounds, first_weight, load_of

# A penalty has this multiple of the curvature. A stiffer one makes a narrow valley, which may bend.
_STIFF = 10.0
# A number's weight is measured again once it has changed by this share of its size.
_CHANGED = 0.75
# A violated bound without a gradient gets this weight, until a step has left that point.
_OVERWHELMING = 1e60


class Weighing:
    """Measures the weights, and tells when that is due.

    Attributes:
        settled: Whether a round has ended. From then on, only missing weights are measured.
    """

    def __init__(self, model: NonlinearModel, rounds: Rounds, settled: bool) -> None:
        self._model = model
        self._rounds = rounds
        self._comm = model.quadratic.comm
        self.settled = settled
        # For each constraint that has been weighed: the sum of its values, and the direction used.
        self._sums: dict[int, float] = {}
        self._directions: dict[int, Array] = {}
        self._pending: set[int] = set()

    def due(self, penalties: Sequence[Penalty], is_broken: Sequence[bool]) -> list[int]:
        """Return the numbers of the penalties to weigh at the model's present point."""
        return [
            k
            for k, penalty in enumerate(penalties)
            if (is_broken[k] and not penalty.weight)
            or k in self._pending
            or self._has_changed(k, penalty)
        ]

    def is_overwhelming(self, penalty: Penalty) -> bool:
        """Return whether a penalty still has the weight for a point where it has no gradient."""
        return penalty.weight == _OVERWHELMING

    def _sum(self, penalty: Penalty) -> float:
        return float(
            total(self._comm, penalty.bounds.values(self._model.linearization_point).sum())
        )

    def _has_changed(self, k: int, penalty: Penalty) -> bool:
        if self.is_overwhelming(penalty):
            return self._sum(penalty) != self._sums.get(k)
        if self.settled or not penalty.bounds.is_one_number(self._comm):
            return False
        if k not in self._sums:
            return True
        now, then = self._sum(penalty), self._sums[k]
        return abs(now - then) > _CHANGED * max(abs(now), abs(then))

    def weighed(self, k: int, penalty: Penalty, iterate: Iterate, is_broken: bool) -> Penalty:
        """Return the penalty with the weight for the present point, which is the iterate's.

        A bound on one number gets it even where it holds, so that no step runs far beyond it.
        """
        if penalty.weight:  # It is part of the curvature, so the round first begins without it.
            self._pending.add(k)
            return replace(penalty, weight=0.0)
        self._pending.discard(k)
        model, state, bounds = (
            self._model.quadratic,
            self._model.linearization_point,
            penalty.bounds,
        )
        if bounds.is_one_number(self._comm):
            self._directions[k] = np.ones(len(bounds.lower))
        elif is_broken:
            violations = bounds.violations(state)
            self._directions[k] = violations / dot(self._comm, violations, violations) ** 0.5
        self._sums[k] = self._sum(penalty)
        if k not in self._directions:  # A resumed run does not know where it was broken.
            return penalty
        direction = self._directions[k]
        stiffness = self._rounds.stiffness(model, iterate, load_of(bounds, direction, model))
        if stiffness is not None:
            return replace(penalty, weight=_STIFF * stiffness)
        if not is_broken:
            return replace(penalty, weight=0.0)
        # The controls that act on it may all be at their bounds.
        weight = first_weight(self._rounds, model, iterate, bounds, state)
        return replace(penalty, weight=weight or _OVERWHELMING)
