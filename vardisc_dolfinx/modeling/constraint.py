"""Bounds on the state, and on integrals of the state and the controls."""

from typing import Literal, TypeAlias

import ufl

from ..aliases import Expr, FieldData
from ..errors import InputError
from .attributes import Settable

#: The times at which a constraint holds.
When: TypeAlias = Literal["always", "end", "total"]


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
        quantity: Expr | ufl.Form,
        *,
        lower: FieldData = None,
        upper: FieldData = None,
        measure: ufl.Measure | None = None,
        when: When = "always",
    ) -> None:
        is_form = isinstance(quantity, ufl.Form)
        is_functional = is_form and not quantity.arguments()
        if not is_functional and not isinstance(quantity, ufl.core.expr.Expr):
            raise InputError(
                "`quantity` must be the state, a component of it, or a form without test "
                "functions, such as u*dx."
            )
        if when not in ("always", "end", "total") or (when == "total" and not is_form):
            raise InputError('`when` must be "always" or "end", or for a form "total".')
        if measure is not None and (is_form or not isinstance(measure, ufl.Measure)):
            raise InputError(
                "`measure` must be a ufl.Measure, and a form has its own: leave it out."
            )
        if lower is None and upper is None:
            raise InputError("A Constraint needs a bound: give `lower` or `upper`.")
        self._quantity = quantity
        self._measure = measure
        self._when: When = when
        self.lower: FieldData = lower
        self.upper: FieldData = upper

    @property
    def quantity(self) -> Expr | ufl.Form:
        """The part of the state, or the form, that is bounded."""
        return self._quantity

    @property
    def measure(self) -> ufl.Measure | None:
        """The region in which the state is bounded; `None` for everywhere, and for a form."""
        return self._measure

    @property
    def when(self) -> When:
        """The times at which the bounds hold: "always", "end" or "total"."""
        return self._when


def check_constraints(constraints: object, in_time: bool) -> list[Constraint]:
    """Return the argument `constraints` as a new list, or raise an `InputError`."""
    listed = [constraints] if isinstance(constraints, Constraint) else constraints or []
    if not isinstance(listed, list | tuple) or not all(isinstance(c, Constraint) for c in listed):
        raise InputError("`constraints` must be a list of vd.Constraint.")
    if not in_time and any(c.when != "always" for c in listed):
        raise InputError("`when` belongs to a problem in time: leave it out of this Constraint.")
    return list(listed)
