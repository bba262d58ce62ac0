"""A step of SQP: solve the quadratic model, with a proximal term if it needs one, and search.

At the controls u_k = clip(q_k), the proximal term is the *damping* μ times the Bregman distance of
the controls' own cost. The model's controls are then clip(q), with

    q = (μ q_k + reference - B*p / alpha) / (1 + μ).

That is the same problem with a larger alpha and another reference, so the same Newton method solves
it, and no control is discretized. A large μ makes the model convex and the step short. A point that
does not move is stationary for any μ.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from ...controls.combined import ControlMap
from ...errors import Breakdown, ConvergenceError, StepLimit
from ...linalg.scope import Scope
from ...parallel import dot
from ..cross_term import CrossTerm
from ..iterate import Iterate
from ..methods import NEWTON
from ..model import NonlinearModel
from ..report import Report
from ..settings import INNER_STEPS, Settings
from .point import Merit, Point, Trial

# Without convexity Newton's method has no sure line search. It gets so many full steps.
_FULL_STEPS = 30
# A model that has not yet proved true gets so many PDE solves.
_FIRST_BUDGET = 200
# The line search gives up at this share of its first length: for a convex problem, and otherwise.
_SHORTEST_IF_CONVEX, _SHORTEST = 1e-9, 0.05
# Armijo's rule asks for this share of the predicted descent.
_ARMIJO_SHARE = 1e-4
# Below the first share of the predicted descent the damping grows, and above the second it falls.
_POOR, _GOOD = 0.25, 0.75
# The factors on the damping after a model that has failed, and after a good step.
_RISE, _FALL = 4.0, 5.0
# A smaller damping is dropped.
_LEAST_DAMPING = 0.03
# A good step with damping is doubled at most so many times.
_DOUBLINGS = 10
# The most models that one step tries.
_MODELS = 30


@dataclass
class Damping:
    """What the steps of one solve have learnt of their models.

    Attributes:
        weight: μ for the next step.
        fall: The factor by which a good step lowers it. It grows while no model fails.
        budget: The PDE solves that a model may take.
        trusted: Whether the last step did as its model had predicted.
        descent: By how much it lowered the objective.
        gauss_newton: Whether the model without its cross term is tried before any damping. That
            suits a close fit. It ends for good once such a step fails, is shortened or creeps.
    """

    weight: float = 0.0
    fall: float = _FALL
    budget: float = _FIRST_BUDGET
    trusted: bool = False
    descent: float = math.inf
    gauss_newton: bool = True

    def after_failure(self, first: float) -> None:
        """Raise the weight after a model that gave no step. From 0 it goes to `first`."""
        self.weight = _RISE * self.weight or first
        self.fall = _FALL

    def after_step(self, t: float, ratio: float, descent: float) -> None:
        """Adjust the weight after a step of length t, with this share of the predicted descent."""
        self.trusted, self.descent = t == 1 and ratio > _GOOD, abs(descent)
        if self.trusted:
            self.weight /= self.fall
            self.fall = min(1.5 * self.fall, 2 * _FALL)
        elif t < 1 or ratio < _POOR:
            self.weight *= 2
        if self.weight < _LEAST_DAMPING:
            self.weight = 0.0


class Step(NamedTuple):
    """The next point, and how it was reached. It is `exact` after a full step of the true model."""

    point: Point
    length: float
    cg_iterations: int
    exact: bool


class Stepper:
    """Takes the steps of SQP."""

    def __init__(self, model: NonlinearModel, damping: Damping, convex: bool) -> None:
        """`convex` says that the problem is, so that its model needs no damping."""
        self._model = model
        self._damping = damping
        self._convex = convex

    def __call__(self, iterate: Iterate, point: Point, settings: Settings, target: float) -> Step:
        """Return the step from a point, and move the model there.

        `iterate` has the point's adjoint and the exact model. `target` is the bound to reach.
        """
        damping, merit = self._damping, Merit(self._model, point)
        cg_iterations: list[int] = []

        def step_of(start: Iterate, exact: bool) -> Step:
            """Return the step of the model that `start` holds, or raise a `ConvergenceError`."""
            inner = self._settings(settings, start, target)
            solved = self._solve_model(start, inner, cg_iterations)
            trial, t = self._search(iterate, point, solved, merit)
            return Step(merit.accept(trial), t, sum(cg_iterations), exact and t == 1)

        for _ in range(1 if self._convex else _MODELS):
            weight, start = damping.weight, iterate
            if weight:
                if point.unclipped is None:
                    return self._to_projection(iterate, point, merit, sum(cg_iterations))
                proximal = iterate.control_map.proximal(point.unclipped, weight)
                start = replace(iterate, control_map=proximal)
            try:
                return step_of(start, exact=not weight)
            except ConvergenceError as error:
                failure = error
            if damping.gauss_newton and not weight and isinstance(iterate.model, CrossTerm):
                damping.gauss_newton, before = False, damping.descent
                with suppress(ConvergenceError):
                    step = step_of(replace(iterate, model=iterate.model.gauss_newton()), False)
                    damping.gauss_newton = step.length == 1 and damping.descent <= before / 2
                    return step
            if not self._convex:
                damping.after_failure(0.0 if weight else _first_damping(iterate, point))
        raise failure

    def _to_projection(self, iterate: Iterate, point: Point, merit: Merit, spent: int) -> Step:
        """Return the step to the nearest projection, since the proximal term needs its q."""
        trial = merit.trial(point.projected(iterate.control_map, len(iterate.adjoint)))
        if trial.descent == -math.inf:
            raise _no_descent()
        return Step(merit.accept(trial), 1.0, spent, exact=False)

    def _settings(self, settings: Settings, start: Iterate, target: float) -> Settings:
        """Return the settings for a model, where SQP itself has this `target`.

        An error of the order of the bound squared keeps the convergence quadratic. With damping,
        the steps may be far shorter than the bound, so the error must not outweigh their descent.
        """
        bound, damping = start.bound, self._damping
        norm = start.controls.norm or bound
        tolerance = 1e-2 * min(bound, norm) * min(1.0, bound / (norm or 1.0))
        if damping.weight:
            tolerance = min(
                1e-2 * min(bound, norm), 0.1 * start.control_map.norm_bound(damping.descent)
            )
            target /= 1 + damping.weight
        return replace(
            settings.for_new_run(),
            tol=None,
            relative_tol=settings.relative_tol / (1 + damping.weight),
            absolute_tol=max(tolerance, 0.3 * target),
            far_start=bound > 0.1 * norm,
            max_iterations=INNER_STEPS,
            provisional=True,
            solve_limit=math.inf if self._convex else start.model.solves + damping.budget,
        )

    def _solve_model(self, start: Iterate, settings: Settings, cg_iterations: list[int]) -> Iterate:
        """Return the solution of a quadratic model, or raise a `ConvergenceError`.

        The iterations of each step are appended to `cg_iterations`, also if the run fails.
        """
        full_steps = 0

        def watch(report: Report) -> None:
            nonlocal full_steps
            cg_iterations.append(report.cg_iterations)
            full_steps += report.step_length == 1
            if full_steps > _FULL_STEPS and not self._convex:
                raise ConvergenceError("Newton's method wanders.")

        try:
            return NEWTON.run(start, settings, watch)
        except StepLimit:
            raise Breakdown(
                f"The quadratic model of an SQP step was not solved in {INNER_STEPS} Newton steps",
                "start from the solution for a larger `alpha`",
            ) from None
        except ConvergenceError:
            if self._damping.trusted and start.model.solves > settings.solve_limit:
                self._damping.budget *= 2
            raise

    def _search(
        self, iterate: Iterate, point: Point, solved: Iterate, merit: Merit
    ) -> tuple[Trial, float]:
        """Return a trial and its length by Armijo's rule on the way to `solved`, or raise."""
        model, comm, damping = self._model, solved.model.comm, self._damping
        whole = solved.produced_state
        change = whole[: len(model.linearization_point)]
        end = Point.of(solved.controls, solved.adjoint)
        rise = end.cost - point.cost
        slope = dot(comm, model.cost_gradient, change) + rise
        curvature = dot(comm, whole, solved.model.hessian(whole))
        rounding = merit.rounding_towards(end)
        first = t = model.first_length(change, rise)
        shortest = first * (_SHORTEST_IF_CONVEX if self._convex else _SHORTEST)
        # `rise` holds the curvature of the controls' cost. So a good step has a positive slope if
        # the rest of the model has enough negative curvature, which must then count too.
        secant = slope + first * min(curvature, 0.0) / 2
        while t >= shortest and secant <= rounding:
            if damping.weight:  # The next step needs a projection again.
                trial = merit.trial(point.bent_towards(end, t, iterate.control_map), t * change)
            else:
                trial = merit.trial(point.towards(end, t), t * change)
            # A start that the user gave has no known cost, and need not obey the bounds.
            wanted = 0.0 if rise == -math.inf else -_ARMIJO_SHARE * t * min(secant, 0.0)
            if trial.descent >= wanted - rounding:
                if rise > -math.inf:
                    predicted = -t * (slope + t * curvature / 2)
                    ratio = (trial.descent + rounding) / (abs(predicted) + rounding or 1.0)
                    creeps = damping.weight and trial.descent > max(damping.descent / 2, rounding)
                    if creeps and t == 1 and ratio > _GOOD:
                        trial, t = _extended(trial, point, iterate.control_map, merit)
                    damping.after_step(min(t / first, 1.0), ratio, trial.descent)
                return trial, t
            merit.reject()
            t /= 2
        raise _no_descent()


def _extended(
    trial: Trial, start: Point, control_map: ControlMap, merit: Merit
) -> tuple[Trial, float]:
    """Return the best of a trial and its doublings, with its length.

    Near a saddle point the damping must outweigh the negative curvature, so its steps are short.
    """
    best, t = trial, 1.0
    for _ in range(_DOUBLINGS):
        longer = merit.trial(start.bent_towards(trial.point, 2 * t, control_map), 2 * best.change)
        if not longer.descent > best.descent:
            break
        best, t = longer, 2 * t
    return best, t


def _first_damping(iterate: Iterate, point: Point) -> float:
    """Return the model's curvature along its gradient, over that of the controls' cost."""
    control_map, model = iterate.control_map, iterate.model
    unclipped = point.unclipped
    if unclipped is None:
        unclipped = control_map.unclipped_near(point.controls)
    with Scope() as scope:
        derivative = scope.own(control_map.derivative_at(unclipped, len(iterate.adjoint)))
        load = derivative(iterate.adjoint)
    state, energy = model.solve(load), dot(model.comm, load, iterate.adjoint)
    curvature = abs(dot(model.comm, state, model.hessian(state)))
    return max(curvature / energy if energy else 0.0, 1.0)


def _no_descent() -> ConvergenceError:
    return Breakdown(
        "No step lowers the objective, so the state equation may have no solution nearby"
    )
