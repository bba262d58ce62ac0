"""The Taylor test: j(u + t d) - j(u) - t j'(u) d falls like t² if j' is the derivative of j."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..formulation.base import AnyFormulation
from ..formulation.initial import Initial
from ..parallel import largest
from ..results.tables import html_table, text_columns
from .evaluation import check_given, read_controls
from .forward import adjoint_of, state_cost_of

# So many steps are taken, each half of the one before.
_STEPS = 5
# The first remainder lies between these shares of the objective's terms, so that the last is
# clear of rounding, and all are small enough to show their order.
_LEAST, _MOST = 1e-7, 1e-4
# The search for that first step begins here, and goes through at most so many decades.
_FIRST_TRY, _DECADES = 1e-2, 20
# It keeps the change of the controls above this share of their size.
_LEAST_CHANGE = 1e-5
# A remainder of this share of the terms is rounding.
_ROUNDING = 1e-12


class TaylorTest(tuple[float, ...]):
    """The observed orders of a Taylor test: a tuple that prints as a table.

    An order is NaN where the remainder is mere rounding, as along a line on which the objective is
    linear.

    Attributes:
        steps: The multiples t of the direction d. Each is half of the one before.
        remainders: The size of j(u + t d) - j(u) - t j'(u) d for each, where j is the objective.
    """

    steps: Array
    remainders: Array

    @property
    def orders(self) -> Array:
        """The same numbers as an array. There is one for each step but the first."""
        return np.array(self)

    def _rows(self) -> list[tuple[str, ...]]:
        orders = ["", *("exact" if math.isnan(order) else f"{order:.2f}" for order in self)]
        rows = zip(self.steps, self.remainders, orders, strict=True)
        return [("step", "remainder", "order"), *((f"{t:.2e}", f"{r:.2e}", o) for t, r, o in rows)]

    def __repr__(self) -> str:
        return text_columns(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


def taylor_test(formulation: AnyFormulation, control: Initial, direction: Initial) -> TaylorTest:
    """Return the test for the user's arguments of these names."""
    check_given(control, "control")
    check_given(direction, "direction")
    system = formulation.system
    u, state = read_controls(formulation, control, "control")
    state_cost = system.cost(state)
    u.linearize(state, adjoint_of(system, state))
    d = u.direction(direction)
    size_of_u, size_of_d = (largest(system.comm, each.coefficients) for each in (u, d))
    if not size_of_d:
        raise InputError("`direction` is zero where the controls act: give another.")
    own_cost, slope = u.cost(d, 0.0), u.derivative(d)

    @cache
    def remainder(t: float) -> float:
        rise = state_cost_of(system, u.coefficients + t * d.coefficients, state) - state_cost
        return abs(rise + (u.cost(d, t) - own_cost) - t * slope)

    def terms(t: float) -> float:
        return abs(state_cost) + own_cost + abs(t * slope)

    first = _first_step(remainder, terms, _LEAST_CHANGE * size_of_u / size_of_d)
    steps = first / 2.0 ** np.arange(_STEPS)
    remainders = np.array([remainder(t) for t in steps])
    if not np.isfinite(remainders).all():
        raise InputError(
            "The objective has no value next to `control` along `direction`: give a control that "
            "lies further inside the domain of `F` and `J`, or the opposite direction."
        )
    clear = np.where(remainders > [_ROUNDING * terms(t) for t in steps], remainders, np.nan)
    test = TaylorTest(np.log2(clear[:-1] / clear[1:]).tolist())
    test.steps, test.remainders = steps, remainders
    return test


def _first_step(
    remainder: Callable[[float], float], terms: Callable[[float], float], shortest: float
) -> float:
    """Return the step at which the remainder is small beside the terms, but far above rounding."""
    t = max(_FIRST_TRY, shortest)
    for _ in range(_DECADES):
        is_large = remainder(t) > _MOST * terms(t) > 0 and t / 10 >= shortest
        if not (is_large or remainder(t) == math.inf):
            break
        t /= 10
    for _ in range(_DECADES):
        if remainder(t) >= _LEAST * terms(t) or remainder(10 * t) == math.inf:
            break
        t *= 10
    return t
