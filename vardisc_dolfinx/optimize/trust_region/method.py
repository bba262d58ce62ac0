"""The iteration of the trust-region Newton method."""

import math
from dataclasses import dataclass

from ...arrays import EPS, Array
from ...errors import Breakdown, ConvergenceError, StepLimit
from ...linalg.matrices import multiply
from ...linalg.options import Options
from ...linalg.scope import Scope
from ...parallel import dot
from ..iterate import Iterate
from ..model import NonlinearModel
from ..report import Observer, Report
from ..restart import RestartState, TrustRegionState
from ..settings import Settings
from ..stopping import check_bounded
from .escape import escape
from .metric import Metric
from .reduced_cost import CoefficientSpace, Point, ReducedCost, Trial
from .search import GOOD, search
from .step import Subproblem

# The first radius is this multiple of the step to the model's minimum along the steepest descent.
_FIRST_RADIUS = 10.0
# The region shrinks if the cost falls by less than this share of what the model predicts.
_POOR = 0.25
# It grows by the first factor; by the second while no step has failed, and the model is so exact.
_GROWTH, _FIRST_GROWTH, _EXACT = 2.5, 10.0, 0.02
# One step tries so many ever smaller regions.
_REGIONS = 6
# CG reduces the gradient at least by this factor.
_LOOSEST = 0.1
# After so many steps that show neither in the cost nor in the gradient, rounding is reached.
_IDLE_STEPS = 2


def l2_norm(space: CoefficientSpace, x: Array) -> float:
    """Return ‖u‖ of the controls with these coefficients."""
    return math.sqrt(abs(dot(space.comm, x, multiply(space.mass, x))))


def stationarity(point: Point, options: Options) -> float:
    """Return the error bound of a point: the L² norm of its steepest descent."""
    with Scope() as scope:
        at_lower, at_upper = point.x <= point.space.lower, point.x >= point.space.upper
        descent = scope.own(Metric(point, options)).steepest(point.gradient, at_lower, at_upper)
        return l2_norm(point.space, descent.direction)


@dataclass
class _Progress:
    """What one step passes on to the next.

    Attributes:
        radius: That of the trust region, in the metric R; 0 before the first step.
        first_gradient: The R-norm of the steepest descent at the start.
        least_gradient: The least one since a step last showed in the cost.
        idle_steps: The steps since then that have not halved it.
        growth: The factor on the radius after a step that the model has predicted exactly.
    """

    radius: float
    steps: int = 0
    length: float = 0.0
    cg_iterations: int = 0
    first_gradient: float = 0.0
    least_gradient: float = math.inf
    idle_steps: int = 0
    growth: float = _FIRST_GROWTH

    def after_step(self, size: float, t: float, ratio: float) -> None:
        """Adjust the radius to a step's size, its length t, and its share of the descent."""
        if t < 1 or ratio < _POOR:
            self.radius, self.growth = size if t < 1 else size / 2, _GROWTH
        elif ratio > GOOD:
            growth = self.growth if abs(ratio - 1) < _EXACT else _GROWTH
            self.radius = max(self.radius, growth * size)


class TrustRegion:
    """Finds a local minimum of the reduced cost within the bounds. Each run goes on from the last.

    Attributes:
        point: The one that was reported last.
    """

    point: Point

    def __init__(self, space: CoefficientSpace, x: Array, quadratic: bool) -> None:
        """The first run starts at x. If the cost is `quadratic`, its first step may be long."""
        self._space = space
        self._comm = space.comm
        self._x = x
        self._quadratic = quadratic
        self._runs = 0

    def __call__(self, model: NonlinearModel, settings: Settings, observe: Observer) -> Iterate:
        """Return the last iterate, which belongs to the model as it is left."""
        resumed = settings.restart.trust_region
        progress = _Progress(resumed.radius if resumed else 0.0)
        # A new multiplier may change the gradient by less than the tolerance, and must still act.
        least_steps = min(self._runs, 1)
        self._runs += 1
        self._cost = ReducedCost(model, self._space)
        point = self._cost.start(self._x)
        while True:
            with Scope() as scope:
                metric = scope.own(Metric(point, settings.options))
                subproblem = Subproblem(point, metric, settings)
                steepest = subproblem.steepest.direction
                bound, gradient = l2_norm(self._space, steepest), metric.norm(steepest)
                iterate, self.point, self._x = point.iterate(bound), point, point.x
                restart = RestartState(trust_region=TrustRegionState(progress.radius))
                observe(Report(iterate, bound, progress.length, progress.cg_iterations, restart))

                progress.first_gradient = progress.first_gradient or gradient
                vanishing = EPS**2 * progress.first_gradient  # This ends a run towards x = 0.
                target = max(_target(point, metric, bound, gradient, settings), vanishing)
                on_floor = self._is_on_floor(progress, bound, gradient, target, settings)
                too_soon = progress.steps < least_steps and gradient > 0
                trial = None
                if (gradient <= target or on_floor) and not too_soon:
                    if settings.provisional and progress.steps:
                        return iterate
                    trial = escape(self._cost, subproblem)
                    if trial is None:
                        return iterate
                if progress.steps >= settings.max_iterations:
                    raise StepLimit("The trust-region method has taken all its steps.")
                if trial is None:
                    trial = self._step(subproblem, progress, target, settings)
                else:
                    progress = _Progress(metric.norm(trial.x - point.x), progress.steps, 1.0)
                progress.steps += 1
                check_bounded(self._comm, trial.x)
                point = self._cost.accept(trial)

    def _is_on_floor(
        self, progress: _Progress, bound: float, gradient: float, target: float, settings: Settings
    ) -> bool:
        """Return whether rounding has ended the progress. Raise if that is not enough."""
        if not math.isfinite(gradient):
            raise Breakdown("The iteration diverges", "bound the controls, or raise `alpha`")
        if gradient < progress.least_gradient / 2:
            progress.least_gradient, progress.idle_steps = gradient, 0
        on_floor = progress.idle_steps >= _IDLE_STEPS
        if on_floor and settings.tol is not None and gradient > target:
            raise ConvergenceError(
                f"`tol` = {settings.tol:.3g} is below the rounding floor of this problem, about "
                f"{bound:.0e}: raise it, or leave it at None."
            )
        return on_floor

    def _step(
        self, subproblem: Subproblem, progress: _Progress, target: float, settings: Settings
    ) -> Trial:
        """Return a trial that lowers the cost, and bring the `progress` up to date."""
        point, metric = subproblem.point, subproblem.metric
        gradient = metric.norm(subproblem.steepest.direction)
        forcing = min(_LOOSEST, math.sqrt(gradient / progress.first_gradient))
        tolerance = max(forcing * gradient, 0.3 * min(target, gradient))
        if not progress.radius:
            progress.radius = self._first_radius(point, subproblem, gradient)
        for _ in range(_REGIONS):
            step = subproblem.solve(progress.radius, tolerance)
            size = metric.norm(step.d)
            found = search(self._cost, subproblem, step, settings)
            if found is not None:
                break
            self._cost.restore(point)
            progress.radius = min(size, progress.radius) / 100
        else:
            raise Breakdown(
                "No step lowers the objective",
                "smooth the kinks of `F` and `J`, or bound the controls to where `F` is solvable",
            )
        trial, t, ratio = found
        # At a kink the region collapses, and a step does not show although the gradient is large.
        is_newton_step = t == 1 and size < progress.radius / 2
        if step.descent() <= point.rounding and (is_newton_step or gradient**2 <= point.rounding):
            progress.idle_steps += 1
        else:
            progress.least_gradient, progress.idle_steps = math.inf, 0
        progress.after_step(t * size, t, ratio)
        progress.length, progress.cg_iterations = t, subproblem.iterations
        return trial

    def _first_radius(self, point: Point, subproblem: Subproblem, gradient: float) -> float:
        """Return a multiple of the length at which the curvature outweighs the steepest slope."""
        if self._quadratic:  # With a convex J, the curvature is at least about that of R.
            return _FIRST_RADIUS * gradient
        size = point.hessian(subproblem.steepest.direction / gradient).size
        return _FIRST_RADIUS * gradient / (size or 1.0)


def _target(
    point: Point, metric: Metric, bound: float, gradient: float, settings: Settings
) -> float:
    """Return the R-norm of the steepest descent at which the tolerance is met.

    Without `tol`, the descent must be small beside x both in L² and in R. Only the latter sees a
    control that is small for its units.
    """
    per_bound = gradient / bound if bound else math.inf
    if settings.tol is not None:
        return settings.tol * per_bound
    in_l2 = l2_norm(point.space, point.x)
    return settings.relative_tol * min(metric.norm(point.x), in_l2 * per_bound if in_l2 else 0.0)
