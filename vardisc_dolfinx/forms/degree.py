"""The polynomial degree of a form in some of its coefficients, or in space.

Looking at derivatives instead would take `conditional(y > 0, y, 0)` for linear.
"""

import math
from collections.abc import Callable, Collection

import basix
import ufl
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

from ..aliases import Expr

# The operators whose degree is the highest of their operands'.
_LINEAR = (
    c.Sum, c.Indexed, c.IndexSum, c.ComponentTensor, c.ListTensor, c.Restricted, c.Variable,
    c.Conj, c.Real, c.CellAvg, c.FacetAvg,
)  # fmt: skip


def degree(form: ufl.Form | Expr, variables: Collection[Expr]) -> float:
    """Return the total degree in the `variables`; infinite if it is no polynomial in them.

    The derivatives in `form` must be expanded. The degree is 0 if none of the variables occurs.
    """

    def of_terminal(node: Expr) -> float:
        return 1 if any(node is variable for variable in variables) else 0

    integrands = [i.integrand() for i in form.integrals()] if isinstance(form, ufl.Form) else [form]
    return max((_degree(f, of_terminal, lost_by_grad=0) for f in integrands), default=0)


def degree_in_space(integrand: Expr) -> float:
    """Return the degree on each cell of an affine mesh; infinite if it is no polynomial there."""
    return _degree(integrand, _terminal_degree_in_space, lost_by_grad=1)


def polynomial_degree(
    expr: Expr, domain: ufl.Mesh, counts: Callable[[Expr], bool] = lambda _: True
) -> int:
    """Return the degree in space of the polynomial factors: `exp(x) * x**2` has degree 2.

    A terminal for which `counts` is false is taken as constant. On a quadrilateral or a
    hexahedron, the result is the degree in each direction, which a gradient does not lower.
    """
    geometry_degree = domain.ufl_coordinate_element().embedded_superdegree

    def of_terminal(node: Expr) -> float:
        if not counts(node):
            return 0
        if isinstance(node, c.SpatialCoordinate):
            return geometry_degree
        return _terminal_degree_in_space(node)

    lost_by_grad = 1 if domain.ufl_cell().is_simplex else 0
    return int(_degree(expr, of_terminal, lost_by_grad, lenient=True))


def _terminal_degree_in_space(node: Expr) -> float:
    """Return the degree of a terminal on an affine cell; infinite if it is no polynomial."""
    if isinstance(node, c.FormArgument):
        element = node.ufl_element()
        plain = not element.is_quadrature and element.polyset_type == basix.PolysetType.standard
        return element.embedded_superdegree if plain else math.inf
    if isinstance(node, c.SpatialCoordinate):
        return 1
    varies = isinstance(node, c.GeometricQuantity) and not node.is_cellwise_constant()
    return math.inf if varies else 0


def _degree(
    expr: Expr, of_terminal: Callable[[Expr], float], lost_by_grad: int, lenient: bool = False
) -> float:
    """Return the degree of `expr`, from the degrees `of_terminal` upwards.

    A gradient lowers it by `lost_by_grad`. If `lenient`, what is no polynomial has degree 0.
    """
    known: dict[Expr, float] = {}
    for node in unique_post_traversal(expr):
        operands = [known[operand] for operand in node.ufl_operands]
        if not operands:
            found = of_terminal(node)
        elif lenient:
            found = _lenient_operator_degree(node, operands, lost_by_grad)
        else:
            found = _operator_degree(node, operands, lost_by_grad)
        known[node] = 0 if lenient and found == math.inf else found
    return known[expr]


def _lenient_operator_degree(node: Expr, operands: list[float], lost_by_grad: int) -> float:
    """Return `_operator_degree`, but with constant denominators, and one branch on each cell."""
    if isinstance(node, c.Abs | c.MinValue | c.MaxValue):
        return max(operands)
    if isinstance(node, c.Division):
        numerator, _ = operands
        return numerator
    if isinstance(node, c.Conditional):
        _, if_true, if_false = operands
        return max(if_true, if_false)
    return _operator_degree(node, operands, lost_by_grad)


def _operator_degree(node: Expr, operands: list[float], lost_by_grad: int) -> float:
    """Return the degree of an operator from those of its operands; infinite for no polynomial."""
    if not any(operands):
        return 0
    if isinstance(node, _LINEAR):
        return max(operands)
    if isinstance(node, c.Grad):
        return operands[0] - lost_by_grad
    if isinstance(node, c.Product):
        return sum(operands)
    if isinstance(node, c.Division) and operands[1] == 0:  # The denominator is constant.
        return operands[0]
    if isinstance(node, c.Conditional) and operands[0] == 0:  # The condition is constant.
        return max(operands)
    if isinstance(node, c.Power) and isinstance(node.ufl_operands[1], c.ScalarValue):
        exponent = float(node.ufl_operands[1])
        if exponent > 0 and exponent.is_integer():
            return operands[0] * exponent
    return math.inf
