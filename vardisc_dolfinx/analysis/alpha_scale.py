"""The size of alpha at which the controls go about half of their way, from a few state solves.

For a large alpha, the optimum is one step of steepest descent, of a length 1/alpha. `J` then falls
like 1/alpha, until its curvature or the bounds stop that. So the fall times √alpha peaks there.
"""

import math
from functools import cache

from ..errors import InputError
from ..formulation.base import AnyFormulation
from ..formulation.initial import Initial
from ..results.solution import BaseSolution
from .evaluation import read_controls
from .forward import adjoint_of, state_cost_of

# The search goes through at most so many decades.
_DECADES = 30
# `J` is known to this share.
_ROUNDING = 1e-12


def alpha_scale(formulation: AnyFormulation, initial: Initial) -> float:
    """Return that size over the present alpha, to about a decade. It starts where a solve would."""
    system = formulation.system
    start = None if isinstance(initial, BaseSolution) else initial  # That has gone its way already.
    controls, state = read_controls(formulation, start, "initial")
    controls.linearize(state, adjoint_of(system, state))
    rate, end = controls.descent()
    if not rate > 0:
        raise _no_scale()
    first_cost = state_cost_of(system, end(0.0), state)
    length = abs(first_cost) / rate if 0 < abs(first_cost) < math.inf else 1.0

    @cache
    def fall(decade: int) -> float:
        change = first_cost - state_cost_of(system, end(length * 10.0**decade), state)
        return change if abs(change) > _ROUNDING * abs(first_cost) else 0.0

    def merit(decade: int) -> float:
        return fall(decade) / math.sqrt(10.0**decade)

    decade = 0
    while fall(decade) < 0 and decade > -_DECADES:  # The step is too long.
        decade -= 1
    while fall(decade) == 0 and decade < _DECADES:  # It is too short to show.
        decade += 1
    if not fall(decade) > 0:
        raise _no_scale()
    for step in (-1, 1):
        while merit(decade + step) > merit(decade) and abs(decade) < _DECADES:
            decade += step
    return 1 / (length * 10.0**decade)


def _no_scale() -> InputError:
    return InputError(
        "No step from the start lowers `J` within the bounds, so alpha has no scale that a path or "
        "a `misfit` could go by: give another `initial`, or call path with `alphas`."
    )
