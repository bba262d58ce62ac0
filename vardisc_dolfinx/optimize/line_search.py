"""Rules that pick a step length and return it with the new iterate."""

from collections.abc import Callable

import numpy as np

from ..errors import ConvergenceError
from ..parallel import dot
from .iterate import Direction, Iterate

Rule = Callable[[Iterate, Direction], tuple[float, Iterate]]


def full_step(iterate: Iterate, direction: Direction) -> tuple[float, Iterate]:
    """No damping."""
    return 1.0, iterate.moved(direction, 1.0)


def armijo(iterate: Iterate, direction: Direction) -> tuple[float, Iterate]:
    """Halve the step until the paper's merit function ‖p - p(u(p))‖² falls enough."""
    merit = iterate.model.l2_norm_squared(iterate.residual.adjoint)
    for t in (0.5**k for k in range(40)):
        trial = iterate.moved(direction, t)
        if iterate.model.l2_norm_squared(trial.residual.adjoint) <= (1 - 2e-4 * t) * merit:
            return t, trial
    raise ConvergenceError('Armijo\'s rule found no step length: use method="newton".')


def dual_search(iterate: Iterate, direction: Direction) -> tuple[float, Iterate]:
    """Go near the minimum of the convex dual function φ(t), or to t = 1.

    Values of φ drown in rounding near the solution, so only its slope is used:
    φ'(t) = (t - 1) δyᵀM δy - δpᵀD δp - δpᵀ(B u(p + t δp) - B u(p)). It needs no PDE solve.
    """
    model = iterate.model
    trial = iterate.moved(direction, 1.0)
    if not iterate.paired:
        return 1.0, trial
    curvature = dot(model.comm, direction.state, model.hessian(direction.state))
    initial = -(curvature + direction.energy)
    if curvature < 0:  # With an indefinite M, φ need not be convex.
        return 1.0, trial
    slopes, t = {0.0: initial}, 1.0
    for _ in range(60):
        change = dot(model.comm, direction.adjoint, trial.controls.load - iterate.controls.load)
        slope = slopes[t] = initial + t * curvature - change
        flat = abs(slope) <= 0.1 * abs(initial)
        if (t == 1 and slope <= 0) or (flat and _descends(slopes, t, curvature)):
            break
        t = _next_length(slopes, flat)
        trial = iterate.moved(direction, t)
    return t, trial


def _descends(slopes: dict[float, float], t: float, curvature: float) -> bool:
    """Whether φ(t) < φ(0) follows from the known slopes and from φ'' ≥ curvature."""
    lengths = np.array(sorted(s for s in slopes if s <= t))
    widths = np.diff(lengths)
    ends = np.array([slopes[s] for s in lengths[1:]])
    return bool(widths @ (ends - 0.49 * curvature * widths) <= 0)


def _next_length(slopes: dict[float, float], flat: bool) -> float:
    """A length between the last one that descends and the first one that climbs."""
    low = max(t for t, slope in slopes.items() if slope <= 0)
    high = min(t for t, slope in slopes.items() if slope > 0)
    secant = slopes[low] / (slopes[low] - slopes[high])
    return low + (high - low) * min(max(secant, 0.1), 0.9)
