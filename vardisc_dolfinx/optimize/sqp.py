"""Sequential quadratic programming around the Newton loop, for nonlinear problems.

Each step solves the quadratic model, with undiscretized controls, and searches along the line to
its solution. A point on that line is no projection, but only its moments and its cost are needed:
the moments are linear, and by convexity the cost is at most the mean of the ends' costs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import Breakdown, ConvergenceError, InputError, StepLimit
from ..parallel import anywhere, dot
from .cross_term import CrossTerm, padded
from .iterate import Iterate
from .methods import NEWTON
from .model import ControlMapProtocol, Model, NonlinearModel
from .newton import Observer, Report
from .stopping import INNER_STEPS, Settings, Stopping

# The shift of the Hessian and the weight of the mixed term. The exact model comes first. The last
# is convex, so it cannot fail.
_MODELS = ((0.0, 1.0), (0.0, 0.0), (0.1, 0.0), (1.0, 0.0))
# Without convexity Newton's method has no line search. It gets so many full steps.
_FULL_STEPS = 30
# A step that changes the state by less, relative to its size, is near rounding.
_TINY = 1e-10


@dataclass(frozen=True)
class Point:
    """Controls by their coefficients and a bound of their cost, and an adjoint if there is one."""

    controls: Array
    cost: float
    adjoint: Array | None


class SQP:
    """Finds a stationary point.

    Attributes:
        point: Where it stands.
    """

    point: Point

    def __init__(
        self,
        model: NonlinearModel,
        read: Callable[[], ControlMapProtocol],
        first_length: Callable[[Array, float], float] = lambda *_: 1.0,
    ) -> None:
        """`read` gives the controls' map at the model's present point. A line search starts at the
        `first_length` for the change of the state and the rise of the controls' cost.
        """
        self._model, self._read, self._first_length = model, read, first_length

    def __call__(self, start: Point, settings: Settings, observe: Observer) -> Iterate:
        """The last iterate belongs to the model as it is left."""
        model, adjoint = self._model, start.adjoint
        model.start(start.controls)
        if adjoint is None:
            model.update_hessian()
            adjoint = model.solve_adjoint(model.adjoint_residual(model.zeros(), model.zeros()))
        if model.bilinear and len(adjoint) == len(model.offset):
            adjoint = padded(adjoint)
        point, level = replace(start, adjoint=adjoint), settings.notes.get("shift", 0)
        # Only after a full step is the state that of the iterate's own control.
        exact = settings.notes.get("exact", start.adjoint is not None)
        stopping, settings = Stopping(settings), replace(settings, notes={})
        t, spent, paired, resting = 0.0, 0, start.adjoint is None, False
        while True:
            self.point, iterate = point, replace(self._expanded(point), paired=paired)
            # Of the step, the stopping test needs to know only whether it was full.
            change = (iterate.controls.norm or 1.0) if t == 1 else math.inf
            report = Report(iterate, stopping.observe(iterate, None, change, resting), t, spent, {})
            observe(report.noting(**vars(point), offset=model.offset, shift=level, exact=exact))
            if stopping.done(iterate, may_end=exact):
                return iterate
            # An error of the order of the bound squared keeps the convergence quadratic.
            norm = iterate.controls.norm or iterate.bound
            wanted = 1e-2 * min(iterate.bound, norm) * min(1.0, iterate.bound / (norm or 1.0))
            inner = replace(settings, tol=None, enough=max(wanted, 0.3 * stopping.target(iterate)))
            inner, before = replace(inner, far=iterate.bound > 0.1 * norm), model.offset
            point, t, level, spent = self._step(iterate, point, level, inner)
            exact, paired = t == 1, False
            sizes = model.term_sizes(abs(before), abs(before)).state
            resting = exact and not anywhere(
                model.comm, (abs(model.offset - before) > _TINY * sizes).any()
            )

    def _expanded(self, point: Point) -> Iterate:
        """The iterate of the exact quadratic model at the present state."""
        assert point.adjoint is not None
        self._model.update_hessian(point.adjoint[: len(self._model.offset)])
        model: Model = self._model
        if self._model.bilinear:
            model = CrossTerm(model, self._model.cross_load(), 1.0)
        return Iterate.of_adjoint(model, self._read(), point.adjoint)

    def _step(
        self, iterate: Iterate, point: Point, before: int, settings: Settings
    ) -> tuple[Point, float, int, int]:
        """The next point, the step length, the model that worked, and the CG iterations."""
        assert point.adjoint is not None
        spent: list[int] = []
        mixed = iterate.model if isinstance(iterate.model, CrossTerm) else None
        models = [m for k, m in enumerate(_MODELS) if mixed or k != 1]
        for level in range(max(before - 1, 0), len(models)):
            last, (shift, weight) = level == len(models) - 1, models[level]
            self._model.update_hessian(point.adjoint[: len(self._model.offset)], shift)
            start = replace(iterate, model=mixed.with_weight(weight)) if mixed else iterate
            try:
                solved = _solved(start, settings, spent, math.inf if last else _FULL_STEPS)
            except ConvergenceError:
                if last:
                    raise
                continue
            if found := self._line_search(point, solved, shortest=1e-9 if last else 0.05):
                return *found, level, sum(spent)
        raise ConvergenceError(
            "No step lowers the objective: the state equation may have no solution nearby."
        )

    def _line_search(
        self, point: Point, solved: Iterate, shortest: float
    ) -> tuple[Point, float] | None:
        """Armijo's rule on the objective. On success, the model has moved to the new state."""
        model, n = self._model, len(self._model.offset)
        change, cost = solved.produced_state[:n], solved.controls.cost
        end = Point(solved.controls.coefficients(), cost, solved.adjoint)
        value, rise = model.cost(model.zeros()), cost - point.cost
        slope = dot(model.comm, model.slope, change) + rise
        terms = abs(value) + cost + dot(model.comm, abs(model.slope), abs(model.offset))
        t, rounding = self._first_length(change, rise), 1e-11 * terms
        shortest *= t
        while t >= shortest and slope <= rounding:
            trial = end if t == 1 else _between(point, end, t)
            state = model.solve_state(trial.controls, t * change)
            if state is not None and _descends(model, state, value + rounding, t, slope, rise):
                model.move(state, trial.controls)
                if model.bilinear:  # The δy in the adjoint counts from the new state.
                    trial = replace(trial, adjoint=trial.adjoint - np.r_[0 * state, state])
                return trial, t
            # The failed solve may have left other factors.
            model.move(model.zeros(), point.controls)
            t /= 2
        return None


def _solved(start: Iterate, settings: Settings, spent: list[int], full_steps: float) -> Iterate:
    """The solution of a quadratic model. `spent` gets the CG iterations."""

    def watch(report: Report) -> None:
        nonlocal full_steps
        spent.append(report.cg_iterations)
        full_steps -= report.step_length == 1
        if full_steps < 0:
            raise ConvergenceError("Newton's method wanders.")

    try:
        return NEWTON(start, replace(settings, max_iterations=INNER_STEPS), watch)
    except StepLimit:
        raise Breakdown(
            f"The quadratic model of an SQP step was not solved in {INNER_STEPS} Newton steps",
            "start from the solution for a larger `alpha`",
        ) from None


def _between(a: Point, b: Point, t: float) -> Point:
    pairs = zip(vars(a).values(), vars(b).values(), strict=True)
    return Point(*((1 - t) * first + t * second for first, second in pairs))


def _descends(
    model: NonlinearModel, state: Array, value: float, t: float, slope: float, rise: float
) -> bool:
    try:
        new = model.cost(state)
    except InputError:  # J is not finite there.
        return False
    # A start that the user gave has no known cost, and need not obey the bounds: any step will do.
    return rise == -math.inf or new + t * rise <= value + 1e-4 * t * min(slope, 0.0)
