"""Rules that pick a step length, and return it with the new iterate."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..errors import ConvergenceError
from ..parallel import dot
from .iterate import Direction, Iterate

StepRule: TypeAlias = Callable[[Iterate, Direction], tuple[float, Iterate]]

_ARMIJO_HALVINGS, _ARMIJO_SHARE = 40, 1e-4
# The dual search ends where the slope has this share of the first, or after so many trials.
_FLAT, _DUAL_TRIALS = 0.1, 60


def full_step(iterate: Iterate, direction: Direction) -> tuple[float, Iterate]:
    """Return the step of length 1."""
    return 1.0, iterate.moved(direction, 1.0)


def armijo(iterate: Iterate, direction: Direction) -> tuple[float, Iterate]:
    """Halve the step until the paper's merit function ‖p - p(u(p))‖² falls enough."""
    merit = iterate.model.l2_norm_squared(iterate.residual.adjoint)
    for halvings in range(_ARMIJO_HALVINGS):
        t = 0.5**halvings
        trial = iterate.moved(direction, t)
        wanted = (1 - 2 * _ARMIJO_SHARE * t) * merit
        if iterate.model.l2_norm_squared(trial.residual.adjoint) <= wanted:
            return t, trial
    raise ConvergenceError('Armijo\'s rule found no step length: use method="newton".')


def dual_search(iterate: Iterate, direction: Direction) -> tuple[float, Iterate]:
    """Return a step near the minimum of the convex dual function φ(t), or the one of length 1.

    Values of φ drown in rounding near the solution, so only its slope is used:
    φ'(t) = (t - 1) δyᵀM δy - δpᵀD δp - δpᵀ(B u(p + t δp) - B u(p)). It needs no PDE solve.
    """
    model = iterate.model
    t, trial = full_step(iterate, direction)
    if not iterate.paired:
        return t, trial
    curvature = dot(model.comm, direction.state, model.hessian(direction.state))
    if curvature < 0:  # With an indefinite M, φ need not be convex.
        return t, trial
    first_slope = -(curvature + direction.energy)
    slopes = {0.0: first_slope}
    for _ in range(_DUAL_TRIALS):
        change = dot(model.comm, direction.adjoint, trial.controls.load - iterate.controls.load)
        slopes[t] = first_slope + t * curvature - change
        if t == 1 and slopes[t] <= 0:
            break
        if abs(slopes[t]) <= _FLAT * abs(first_slope) and _descends(slopes, t, curvature):
            break
        t = _next_length(slopes)
        trial = iterate.moved(direction, t)
    return t, trial


def _descends(slopes: dict[float, float], t: float, curvature: float) -> bool:
    """Return whether φ(t) < φ(0) follows from the known slopes, and from φ'' ≥ curvature.

    Between two known lengths, the mean slope is at most the right one minus curvature · width / 2.
    A little less than that half is taken, so that the descent is strict.
    """
    lengths = np.array(sorted(s for s in slopes if s <= t))
    widths = np.diff(lengths)
    right_slopes = np.array([slopes[s] for s in lengths[1:]])
    return bool(widths @ (right_slopes - 0.49 * curvature * widths) <= 0)


def _next_length(slopes: dict[float, float]) -> float:
    """Return the secant's root between the last length that descends and the first that climbs.

    It keeps a tenth of their distance from both, so that the bracket always shrinks.
    """
    low = max(t for t, slope in slopes.items() if slope <= 0)
    high = min(t for t, slope in slopes.items() if slope > 0)
    secant = slopes[low] / (slopes[low] - slopes[high])
    return low + (high - low) * min(max(secant, 0.1), 0.9)
