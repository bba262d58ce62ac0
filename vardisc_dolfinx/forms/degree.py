"""The polynomial degree of a form in some of its coefficients, or in space.

Looking at derivatives instead would take `conditional(y > 0, y, 0)` for linear.
"""

import math
from collections.abc import Callable, Collection
from typing import Any

import basix
import ufl
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

_LINEAR = (
    c.Sum, c.Indexed, c.IndexSum, c.ComponentTensor, c.ListTensor, c.Restricted, c.Variable,
    c.Conj, c.Real, c.CellAvg, c.FacetAvg,
)  # fmt: skip


def degree(form: ufl.Form | ufl.core.expr.Expr, variables: Collection[Any]) -> float:
    """The total degree, with expanded derivatives; infinite if it is no polynomial."""

    def of_terminal(node: Any) -> float:
        return any(node is variable for variable in variables)

    integrands = [i.integrand() for i in form.integrals()] if isinstance(form, ufl.Form) else [form]
    return max((_degree(f, of_terminal, 0) for f in integrands), default=0)


def degree_in_space(integrand: ufl.core.expr.Expr) -> float:
    """The degree on each cell of an affine mesh; infinite if the integrand is no polynomial."""
    return _degree(integrand, _in_space, 1)


def polynomial_degree(
    expr: ufl.core.expr.Expr, domain: ufl.Mesh, counts: Callable[[Any], bool] = lambda _: True
) -> int:
    """The degree in space of the polynomial factors, of the terminals that count.

    On a quadrilateral or a hexahedron, it is the degree in each direction.
    """
    mapping = domain.ufl_coordinate_element().embedded_superdegree

    def of_terminal(node: Any) -> float:
        scale = mapping if isinstance(node, c.SpatialCoordinate) else 1
        return scale * _in_space(node) if counts(node) else 0

    return int(_degree(expr, of_terminal, int(domain.ufl_cell().is_simplex), lenient=True))


def _in_space(node: Any) -> float:
    if isinstance(node, c.FormArgument):
        element = node.ufl_element()
        plain = not element.is_quadrature and element.polyset_type == basix.PolysetType.standard
        return element.embedded_superdegree if plain else math.inf
    if isinstance(node, c.SpatialCoordinate):
        return 1
    varies = isinstance(node, c.GeometricQuantity) and not node.is_cellwise_constant()
    return math.inf if varies else 0


def _degree(
    expr: ufl.core.expr.Expr, of_terminal: Callable[[Any], float], lost: int, lenient: bool = False
) -> float:
    """`lost` is what a gradient takes off. If `lenient`, what is no polynomial has degree 0."""
    known: dict[Any, float] = {}
    for node in unique_post_traversal(expr):
        operands = [known[operand] for operand in node.ufl_operands]
        if lenient and isinstance(node, c.Division | c.Conditional):
            operands[isinstance(node, c.Division)] = 0
        if lenient and isinstance(node, c.Abs | c.MinValue | c.MaxValue):  # One branch per cell.
            known[node] = max(operands)
            continue
        found = _of_operator(node, operands, lost) if operands else of_terminal(node)
        known[node] = 0 if lenient and found == math.inf else found
    return known[expr]


def _of_operator(node: Any, operands: list[float], lost: int) -> float:
    if not any(operands):
        return 0
    if isinstance(node, _LINEAR):
        return max(operands)
    if isinstance(node, c.Grad):
        return operands[0] - lost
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
