"""The one loop that all methods share."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..quadrature.cuts import Accuracy
from .dense_step import Responses
from .iterate import Iterate
from .line_search import Rule
from .model import Notes
from .newton_cg import Tolerance, newton_direction
from .precondition.choice import PreconditionerChoice
from .stopping import Settings, Stopping

# After a step of this relative size, the next error would be near that of a rough rule.
_NEAR = 1e-2


@dataclass(frozen=True)
class Report:
    """An iterate, the step that led to it, and what is needed to go on from it."""

    iterate: Iterate
    error_bound: float
    step_length: float
    cg_iterations: int
    notes: Notes

    def noting(self, **notes: Any) -> "Report":
        """The report with further notes."""
        return replace(self, notes={**self.notes, **notes})


Observer = Callable[[Report], None]


@dataclass(frozen=True)
class Loop:
    """An iteration: a direction, a step length, a stopping test.

    Attributes:
        rule: Picks the step length.
        forcing: CG's relative accuracy, given the last change of u relative to ‖u‖. `None`
            steps along the residual, which is the fixed-point iteration.
        rough_start: Whether curved cuts get a cheap rule while the steps are large.
        steps: Return after so many steps, whatever the bound.
    """

    rule: Rule
    forcing: Callable[[float], float] | None
    rough_start: bool = False
    steps: int | None = None

    def __call__(self, iterate: Iterate, settings: Settings, observe: Observer) -> Iterate:
        """Run from `iterate`, and show every iterate to `observe`, the first included."""
        # A copy: the caller's would hold its results in memory, and may have stale ones.
        stopping, iterate = Stopping(settings, following=True), replace(iterate)
        taken, change = 0, settings.notes.get("change", math.inf)
        far = self.rough_start and settings.far and not settings.notes
        rough = far and iterate.control_map.curved

        def sharpened(iterate: Iterate, size: float) -> Iterate:
            """No run ends on a rough rule. `size` is that of the last direction."""
            nonlocal rough
            norm = iterate.controls.norm
            if not rough or (
                not 0 < size <= _NEAR * norm
                and iterate.bound > max(_NEAR * norm, stopping.target(iterate))
            ):
                return iterate
            rough = False
            return _with_accuracy(iterate, Accuracy.FINE)

        if rough:
            iterate = sharpened(_with_accuracy(iterate, Accuracy.ROUGH), math.inf)
        bound = stopping.observe(iterate, None, math.inf)
        observe(Report(iterate, bound, 0.0, 0, _notes(iterate, change)))
        with closing(PreconditionerChoice(iterate.model, settings)) as ladder:
            responses = Responses(iterate.model)
            while taken < self.steps if self.steps else not stopping.done(iterate):
                derivative = iterate.controls.derivative() if self.forcing else None
                try:
                    if derivative is None:
                        direction = iterate.residual
                    elif responses.serve(derivative):
                        direction = responses.direction(iterate, derivative)
                    else:
                        tolerance = self._tolerance(iterate, change, stopping, settings.stage)
                        prefix = settings.options.prefix + "inactive_"
                        direction = newton_direction(iterate, derivative, tolerance, ladder, prefix)
                    size = iterate.controls.in_control_norm(direction.energy)
                    t, iterate = self.rule(iterate, direction)
                    iterate = sharpened(iterate, size)
                    # On the rounding floor, the line search shortens steps at random.
                    tiny = 0 < size <= 1e-7 * iterate.controls.norm
                    change = (size or iterate.bound) if t == 1 or tiny else math.inf
                    bound = stopping.observe(iterate, derivative, change)
                finally:
                    if derivative is not None:
                        derivative.destroy()
                observe(Report(iterate, bound, t, direction.cg_iterations, _notes(iterate, change)))
                taken += 1
                if settings.stage and taken > 1 and t == 1:
                    break
        return iterate

    def _tolerance(
        self, iterate: Iterate, change: float, stopping: Stopping, stage: bool
    ) -> Tolerance:
        assert self.forcing is not None
        relative = self.forcing(min(change, iterate.bound) / (iterate.controls.norm or 1e-300))
        if not np.delete(iterate.controls.sizes, 1, axis=1).any():
            relative = exact(0.0)  # The problem may well be linear.
        absolute = 0.1 * max(stopping.target(iterate), stopping.noise)
        return Tolerance(max(relative, 0.1 * stage), absolute)


def _with_accuracy(iterate: Iterate, accuracy: Accuracy) -> Iterate:
    return replace(iterate, control_map=iterate.control_map.with_accuracy(accuracy))


def _notes(iterate: Iterate, change: float) -> Notes:
    return dict(state=iterate.state, adjoint=iterate.adjoint, paired=iterate.paired, change=change)


def exact(_: float) -> float:
    """The steps as the paper defines them."""
    return 1e-10
