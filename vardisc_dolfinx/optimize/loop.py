"""The one loop that all methods share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .coarse import Ladder
from .inactive import Accuracy, newton_direction
from .iterate import Iterate
from .step_sizes import Rule
from .stopping import Settings, Stopping


@dataclass(frozen=True)
class Report:
    """An iterate, and the step that led to it."""

    iterate: Iterate
    error_bound: float
    step_length: float
    cg_iterations: int


Observer = Callable[[Report], None]


@dataclass(frozen=True)
class Loop:
    """An iteration: a direction, a step length, a stopping test.

    Attributes:
        rule: Picks the step length.
        forcing: CG's relative accuracy, given the last change of u relative to ‖u‖. `None`
            steps along the residual, which is the fixed-point iteration.
        steps: Return after so many steps, whatever the bound.
    """

    rule: Rule
    forcing: Callable[[float], float] | None
    steps: int | None = None

    def __call__(self, iterate: Iterate, settings: Settings, observe: Observer) -> Iterate:
        """Run from `iterate`, and show every iterate to `observe`, the first included."""
        # A copy: the caller's would hold its results in memory, and may have stale ones.
        stopping, iterate = Stopping(settings), replace(iterate)
        observe(Report(iterate, stopping.observe(iterate, None, math.inf), 0.0, 0))
        taken, change, ladder = 0, math.inf, Ladder(iterate.model)
        while taken < self.steps if self.steps else not stopping.done(iterate):
            derivative = None
            try:
                direction = iterate.residual
                if self.forcing is not None:
                    derivative = iterate.controls.derivative()
                    relative = self.forcing(change / (iterate.controls.norm or 1e-300))
                    if not np.delete(iterate.controls.sizes, 1, axis=1).any():
                        relative = exact(0.0)  # The problem may well be linear.
                    absolute = 0.1 * max(stopping.target(iterate), stopping.noise)
                    accuracy = Accuracy(relative, absolute)
                    direction = newton_direction(
                        iterate, derivative, accuracy, ladder, settings.prefix
                    )
                size = iterate.controls.in_control_norm(direction.energy)
                t, iterate = self.rule(iterate, direction)
                # On the rounding floor, the line search shortens steps at random.
                tiny = 0 < size <= 1e-7 * iterate.controls.norm
                change = (size or iterate.bound) if t == 1 or tiny else math.inf
                bound = stopping.observe(iterate, derivative, change)
            finally:
                if derivative is not None:
                    derivative.destroy()
            observe(Report(iterate, bound, t, direction.cg_iterations))
            taken += 1
        return iterate


def exact(_: float) -> float:
    """The steps as the paper defines them."""
    return 1e-10
