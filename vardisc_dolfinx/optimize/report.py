"""What an algorithm tells its caller about each iterate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

from .iterate import Iterate
from .restart import RestartState

#: The digits that a solve gains by default.
DIGITS = 10


@dataclass(frozen=True)
class Report:
    """An iterate, the step that led to it, and what is needed to go on from it.

    The first report of a run has the step length 0.

    Attributes:
        round: From 1 on, that of the loop around the algorithm; 0 without one.
        digits: How many of a solve's `DIGITS` that loop has gained. The iterate's own bound may
            show more, since it is one for the problem of this round.
    """

    iterate: Iterate
    error_bound: float
    step_length: float
    cg_iterations: int
    restart: RestartState
    round: int = 0
    digits: float = DIGITS

    def without_bound(self) -> "Report":
        """Return the report of an iterate that belongs to another problem than the user's."""
        return replace(self, error_bound=math.inf)


Observer: TypeAlias = Callable[[Report], None]
