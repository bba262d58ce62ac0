"""The values of a UFL expression at points that differ from cell to cell.

`fem.Expression` compiles one fixed set of reference points, but every cut cell has its own. So
the expression's *leaves*, its Functions, gradients and geometry, are tabulated at the points.
What the expression does with them is compiled for a dummy mesh, with one cell for each point.
"""

import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import classes as c
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import cutoff_unique_post_traversal

from ..arrays import Array
from ..errors import InputError
from ..jit import Jit
from ..quadrature.element import combine, lagrange, select
from .components import Component, components
from .patch import Patch

# The points that one call of the compiled expression takes.
_BATCH = 1 << 14
# A leaf on a cell that is not affine is a rational function. It is interpolated this much higher.
_EXTRA_DEGREE = 4

Leaf = Callable[[Patch, Array], list[Array]]
# Compiles an expression at some reference points.
Compiler = Callable[[ufl.core.expr.Expr, Array], fem.Expression]


class Sampler:
    """An expression without free indices. Making one is collective; calling it is not."""

    def __init__(self, expr: ufl.core.expr.Expr, name: str, msh: mesh.Mesh, jit: Jit) -> None:
        expr, compiler = expand_derivatives(expr), partial(jit.expression, comm=msh.comm, name=name)
        stops = [code == c.Grad._ufl_typecode_ for code in range(c.Expr._ufl_num_typecodes_)]
        nodes = [n for n in cutoff_unique_post_traversal(expr, stops) if _is_leaf(n)]
        try:
            self._leaves = [_leaf(node, msh, compiler) for node in nodes]
            self._algebra = None if nodes == [expr] else _Algebra(expr, nodes, compiler)
        except Exception as error:
            raise InputError(
                f"DOLFINx cannot evaluate `{name}`, {expr}, at points: interpolate it into a "
                "Lagrange or DG Function first."
            ) from error

    def __call__(self, patch: Patch, points: Array) -> list[Array]:
        """The flat components at points of shape `(P, n, tdim)` or `(P, 1, tdim)`.

        Each has shape `(P, n)`, where an axis along which it cannot vary has length 1.
        """
        with np.errstate(invalid="ignore"):  # The caller reports data that is not finite.
            columns = [column for leaf in self._leaves for column in leaf(patch, points)]
        return columns if self._algebra is None else self._algebra(columns)


def _is_leaf(node: Any) -> bool:
    kinds = c.Grad, c.Coefficient, c.GeometricQuantity, ufl.Constant, c.FloatValue
    return isinstance(node, kinds)


def _leaf(node: Any, msh: mesh.Mesh, compiler: Compiler) -> Leaf:
    if isinstance(node, fem.Constant):
        return lambda *_: list(np.array(node.value, dtype=np.float64).reshape(-1, 1, 1))
    if isinstance(node, c.FloatValue):  # As data, a new number needs no new compilation.
        return lambda *_: [np.full((1, 1), float(node))]
    if isinstance(node, c.SpatialCoordinate):
        return lambda patch, points: list(patch.coordinates(points))
    if isinstance(node, c.FacetNormal):
        return lambda patch, points: list(_on_facets(patch, node).normal(points))
    if isinstance(node, fem.Function) and None not in (parts := components(node.function_space)):
        return partial(_tabulated, node, [part for part in parts if part])
    if isinstance(node, c.GeometricFacetQuantity):
        compiled = compiler(node, Patch(msh, np.zeros(0, int), 0).element(0).nodes)
        return lambda patch, _: _per_facet(compiled, _on_facets(patch, node))
    affine = msh.ufl_domain().is_piecewise_linear_simplex_domain()
    degree = int(np.max(estimate_total_polynomial_degree(node))) + (not affine) * _EXTRA_DEGREE
    nodes = lagrange(msh.basix_cell(), degree).nodes
    return partial(_interpolated, compiler(node, nodes), degree)


def _on_facets(patch: Patch, node: Any) -> Patch:
    if patch.facet is None:
        raise InputError(f"{node} has no value inside a cell: use it for a control on facets only.")
    return patch


def _per_facet(compiled: fem.Expression, patch: Patch) -> list[Array]:
    pairs = np.column_stack([patch.cells, np.full(len(patch), patch.facet)]).astype(np.int32)
    return list(compiled.eval(patch.msh, pairs).reshape(len(patch), 1, -1).T)


def _tabulated(f: fem.Function, parts: list[Component], patch: Patch, points: Array) -> list[Array]:
    return [
        combine(
            part.tabulate(patch, points[:1, :1] if part.element.dim == 1 else points),
            f.x.array[part.dofmap.take(patch.cells, axis=0).T],
        )
        for part in parts
    ]


def _interpolated(
    compiled: fem.Expression, degree: int, patch: Patch, points: Array
) -> list[Array]:
    element, (cells, inverse) = (
        lagrange(patch.msh.basix_cell(), degree),
        np.unique(patch.cells, return_inverse=True),
    )
    nodal = compiled.eval(patch.msh, cells).reshape(len(cells), element.size, -1)
    return [element.evaluate(select(field, inverse), patch.to_cell(points)) for field in nodal.T]


@cache
def _dummy_mesh() -> mesh.Mesh:
    return mesh.create_unit_interval(MPI.COMM_SELF, _BATCH)


@cache
def _inputs(count: int) -> tuple[fem.Function, Array]:
    """A Function with `count` numbers in each dummy cell, and the cells in its order."""
    V = fem.functionspace(_dummy_mesh(), ("DG", 0, (count,)))
    return fem.Function(V), np.argsort(V.dofmap.list[:, 0]).astype(np.int32)


class _Algebra:
    """An expression as a function of the values of its leaves."""

    def __init__(self, expr: ufl.core.expr.Expr, leaves: list[Any], compiler: Compiler) -> None:
        # A spare input keeps the expression tied to the mesh, whatever UFL simplifies.
        self._input, self._cells = _inputs(1 + sum(int(np.prod(n.ufl_shape)) for n in leaves))
        slots = (self._input[k] for k in itertools.count(1))
        replaced = ufl.replace(expr, {leaf: _tensor(slots, leaf.ufl_shape) for leaf in leaves})
        flat = [replaced[index] if index else replaced for index in np.ndindex(expr.ufl_shape)]
        self._compiled = compiler(ufl.as_vector([self._input[0], *flat]), np.zeros((1, 1)))

    def __call__(self, columns: list[Array]) -> list[Array]:
        shape = np.broadcast_shapes((1, 1), *(column.shape for column in columns))
        flat = [np.broadcast_to(column, shape).ravel() for column in columns]
        size = int(np.prod(shape))
        table = self._input.x.array.reshape(_BATCH, -1)
        results = np.empty((self._compiled.value_size - 1, size))
        for start in range(0, size, _BATCH):
            n = min(_BATCH, size - start)
            for k, column in enumerate(flat, start=1):
                table[:n, k] = column[start : start + n]
            values = self._compiled.eval(_dummy_mesh(), self._cells[:n])
            results[:, start : start + n] = values[:, 0, 1:].T
        return [result.reshape(shape) for result in results]


def _tensor(entries: Any, shape: tuple[int, ...]) -> ufl.core.expr.Expr:
    """The next entries, as a tensor of this shape."""
    if not shape:
        return next(entries)
    return ufl.as_tensor([_tensor(entries, shape[1:]) for _ in range(shape[0])])
