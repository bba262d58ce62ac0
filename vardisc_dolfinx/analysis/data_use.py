"""Find where a Constant or a Function stands in a problem, and refuse what has no sensitivity."""

from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..errors import InputError
from ..forms.statement import Cost
from ..formulation.base import AnyFormulation
from ..modeling.controls import ControlSymbol
from ..modeling.data import block_of

_BY_SOLVES = "take the difference of two solves"
# What the user has instead, by the name of a control's attribute.
_CURES = {"alpha": "without `sparsity`, the derivative by it is solution.control_cost / alpha"}


def check_covered(data: object, formulation: AnyFormulation, costs: Sequence[Cost]) -> None:
    """Raise unless `data` is a Constant or a Function that only the forms and `bcs` can use."""
    statement = formulation.system.discretization.statement
    if isinstance(data, ControlSymbol):
        raise InputError("`data` is a control: its gradient is problem.evaluate(control).gradient.")
    is_whole_function = isinstance(data, fem.Function) and not data.function_space.component()
    if not (is_whole_function or isinstance(data, fem.Constant)):
        raise InputError(
            "`data` must be a fem.Constant or a whole fem.Function that stands in `F` or `J`: "
            "state the problem with one in place of a number."
        )
    if block_of(data, statement.user_states) is not None:
        raise InputError("`data` is the state `y`: pass a Constant or a Function of `F` or `J`.")
    for place, value, cure in _uncovered_places(formulation, costs):
        if any(is_same(leaf, data) for leaf in _leaves(value)):
            raise InputError(
                f"`data` stands in {place}, for which there is no sensitivity: {cure}."
            )


def is_same(leaf: object, data: fem.Constant | fem.Function) -> bool:
    """Return whether an object has the values of `data`, as a view or as its C++ object."""
    if isinstance(data, fem.Function):
        return block_of(leaf, [data]) is not None
    return getattr(leaf, "_cpp_object", leaf) is data._cpp_object


def _uncovered_places(
    formulation: AnyFormulation, costs: Sequence[Cost]
) -> Iterator[tuple[str, object, str]]:
    """Yield each argument that is read outside the forms: its name, its value, and a cure."""
    system = formulation.system
    statement = system.discretization.statement
    for u in statement.controls:
        for name in u._settable:
            yield f"a control's `{name}`", getattr(u, name), _CURES.get(name, _BY_SOLVES)
    for constraint in statement.constraints:
        cure = "the derivative by a bound is minus its entry of solution.multipliers"
        yield "a bound of `constraints`", [constraint.lower, constraint.upper], cure
    for sensors, field in (each for cost in costs for each in cost.sensors):
        yield "vd.Sensors", [field, sensors._points, sensors.values, sensors.weights], _BY_SOLVES
    functions = [bc.g for bc in statement.bcs if hasattr(bc.g, "x")]
    yield "`bcs`, as a Function", functions, f"give the value as a Constant, or {_BY_SOLVES}"
    if system.time_grid is not None:
        yield "`time` or `times`", system.time_grid.arguments, _BY_SOLVES
    for place, value in formulation.further_data():
        yield place, value, _BY_SOLVES


def _leaves(value: object) -> Iterator[object]:
    """Yield the objects in nested lists and in UFL expressions."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        for entry in value:
            yield from _leaves(entry)
    elif isinstance(value, ufl.core.expr.Expr):
        yield from traverse_unique_terminals(value)
    else:
        yield value


def check_differentiable(form: ufl.Form, data: fem.Constant | fem.Function) -> None:
    """Raise if UFL's derivative of a form by `data` would miss a part of its change."""
    for integral in form.integrals():
        for node in unique_pre_traversal(integral.integrand()):
            jumps = isinstance(node, ufl.classes.Condition)
            if jumps and any(leaf is data for leaf in traverse_unique_terminals(node)):
                raise InputError(
                    "`data` stands in the condition of a ufl.conditional or in ufl.sign, where the "
                    "form may jump: use ufl.max_value for a kink, and ufl.tanh for a step."
                )
    check_no_view(form.coefficients(), data)


def check_no_view(functions: Sequence[object], data: fem.Constant | fem.Function) -> None:
    """Raise if another Function among these shares the values of `data`."""
    if any(f is not data and is_same(f, data) for f in functions):
        raise InputError(
            "The problem uses `data` through data.sub(i) or data.split(): use ufl.split(data)."
        )
