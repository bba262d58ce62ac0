"""Sequential quadratic programming (SQP) around Newton's method, for nonlinear problems.

Each step solves the quadratic model, with undiscretized controls, and searches along the line to
its solution. A point on that line is no projection, but only its moments and its cost are needed:
the moments are linear, and by convexity the cost is at most the mean of the ends' costs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..controls.combined import ControlMap
from ..errors import Breakdown, ConvergenceError, InputError, StepLimit
from ..parallel import anywhere, dot
from .cross_term import padded, with_cross_term
from .iterate import Iterate
from .methods import NEWTON
from .model import NonlinearModel
from .report import Observer, Report
from .restart import RestartState, SQPState
from .settings import INNER_STEPS, Settings
from .stopping import Stopping


class _Convexification(NamedTuple):
    """The shift of a model's Hessian towards a convex one, and the weight of its cross term."""

    shift: float
    cross_weight: float


# The models to try in turn. The exact one comes first. The last is convex, and its failure
# ends the run.
_EXACT, _GAUSS_NEWTON = _Convexification(0.0, 1.0), _Convexification(0.0, 0.0)
_SHIFTED = _Convexification(0.1, 0.0), _Convexification(1.0, 0.0)
# Without convexity Newton's method has no line search. It gets so many full steps.
_FULL_STEPS = 30
# A step that changes the state by less, relative to its size, is near rounding.
_TINY = 1e-10
# The line search gives up at this share of its first length: with the last model, and before.
_SHORTEST_AT_LAST, _SHORTEST = 1e-9, 0.05
# Armijo's rule asks for this share of the predicted descent.
_ARMIJO_SHARE = 1e-4
# The objective is known to this share of its terms.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Start:
    """Where SQP begins.

    Attributes:
        controls: The coefficients of the controls' stand-ins.
        cost: A bound of their cost. It is infinite for controls that the user gave.
        adjoint: The adjoint there, if one is known.
    """

    controls: Array
    cost: float
    adjoint: Array | None


@dataclass(frozen=True)
class _Point:
    """A `Start` with an adjoint."""

    controls: Array
    cost: float
    adjoint: Array

    def towards(self, end: "_Point", t: float) -> "_Point":
        """Return the point at the share t of the way to `end`."""
        if t == 1:
            return end
        return _Point(
            (1 - t) * self.controls + t * end.controls,
            (1 - t) * self.cost + t * end.cost,
            (1 - t) * self.adjoint + t * end.adjoint,
        )


@dataclass(frozen=True)
class _Progress:
    """A point, and the step that led to it. `model_number` says which model gave that step."""

    point: _Point
    length: float
    model_number: int
    cg_iterations: int


class SQP:
    """Finds a stationary point of a nonlinear problem."""

    def __init__(
        self,
        model: NonlinearModel,
        read_controls: Callable[[], ControlMap],
        first_length: Callable[[Array, float], float] = lambda *_: 1.0,
    ) -> None:
        """Take the problem.

        Args:
            model: The state equation and the cost.
            read_controls: Returns the controls' map at the model's present point.
            first_length: Returns the step length at which a line search starts, given the change
                of the state and the rise of the controls' cost in the full step.
        """
        self._model = model
        self._read_controls = read_controls
        self._first_length = first_length

    def __call__(
        self, start: Start, settings: Settings, observe: Observer
    ) -> tuple[Iterate, Start]:
        """Return the last iterate, which belongs to the model as it is left, and the last point."""
        model, resumed = self._model, settings.restart.sqp
        stopping = Stopping(settings)
        progress = _Progress(
            self._first_point(start), 0.0, resumed.model_number if resumed else 0, 0
        )
        # Only after a full step is the state that of the iterate's own control.
        full_step = resumed.full_step if resumed else start.adjoint is not None
        paired, resting = start.adjoint is None, False
        while True:
            point, state = progress.point, model.linearization_point
            model.update_hessian(point.adjoint[: len(state)])
            cross_load = model.cross_load()
            exact = with_cross_term(model.quadratic, cross_load)
            iterate = Iterate(exact, self._read_controls(), exact.zeros(), point.adjoint, paired)

            # Of the step, the stopping test needs to know only whether it was full.
            change = (iterate.controls.norm or 1.0) if progress.length == 1 else math.inf
            bound = stopping.observe(iterate, None, change, resting)
            own = SQPState(
                state, point.adjoint, point.cost, progress.model_number, full_step, point.controls
            )
            restart = RestartState(sqp=own)
            observe(Report(iterate, bound, progress.length, progress.cg_iterations, restart))
            if stopping.done(iterate, may_end=full_step):
                return iterate, Start(point.controls, point.cost, point.adjoint)

            inner = _inner_settings(settings, iterate, stopping.target(iterate))
            progress = self._step(iterate, cross_load, progress, inner)
            full_step, paired = progress.length == 1, False
            resting = full_step and self._has_hardly_moved(state)

    def _first_point(self, start: Start) -> _Point:
        """Linearize at the state of the start's controls, and return the start with an adjoint."""
        model, adjoint = self._model, start.adjoint
        model.start(start.controls)
        if adjoint is None:
            adjoint = model.quadratic.solve_adjoint(model.cost_gradient)
        if model.bilinear and len(adjoint) == len(model.linearization_point):
            adjoint = padded(adjoint)
        return _Point(start.controls, start.cost, adjoint)

    def _has_hardly_moved(self, before: Array) -> bool:
        """Return whether the present state differs from the one `before` by hardly any digits."""
        model = self._model
        sizes = model.quadratic.term_sizes(abs(before), abs(before)).state
        moved = abs(model.linearization_point - before) > _TINY * sizes
        return not anywhere(model.quadratic.comm, moved.any())

    def _step(
        self, iterate: Iterate, cross_load: Array | None, last: _Progress, settings: Settings
    ) -> _Progress:
        """Return the next point, from the first of ever more convex models that gives one."""
        model, point = self._model, last.point
        candidates = [_EXACT, _GAUSS_NEWTON, *_SHIFTED] if model.bilinear else [_EXACT, *_SHIFTED]
        cg_iterations: list[int] = []
        for number in range(max(last.model_number - 1, 0), len(candidates)):
            shift, cross_weight = candidates[number]
            is_last = number == len(candidates) - 1
            start = iterate  # It has the exact model, and has been solved for its residual.
            if number:
                model.update_hessian(point.adjoint[: len(model.linearization_point)], shift)
                quadratic = with_cross_term(model.quadratic, cross_load, cross_weight)
                start = replace(iterate, model=quadratic)
            full_steps = math.inf if is_last else _FULL_STEPS
            try:
                solved = _solve_model(start, settings, full_steps, cg_iterations)
            except ConvergenceError:
                if is_last:
                    raise
                continue
            found = self._line_search(point, solved, _SHORTEST_AT_LAST if is_last else _SHORTEST)
            if found is not None:
                return _Progress(*found, number, sum(cg_iterations))
        raise ConvergenceError(
            "No step lowers the objective: the state equation may have no solution nearby."
        )

    def _line_search(
        self, point: _Point, solved: Iterate, shortest: float
    ) -> tuple[_Point, float] | None:
        """Return the point and the step length of Armijo's rule on the objective, or `None`.

        The line leads to the `solved` model's solution. On success, the model has moved.
        """
        model, comm = self._model, solved.model.comm
        no_change = np.zeros_like(model.linearization_point)
        change = solved.produced_state[: len(no_change)]
        end = _Point(solved.controls.coefficients(), solved.controls.cost, solved.adjoint)
        cost, rise = model.cost(no_change), end.cost - point.cost
        slope = dot(comm, model.cost_gradient, change) + rise
        state_terms = dot(comm, abs(model.cost_gradient), abs(model.linearization_point))
        rounding = _ROUNDING * (abs(cost) + end.cost + state_terms)
        t = self._first_length(change, rise)
        shortest *= t
        while t >= shortest and slope <= rounding:
            trial = point.towards(end, t)
            state = model.solve_state(trial.controls, t * change)
            allowed = cost + rounding + _ARMIJO_SHARE * t * min(slope, 0.0)
            if state is not None and self._descends(state, t * rise, allowed):
                model.move(state, trial.controls)
                if model.bilinear:  # The δy in the adjoint counts from the new state.
                    trial = replace(trial, adjoint=trial.adjoint - np.r_[0 * state, state])
                return trial, t
            model.move(no_change, point.controls)  # The failed solve may have left other factors.
            t /= 2
        return None

    def _descends(self, state: Array, rise: float, allowed: float) -> bool:
        """Return whether the cost of a state, plus the `rise` of the controls', is `allowed`."""
        try:
            cost = self._model.cost(state)
        except InputError:  # J is not finite there.
            return False
        # A start that the user gave has no known cost, and need not obey the bounds: any step does.
        return rise == -math.inf or cost + rise <= allowed


def _inner_settings(settings: Settings, iterate: Iterate, target: float) -> Settings:
    """Return the settings for the model at an iterate, where SQP itself has this `target`.

    An error of the order of the bound squared keeps the convergence quadratic.
    """
    bound = iterate.bound
    norm = iterate.controls.norm or bound
    quadratic = 1e-2 * min(bound, norm) * min(1.0, bound / (norm or 1.0))
    return replace(
        settings.for_new_run(),
        tol=None,
        absolute_tol=max(quadratic, 0.3 * target),
        far_start=bound > 0.1 * norm,
        max_iterations=INNER_STEPS,
        provisional=True,
    )


def _solve_model(
    start: Iterate, settings: Settings, full_steps: float, cg_iterations: list[int]
) -> Iterate:
    """Return the solution of a quadratic model, within so many `full_steps` of Newton's method.

    The iterations of each step are appended to `cg_iterations`, also if the run fails.
    """

    def watch(report: Report) -> None:
        nonlocal full_steps
        cg_iterations.append(report.cg_iterations)
        if report.step_length == 1:
            full_steps -= 1
        if full_steps < 0:
            raise ConvergenceError("Newton's method wanders.")

    try:
        return NEWTON(start, settings, watch)
    except StepLimit:
        raise Breakdown(
            f"The quadratic model of an SQP step was not solved in {INNER_STEPS} Newton steps",
            "start from the solution for a larger `alpha`",
        ) from None
