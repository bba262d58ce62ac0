"""Evaluate UFL expressions at points that differ from cell to cell.

`fem.Expression` compiles one fixed set of reference points, but every cut cell has its own.
"""

import operator
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as c
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ..arrays import Array
from ..errors import InputError
from ..quadrature.element import combine, lagrange, select
from .components import components
from .patch import Patch

_POINTWISE: dict[type, Callable[..., Any]] = {
    c.Division: operator.truediv, c.Product: operator.mul, c.Power: operator.pow,
    c.MinValue: np.minimum, c.MaxValue: np.maximum, c.Sqrt: np.sqrt, c.Exp: np.exp, c.Ln: np.log,
    c.Sin: np.sin, c.Cos: np.cos, c.Tan: np.tan, c.Sinh: np.sinh, c.Cosh: np.cosh, c.Tanh: np.tanh,
    c.Asin: np.arcsin, c.Acos: np.arccos, c.Atan: np.arctan, c.Atan2: np.arctan2,
    c.LT: np.less, c.LE: np.less_equal, c.GT: np.greater, c.GE: np.greater_equal,
    c.EQ: np.equal, c.NE: np.not_equal, c.AndCondition: np.logical_and,
    c.OrCondition: np.logical_or, c.NotCondition: np.logical_not,
}  # fmt: skip
_COMPONENTWISE: dict[type, Callable[..., Any]] = {
    c.Sum: operator.add, c.Abs: np.abs, c.Conj: np.real, c.Real: np.real, c.Imag: np.imag,
}  # fmt: skip

Key = tuple[int, ...]


def evaluate(
    expr: ufl.core.expr.Expr, patch: Patch, points: Array, given: Mapping[Any, Array] | None = None
) -> list[Array]:
    """The flat components of `expr` at the points. Does not communicate.

    Args:
        expr: A UFL expression without free indices.
        patch: The entities.
        points: Reference coordinates, of shape `(P, n, tdim)` or `(P, 1, tdim)`.
        given: Constant values for some terminals, such as a test function.

    Returns:
        Arrays of shape `(P, n)`, where an axis along which the value cannot vary has length 1.
    """
    expr = expand_derivatives(expr)
    evaluator = _Evaluator(patch, points, given or {})
    # A branch of a conditional that is not taken may well be NaN.
    with np.errstate(all="ignore"):
        values = [evaluator(expr, index, {}) for index in np.ndindex(expr.ufl_shape)]
    evaluator.known.clear()
    return [np.atleast_2d(np.asarray(value, dtype=np.float64)) for value in values]


class _Evaluator:
    """Walks the expression once for each component and each value of the free indices."""

    def __init__(self, patch: Patch, points: Array, given: Mapping[Any, Array]) -> None:
        self.patch, self.points, self.given = patch, points, given
        self.known: dict[tuple[int, Key, Key], Any] = {}

    def __call__(self, node: Any, index: Key, free: dict[int, int]) -> Any:
        if isinstance(node, c.Condition):
            return self._operator(node, index, free)
        key = (id(node), index, tuple(free[i] for i in node.ufl_free_indices))
        if key not in self.known:
            visit = self._terminal if node._ufl_is_terminal_ else self._operator
            self.known[key] = visit(node, index, free)
        return self.known[key]

    def _operator(self, node: Any, index: Key, free: dict[int, int]) -> Any:
        kind, operands = type(node), node.ufl_operands
        if kind in _POINTWISE:
            return _POINTWISE[kind](*(self(o, (), free) for o in operands))
        if kind in _COMPONENTWISE:
            return _COMPONENTWISE[kind](*(self(o, index, free) for o in operands))
        if kind is c.Conditional:
            branches = (self(o, index, free) for o in operands[1:])
            return np.where(self(operands[0], (), free), *branches)
        if kind is c.Indexed:
            fixed = (
                int(i) if isinstance(i, c.FixedIndex) else free[i.count()] for i in operands[1]
            )
            return self(operands[0], tuple(fixed), free)
        if kind is c.IndexSum:
            count = node.index().count()
            return sum(self(operands[0], index, free | {count: i}) for i in range(node.dimension()))
        if kind is c.ComponentTensor:
            bound = {i.count(): k for i, k in zip(operands[1], index, strict=True)}
            return self(operands[0], (), free | bound)
        if kind is c.ListTensor:
            return self(operands[index[0]], index[1:], free)
        if kind is c.Variable:
            return self(operands[0], index, free)
        return self._compiled(node, index)

    def _terminal(self, node: Any, index: Key, free: dict[int, int]) -> Any:
        if node in self.given:
            return self.given[node][index]
        if isinstance(node, c.Zero):
            return np.float64(0.0)
        if isinstance(node, c.ScalarValue):
            return np.float64(node.value())
        if isinstance(node, c.Identity):
            return np.float64(index[0] == index[1])
        if isinstance(node, fem.Constant):
            return np.float64(node.value[index])
        if isinstance(node, c.SpatialCoordinate):
            return self._coordinates[index]
        if isinstance(node, c.FacetNormal) and self.patch.facet is not None:
            return self.patch.normal(self.points)[index]
        if isinstance(node, fem.Function):
            flat = int(np.ravel_multi_index(index, node.ufl_shape)) if index else 0
            if component := components(node.function_space)[flat]:
                values = node.x.array[component.dofmap.take(self.patch.cells, axis=0).T]
                if len(values) == 1:
                    return values
                return combine(component.tabulate(self.patch, self.points), values)
        return self._compiled(node, index)

    @cached_property
    def _coordinates(self) -> Array:
        return self.patch.coordinates(self.points)

    def _compiled(self, node: Any, index: Key) -> Array:
        """Gradients, geometry and other elements: DOLFINx's values at nodes, interpolated."""
        msh = self.patch.msh
        affine = msh.ufl_domain().is_piecewise_linear_simplex_domain()
        cells, inverse = np.unique(self.patch.cells, return_inverse=True)
        try:
            degree = estimate_total_polynomial_degree(node) + (0 if affine else 3)
            element = lagrange(msh.basix_cell(), degree)
            nodal = fem.Expression(node, element.nodes, comm=MPI.COMM_SELF).eval(msh, cells)
        except Exception as error:
            raise InputError(
                f"Cannot evaluate {node} at arbitrary points: interpolate it into a Lagrange or "
                "DG Function first."
            ) from error
        field = select(nodal[(..., *index)].T, inverse)
        return element.evaluate(field, self.patch.to_cell(self.points))
