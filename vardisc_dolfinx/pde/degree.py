"""The polynomial degree of a form in some of its coefficients.

Looking at derivatives instead would take `conditional(y > 0, y, 0)` for linear.
"""

import math
from collections.abc import Collection
from typing import Any

import ufl
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

_LINEAR = (
    c.Sum, c.Indexed, c.IndexSum, c.ComponentTensor, c.ListTensor, c.Grad, c.Restricted,
    c.Variable, c.Conj, c.Real, c.CellAvg, c.FacetAvg,
)  # fmt: skip


def degree(form: ufl.Form, variables: Collection[Any]) -> float:
    """The total degree of a form with expanded derivatives; infinite if it is no polynomial."""
    known: dict[Any, float] = {}
    for integral in form.integrals():
        for node in unique_post_traversal(integral.integrand()):
            known[node] = _degree(node, [known[o] for o in node.ufl_operands], variables)
    return max((known[integral.integrand()] for integral in form.integrals()), default=0)


def _degree(node: Any, operands: list[float], variables: Collection[Any]) -> float:
    if not any(operands):
        return any(node is variable for variable in variables)
    if isinstance(node, _LINEAR):
        return max(operands)
    if isinstance(node, c.Product):
        return sum(operands)
    if isinstance(node, c.Division) and not operands[1]:
        return operands[0]
    if isinstance(node, c.Conditional) and not operands[0]:
        return max(operands)
    if isinstance(node, c.Power) and isinstance(node.ufl_operands[1], c.ScalarValue):
        exponent = float(node.ufl_operands[1])
        if exponent > 0 and exponent.is_integer():
            return operands[0] * exponent
    return math.inf
