"""Boundary values that depend on the controls."""

from collections.abc import Sequence
from dataclasses import dataclass

import ufl
from dolfinx import fem

from ..aliases import Expr
from ..errors import InputError


@dataclass(frozen=True, eq=False)
class ControlledBoundary:
    """A Dirichlet condition whose value holds controls, with the arguments of `dirichletbc`."""

    value: Expr
    measure: ufl.Measure
    space: fem.FunctionSpace | None


def dirichletbc(
    value: Expr | float | Sequence[Expr | float],
    measure: ufl.Measure,
    space: fem.FunctionSpace | None = None,
) -> ControlledBoundary:
    """Return an entry of `bcs` that sets the state to `value` on some facets.

    There, the state is the L² projection of `value` onto its trace. At nodes that an ordinary
    `fem.DirichletBC` sets too, that one wins.

    Args:
        value: A UFL expression that is affine in the controls, such as `u` or `u[0] * profile + g`.
        measure: The facets, as `ds` or `ds(7)`.
        space: The part of the state, such as `W.sub(0)`, or the space of one block.
    """
    if not isinstance(measure, ufl.Measure) or measure.integral_type() != "exterior_facet":
        raise InputError("`measure` must be ufl.ds, with or without tags.")
    if not isinstance(space, fem.FunctionSpace | None):
        raise InputError("`space` must be a subspace of the state's, such as W.sub(0), or None.")
    try:
        value = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except (TypeError, ValueError):
        raise InputError(f"`value` must be a UFL expression, such as u, not {value!r}.") from None
    return ControlledBoundary(value, measure, space)
