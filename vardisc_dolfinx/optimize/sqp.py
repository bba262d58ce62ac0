"""Sequential quadratic programming around the Newton loop, for nonlinear problems.

Each step solves the quadratic model, with undiscretized controls, and searches along the line to
its solution. A point on that line is no projection, but only its load and its cost are needed:
the load is linear, and by convexity the cost is at most the mean of the ends' costs.
"""

import math
from dataclasses import dataclass, replace

from ..arrays import Array
from ..errors import ConvergenceError, InputError
from ..parallel import dot
from .iterate import Iterate
from .loop import Observer, Report
from .methods import NEWTON
from .protocols import ControlMap, NonlinearModel
from .stopping import Settings, Stopping

# The exact Hessian comes first. The last shift makes the model convex, so it cannot fail.
_SHIFTS = (0.0, 0.1, 1.0)


@dataclass(frozen=True)
class Start:
    """A control by its load and a bound of its cost, and the adjoint that defines it, if any."""

    load: Array
    cost: float
    adjoint: Array | None


def sqp(
    model: NonlinearModel, controls: ControlMap, start: Start, settings: Settings, observe: Observer
) -> Iterate:
    """Find a stationary point. The last iterate belongs to the model as it is left."""
    model.start(start.load)
    adjoint = start.adjoint
    if adjoint is None:
        model.update_hessian()
        adjoint = Iterate.of_state(model, controls, model.zeros()).adjoint
    model.update_hessian(adjoint)  # Without it, the first bound would see no curvature.
    iterate = Iterate(model, controls, model.zeros(), adjoint, paired=start.adjoint is None)
    point, level = replace(start, adjoint=adjoint), settings.notes.get("shift", 0)
    stopping = Stopping(settings)
    report = Report(iterate, stopping.observe(iterate, None, math.inf), 0.0, 0, {})
    # Only after a full step is the state that of the iterate's own control.
    exact = settings.notes.get("exact", start.adjoint is not None)
    settings = replace(settings, notes={})
    while True:
        observe(report.noting(**vars(point), offset=model.offset, shift=level, exact=exact))
        if stopping.done(iterate, may_end=exact):
            return iterate
        # An error of the order of the bound squared keeps the convergence quadratic.
        norm = iterate.controls.norm or iterate.bound
        wanted = 1e-2 * min(iterate.bound, norm) * min(1.0, iterate.bound / (norm or 1.0))
        inner = replace(settings, tol=None, enough=max(wanted, 0.3 * stopping.target(iterate)))
        point, t, level, cg_iterations = _step(model, iterate, point, max(level - 1, 0), inner)
        assert point.adjoint is not None
        iterate, exact = Iterate.of_adjoint(model, controls, point.adjoint), t == 1
        # Of the step, the stopping test needs to know only whether it was full.
        change = (iterate.controls.norm or 1.0) if exact else math.inf
        report = Report(iterate, stopping.observe(iterate, None, change), t, cg_iterations, {})


def _step(
    model: NonlinearModel, iterate: Iterate, point: Start, first: int, settings: Settings
) -> tuple[Start, float, int, int]:
    """The next point, the step length, the shift that worked, and the CG iterations."""
    spent: list[int] = []
    for level in range(first, len(_SHIFTS)):
        last = level == len(_SHIFTS) - 1
        model.update_hessian(iterate.adjoint, _SHIFTS[level])
        try:
            limits = replace(settings, max_iterations=200 if last else 30)
            solved = NEWTON(iterate, limits, lambda report: spent.append(report.cg_iterations))
        except ConvergenceError:
            if last:
                raise
            continue
        if found := _line_search(model, point, solved, shortest=1e-9 if last else 0.05):
            return *found, level, sum(spent)
    raise ConvergenceError(
        "No step lowers the objective: the state equation may have no solution nearby."
    )


def _line_search(
    model: NonlinearModel, point: Start, solved: Iterate, shortest: float
) -> tuple[Start, float] | None:
    """Armijo's rule on the objective. On success, the model has moved to the new state."""
    load, change = solved.controls.load, solved.produced_state
    value, cost = model.cost(model.zeros()), solved.control_map.cost(solved.adjoint)
    slope = dot(model.comm, model.slope, change) + cost - point.cost
    rounding = 1e-11 * (abs(value) + cost + dot(model.comm, abs(model.slope), abs(model.offset)))
    t = 1.0
    while t >= shortest and slope <= rounding:
        mixed = (1 - t) * point.load + t * load
        state = model.solve_state(mixed, t * change)
        if state is not None and _descends(
            model, state, value + rounding, t, slope, cost - point.cost
        ):
            model.move(state)
            assert point.adjoint is not None
            adjoint = solved.adjoint if t == 1 else (1 - t) * point.adjoint + t * solved.adjoint
            return Start(mixed, cost if t == 1 else (1 - t) * point.cost + t * cost, adjoint), t
        model.move(model.zeros())  # The failed solve may have left other factors.
        t /= 2
    return None


def _descends(
    model: NonlinearModel, state: Array, value: float, t: float, slope: float, rise: float
) -> bool:
    try:
        new = model.cost(state)
    except InputError:  # J is not finite there.
        return False
    # A start that the user gave has no known cost, and need not obey the bounds: any step will do.
    return rise == -math.inf or new + t * rise <= value + 1e-4 * t * min(slope, 0.0)
