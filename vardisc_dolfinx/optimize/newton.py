"""The one loop that all methods share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .coarse import Ladder
from .inactive import Accuracy, newton_direction
from .iterate import Iterate
from .step_sizes import Rule, armijo, dual_search, full_step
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
        stopping = Stopping(settings)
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
                change = (size or iterate.bound) if t == 1 else math.inf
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


def _adaptive(change: float) -> float:
    """As accurate as the linearization will be, which keeps the convergence quadratic."""
    return max(min(0.1, change**2), 1e-8)


NEWTON = Loop(dual_search, _adaptive)


def _post_processing(iterate: Iterate, settings: Settings, observe: Observer) -> Iterate:
    """Solve with piecewise constant controls, then take two undamped steps."""
    start = replace(iterate, control_map=iterate.control_map.piecewise_constant())
    discrete = NEWTON(start, replace(settings, tol=None), lambda _: None)
    produced = discrete.moved(discrete.residual, 1.0)
    start = replace(produced, control_map=iterate.control_map)
    return Loop(full_step, exact, steps=2)(start, replace(settings, tol=None), observe)


METHODS: dict[str, Callable[[Iterate, Settings, Observer], Iterate]] = {
    "newton": NEWTON,
    "undamped": Loop(full_step, exact),
    "armijo": Loop(armijo, exact),
    "fixed-point": Loop(full_step, None),
    "post-processing": _post_processing,
}
