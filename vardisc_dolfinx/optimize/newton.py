"""The iteration that all methods for a linear-quadratic problem share."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

from ..linalg.scope import Scope
from ..memory import release_freed_memory
from .iterate import Iterate
from .line_search import StepRule, dual_search, full_step
from .newton_cg import Tolerance
from .newton_step import StepSolver
from .report import Observer, Report
from .restart import NewtonState, RestartState
from .settings import Settings
from .stopping import Stopping

# After a step of this share of ‖u‖, the next error would be near that of a rough rule.
_NEAR = 1e-2
# On the rounding floor, the line search shortens steps at random. Those below this share of ‖u‖
# therefore count as full.
_TINY_STEP = 1e-7
# CG's relative accuracy for a step that is to be exact, and for one that only has to find the sets.
_EXACT, _FOR_SETS = 1e-10, 0.1
# Before a search in the subspace, CG need reduce its residual only by this factor.
_LOOSE = 0.5


def exact_forcing(_: float) -> float:
    """Return the forcing term of Newton steps as the paper defines them: CG solves exactly."""
    return _EXACT


@dataclass(frozen=True)
class Iteration:
    """Repeats three things: a direction, a step length and a stopping test.

    Attributes:
        rule: Picks the step length. The dual search comes with the subspace.
        forcing: Returns CG's relative accuracy, given the last change of u relative to ‖u‖.
            `None` steps along the residual, which is the fixed-point iteration.
        rough_start: Whether curved cuts get a cheap rule while the steps are large.
        steps: Return after so many steps, whatever the bound.
    """

    rule: StepRule
    forcing: Callable[[float], float] | None
    rough_start: bool = False
    steps: int | None = None

    def run(self, iterate: Iterate, settings: Settings, observe: Observer) -> Iterate:
        """Return the last iterate. `observe` gets a report of each one, the first included."""
        iterate = copy(iterate)  # The caller's would hold all further results in memory.
        stopping = Stopping(settings, compensated=True)
        resumed = settings.restart.newton
        change = math.inf if resumed is None else resumed.change
        rough = (
            self.rough_start
            and settings.far_start
            and resumed is None
            and iterate.control_map.curved
        )
        if rough:
            iterate = replace(iterate, control_map=iterate.control_map.with_rough_rule())
        if rough and _needs_fine_rule(iterate, math.inf, stopping):
            iterate, rough = _with_fine_rule(iterate), False
        if not iterate.paired and iterate.bound <= _TINY_STEP * iterate.controls.norm:
            iterate = iterate.refined()  # A warm start may be the answer, but for a solve's error.
        bound = stopping.observe(iterate, None, math.inf)
        observe(Report(iterate, bound, 0.0, 0, _restart_state(iterate, change)))

        model, solves_at_start = iterate.model, iterate.model.solves
        subspace = settings.subspace if self.rule is dual_search and model.convex else None
        solver, taken = StepSolver(model, iterate.control_map, settings, subspace), 0
        with Scope(solver):
            while not self._is_done(iterate, taken, stopping):
                model.expect(stopping.solves_to_come(iterate, model.solves - solves_at_start))
                with Scope() as scope:
                    if self.forcing is None:
                        derivative, direction = None, iterate.residual
                    else:
                        derivative = scope.own(iterate.controls.derivative())
                        tolerance = _tolerance(self.forcing, iterate, change, stopping, settings)
                        direction = solver.direction(iterate, derivative, tolerance)
                    size = iterate.control_map.norm_bound(direction.energy)
                    resting = _may_be_on_floor_of_rule(iterate)
                    t, iterate = solver.step(
                        full_step if resting else self.rule, iterate, direction
                    )
                    cg_iterations = direction.cg_iterations
                    del direction
                    release_freed_memory(len(iterate.state))
                    if rough and _needs_fine_rule(iterate, size, stopping):
                        iterate, rough = _with_fine_rule(iterate), False
                    change = _change(iterate, size, t)
                    resting = resting and _may_be_on_floor_of_rule(iterate)
                    bound = stopping.observe(iterate, derivative, change, resting)
                observe(Report(iterate, bound, t, cg_iterations, _restart_state(iterate, change)))
                taken += 1
                if settings.sets_only and taken > 1 and t == 1:
                    break
        return iterate

    def _is_done(self, iterate: Iterate, taken: int, stopping: Stopping) -> bool:
        return stopping.done(iterate) if self.steps is None else taken >= self.steps


def _tolerance(
    forcing: Callable[[float], float],
    iterate: Iterate,
    change: float,
    stopping: Stopping,
    settings: Settings,
) -> Tolerance:
    """Return how accurately CG is to solve for the next step."""
    last = min(change, iterate.bound) / (iterate.controls.norm or 1e-300)
    relative, reduction = forcing(last), min(_LOOSE, last)
    if iterate.controls.all_inactive:  # The problem may well be linear, and one step solve it.
        relative = reduction = _EXACT
    if settings.sets_only:
        relative = max(relative, _FOR_SETS)
    return Tolerance(relative, 0.1 * max(stopping.target(iterate), stopping.noise), reduction)


def _may_be_on_floor_of_rule(iterate: Iterate) -> bool:
    """Return whether the bound may show the small jumps in the error of a curved rule."""
    return iterate.control_map.curved and iterate.bound <= _TINY_STEP * iterate.controls.norm


def _change(iterate: Iterate, size: float, t: float) -> float:
    """Return the size of the step that led to an iterate; infinite if the step was damped.

    `size` is that of its direction. It is 0 where that has no energy, and then the bound stands in.
    """
    tiny = 0 < size <= _TINY_STEP * iterate.controls.norm
    if t == 1 or tiny:
        return size or iterate.bound
    return math.inf


def _needs_fine_rule(iterate: Iterate, size: float, stopping: Stopping) -> bool:
    """Return whether the end is near, after a step of this size. No run ends on a rough rule."""
    near = _NEAR * iterate.controls.norm
    if 0 < size <= near:
        return True
    far = iterate.bound > max(near, stopping.target(iterate))
    return not far


def _with_fine_rule(iterate: Iterate) -> Iterate:
    return replace(iterate, control_map=iterate.control_map.with_fine_rule())


def _restart_state(iterate: Iterate, change: float) -> RestartState:
    return RestartState(newton=NewtonState(iterate.state, iterate.adjoint, iterate.paired, change))
