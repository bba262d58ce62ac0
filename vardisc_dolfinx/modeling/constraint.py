"""Bounds on the state, and on integrals of the state and the controls."""

from typing import Any

import ufl

from ..errors import InputError
from .attributes import Settable


class Constraint(Settable):
    """An entry of `constraints`: `lower ≤ quantity ≤ upper`. Every solve reads the bounds anew.

    Args:
        quantity: The state or components of it, which are bounded at their nodes; or a scalar
            form in the state that is linear in the controls, such as `u*dx` or `y*dx(3)`.
        lower: For the state, a bound of any type that `Control` takes. For a form, a number or a
            `fem.Constant`. `None` is no bound, and equal bounds give an equality.
        upper: As `lower`.
        measure: Where the state is bounded, such as `dx(3)` or `ds`. The default is everywhere.
        when: In time, "always", "end", or for a form "total", which bounds its integral over time.
    """

    _settable = ("lower", "upper")

    def __init__(
        self,
        quantity: Any,
        *,
        lower: Any = None,
        upper: Any = None,
        measure: ufl.Measure | None = None,
        when: str = "always",
    ) -> None:
        integral = isinstance(quantity, ufl.Form)
        if quantity.arguments() if integral else not isinstance(quantity, ufl.core.expr.Expr):
            raise InputError(
                "`quantity` must be the state, a component of it, or a form without test "
                "functions, such as u*dx."
            )
        if when not in ("always", "end", "total") or (when == "total" and not integral):
            raise InputError('`when` must be "always" or "end", or for a form "total".')
        if measure is not None and (integral or not isinstance(measure, ufl.Measure)):
            raise InputError(
                "`measure` must be a ufl.Measure, and a form has its own: leave it out."
            )
        if lower is None and upper is None:
            raise InputError("A Constraint needs a bound: give `lower` or `upper`.")
        self._quantity, self._measure, self._when = quantity, measure, when
        self.lower, self.upper = lower, upper

    @property
    def quantity(self) -> Any:
        """What is bounded."""
        return self._quantity

    @property
    def measure(self) -> ufl.Measure | None:
        """Where the state is bounded."""
        return self._measure

    @property
    def when(self) -> str:
        """At which times."""
        return self._when


def check_constraints(constraints: Any, in_time: bool) -> list[Constraint]:
    """The argument `constraints` as a list."""
    listed = [constraints] if isinstance(constraints, Constraint) else constraints or []
    if not isinstance(listed, list | tuple) or not all(isinstance(c, Constraint) for c in listed):
        raise InputError("`constraints` must be a list of vd.Constraint.")
    if not in_time and any(c.when != "always" for c in listed):
        raise InputError("`when` belongs to a problem in time: leave it out of this Constraint.")
    return list(listed)
