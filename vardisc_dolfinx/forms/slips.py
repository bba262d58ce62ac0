"""Warn of input that is valid, but that users rarely mean."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as c
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from ..aliases import Expr
from ..errors import warn
from ..modeling.arguments import leaves
from ..modeling.data import real_array
from ..modeling.time_grid import TimeGrid
from ..parallel import anywhere
from .assembly import Assembler
from .blocks import ArgumentPart
from .degree import degree
from .statement import Cost, Statement
from .trace import trace_equation

# The operators that only arrange the components of their operands.
_ARRANGING = c.Indexed, c.IndexSum, c.ComponentTensor, c.ListTensor, c.Conj, c.Variable
_PRODUCTS = c.Product, c.Division, c.Inner, c.Dot, c.Outer
# A step that the user has typed agrees with that of `times` to this share.
_SAME_STEP = 1e-6


def warn_if_not_meant(beginning: str, rest: str) -> None:
    """Give a warning that says how to silence it. Its `beginning` is a regular expression too."""
    silence = f'warnings.filterwarnings("ignore", "{beginning}")'
    warn(f"{beginning}{rest} If it is meant so, call {silence}.")


def warn_unless_observed(statement: Statement, costs: Sequence[Cost]) -> None:
    """Warn if no cost depends on the state."""
    of_controls = all(cost.form.empty() or degree(cost.form, statement.controls) for cost in costs)
    if statement.constraints and of_controls:
        return  # The cheapest control that meets the constraints is asked for.
    if not any(cost.sensors or degree(cost.form, statement.states) for cost in costs):
        warn(
            "`J` does not depend on `y`, so the optimal control is merely the one that costs "
            "least: write `J` in terms of the Function that you pass as `y`."
        )


def warn_of_forgotten_time(
    expressions: Iterable[Expr], statement: Statement, grid: TimeGrid
) -> None:
    """Warn if a Constant looks like the time, and nothing sets it.

    It then has the value of the start, and stands in a formula, such as sin(t) or t*x[0]. A source
    or a coefficient that is switched off is a mere factor.
    """
    if grid.time is not None:
        return
    grid.set(grid.times[-1])  # `update` may set the Constant itself.
    unknowns = [*statement.user_states, *statement.controls]
    for expr in expressions:
        for constant in _constants_in_formulas(expr, unknowns):
            if not constant.ufl_shape and constant.value in (0.0, grid.times[0]):
                return warn_if_not_meant(
                    "`time` is not given",
                    f", so the Constant {constant} stays at {float(constant.value):g} throughout: "
                    "if it stands for time, pass it as `time`.",
                )


def _constants_in_formulas(expr: Expr, unknowns: Sequence[Expr]) -> Iterator[fem.Constant]:
    """Yield the Constants that stand in a function, in a sum of data, or beside x or a Function."""
    is_data: dict[Expr, bool] = {}
    is_field: dict[Expr, bool] = {}
    for node in unique_post_traversal(expr):
        operands = node.ufl_operands
        is_unknown = isinstance(node, ufl.Argument) or any(node is each for each in unknowns)
        is_data[node] = not is_unknown and all(is_data[each] for each in operands)
        varies = isinstance(node, c.SpatialCoordinate | c.Coefficient)
        is_field[node] = varies or any(is_field[each] for each in operands)
        in_formula = is_field[node] if isinstance(node, _PRODUCTS) else True
        if is_data[node] and in_formula and not isinstance(node, _ARRANGING):
            factors = [each for each in operands if not is_field[each]]
            yield from (leaf for leaf in leaves(factors) if isinstance(leaf, fem.Constant))


def warn_of_time_derivative(statement: Statement, grid: TimeGrid) -> None:
    """Warn if `F` looks like one step of the user's own time loop.

    Either it divides the state and another Function of its element by the step of `times`. Or it
    holds both that step and the Function that is the `initial_state`.
    """
    assert statement.evolution is not None
    step, states = grid.step_lengths[0], statement.states
    terms = [i.integrand() for i in statement.stated.integrals() if i.integral_type() == "cell"]

    def has_power(expr: Expr, power: int) -> bool:
        is_number = isinstance(expr, c.RealValue | fem.Constant) and not expr.ufl_shape
        return is_number and math.isclose(real_array(expr, "F"), step**power, rel_tol=_SAME_STEP)

    def is_like_state(f: Expr) -> bool:
        is_data = isinstance(f, fem.Function) and not any(f is y for y in states)
        return is_data and any(f.ufl_element() == y.ufl_element() for y in states)

    divided = [leaf for term in terms for leaf in _divided_by_step(term, has_power)]
    has_quotient = any(map(is_like_state, divided)) and any(f is y for f in divided for y in states)
    found = [leaf for term in terms for leaf in traverse_unique_terminals(term)]
    has_start = any(is_like_state(f) and f in statement.evolution.copies for f in found)
    if has_quotient or (has_start and any(has_power(leaf, 1) for leaf in found)):
        warn_if_not_meant(
            "`F` seems to hold a time derivative",
            f", such as (y - y_old)/{step:g}. The solver adds its own, and never updates y_old: "
            "take that term out, and pass its factor as `capacity`.",
        )


def _divided_by_step(term: Expr, has_power: Callable[[Expr, int], bool]) -> Iterator[Expr]:
    """Yield the terminals that a sum of products has divided by the step, without a derivative."""

    def is_per_step(factor: Expr) -> bool:
        if isinstance(factor, c.Product):
            return any(map(is_per_step, factor.ufl_operands))
        if isinstance(factor, c.Division):
            return has_power(factor.ufl_operands[1], 1)
        return has_power(factor, -1)

    pending, seen = [(term, False)], set()
    while pending:
        node, divided = entry = pending.pop()
        if entry in seen:
            continue
        seen.add(entry)
        if isinstance(node, (c.Sum, c.Product, c.Division, *_ARRANGING)):
            divided = divided or is_per_step(node)
            pending += [(operand, divided) for operand in node.ufl_operands]
        elif divided:
            yield node


def warn_of_loose_ends(
    u: Expr, fixed: fem.Function, statement: Statement, cost: ufl.Form, assembler: Assembler
) -> None:
    """Warn if a Dirichlet control whose gradient has a cost may jump to an ordinary condition.

    At the nodes that both set, the ordinary condition wins, and the control's own value stays free.
    So the cost does not see that jump. `fixed` is 1 where the control has equal bounds, and else 0.
    """
    nodes = (node for each in cost.integrals() for node in unique_post_traversal(each.integrand()))
    if not any(isinstance(node, c.Grad) and node.ufl_operands[0] is u for node in nodes):
        return
    layout = statement.layout
    for bc in (bc for bc in statement.controlled_bcs if degree(expand_derivatives(bc.value), [u])):
        marks = layout.zeros()
        equation = trace_equation(bc, statement.user_states, layout.split(marks))
        (test,) = equation.arguments()
        v = ArgumentPart(ArgumentPart.of(test).block).argument(test.ufl_function_space())
        on_facets = sum(v[i] if i else v for i in np.ndindex(v.ufl_shape)) * ufl.inner(fixed, fixed)
        form = ufl.Form([each.reconstruct(on_facets) for each in equation.integrals()])
        is_tied = assembler.compile(form, "bcs").vector() != 0
        is_shared = (layout.to_owned(marks) > 0) & (assembler.free == 0)
        if anywhere(layout.comm, (is_shared & ~is_tied).any()):
            return warn_if_not_meant(
                "A Dirichlet control is not tied to `bcs`",
                ": where it meets an ordinary condition, the state may jump, and the cost of the "
                "control's gradient does not see that. Give the control equal `lower` and `upper` "
                "at those nodes.",
            )
