"""Decide from where the controls stand whether they are projections, or given by coefficients."""

from collections.abc import Sequence

from ufl.algorithms import extract_coefficients

from ..errors import InputError
from ..modeling.controls import Control, ControlSymbol
from ..modeling.data import positive
from .degree import degree
from .statement import Cost, Statement


def needs_coefficients(statement: Statement, costs: Sequence[Cost]) -> bool:
    """Return whether the controls must be discretized, for their present `alpha`.

    `costs` are `J`, and the final cost if there is one.

    Raises:
        InputError: A control field that has no `space` cannot be a projection here.
    """
    fields = [u for u in statement.controls if isinstance(u, Control)]
    for u in fields:
        u.check_cost()
    undiscretized = [u for u in fields if u.space is None]
    if not undiscretized:
        _check_discretized(statement, costs)
        return bool(fields) or _obstacle(statement, costs, statement.controls) is not None
    if (obstacle := _obstacle(statement, costs, undiscretized)) is not None:
        raise InputError(obstacle)
    if len(undiscretized) < len(fields):
        raise InputError(
            "`u` mixes a Control that has a `space` with one that has none, which is not "
            "supported: give each one `space=`."
        )
    _check_discretized(statement, costs)
    if _obstacle(statement, costs, statement.controls) is not None:
        raise InputError(
            "Beside a Control that is not discretized, Amplitudes need a positive `alpha`, must "
            "stay out of `J` and `capacity`, and `F` must be linear in the controls: discretize "
            "the Control with `space=`."
        )
    return False


def _obstacle(
    statement: Statement, costs: Sequence[Cost], controls: Sequence[ControlSymbol]
) -> str | None:
    """Return why these controls are not clip(reference - B*p / alpha), with the cure; or `None`."""
    if degree(statement.residual, controls) > 1:
        return (
            "`F`, `bcs` and `constraints` must be linear in the control, unless it is discretized: "
            "give it `space=`, or make the nonlinear function itself the control, such as w for "
            "exp(u), with the bounds that follow, and shape its cost by `cost_weight`."
        )
    for cost in costs:
        if degree(cost.form, controls):
            return (
                f"`{cost.name}` contains a control that is not discretized: give it `space=`, or "
                "state its cost by `alpha`, `reference`, `cost_weight` and `sparsity`."
            )
    capacities = statement.evolution.capacity.blocks if statement.evolution else []
    if any(f is u for c in capacities for f in extract_coefficients(c) for u in controls):
        return "`capacity` holds a control that is not discretized: give it `space=`."
    if not all(degree(statement.physical, [u]) for u in controls):
        return _ABSENT
    if not all(positive(u.alpha, "alpha", or_zero=True) for u in controls):
        return "`alpha` is 0: make it positive, or discretize the control with `space=`."
    return None


_ABSENT = "A control in `u` is absent from `F`: add a term such as -u*v*dx."


def _check_discretized(statement: Statement, costs: Sequence[Cost]) -> None:
    """Raise if a control has no effect, or one that varies in time stands in the final cost."""
    forms = [statement.residual, *(cost.form for cost in costs)]
    acts = degree(statement.physical, statement.controls)
    if not acts or not all(any(degree(form, [u]) for form in forms) for u in statement.controls):
        raise InputError(_ABSENT)
    varying = [
        u for u, once in zip(statement.controls, statement.stationary, strict=True) if not once
    ]
    if any(degree(final.form, varying) for final in costs[1:]):
        raise InputError(
            "`final_cost` contains a control that varies in time: move that term to `J`, or give "
            "the control stationary=True."
        )
