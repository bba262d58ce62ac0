"""The values of a UFL expression at points that differ from cell to cell.

`fem.Expression` compiles one fixed set of reference points, but every cut cell has its own. So
the expression's *leaves*, its Functions, gradients and geometry, are tabulated at the points.
What the expression does with them is compiled for a dummy mesh, with one cell for each point.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import cutoff_unique_post_traversal

from ..aliases import Expr
from ..arrays import Array, Indices
from ..errors import InputError
from ..jit import Jit
from ..quadrature.element import combine, lagrange, select
from .components import Component, components
from .patch import Patch

# The points that one call of the compiled expression takes.
_BATCH = 1 << 14
# A leaf on a cell that is not affine is a rational function. It is interpolated this much higher.
_EXTRA_DEGREE = 4

# The kinds of node that are leaves. A number is one too, so that a new one needs no compilation.
_LEAF_KINDS = (
    classes.Grad,
    classes.Restricted,
    classes.FormArgument,
    classes.GeometricQuantity,
    ufl.Constant,
    classes.FloatValue,
)

# Returns the flat components of one leaf at points of a patch, with the shapes of a `Sampler`.
LeafSampler: TypeAlias = Callable[[Patch, Array], list[Array]]
# Compiles an expression at some reference points.
Compiler: TypeAlias = Callable[[Expr, Array], fem.Expression]


class Sampler:
    """Evaluates an expression without free indices. Making one is collective; calling it is not."""

    def __init__(self, expr: Expr, name: str, msh: mesh.Mesh, jit: Jit) -> None:
        expr = expand_derivatives(expr)
        compiler = partial(jit.expression, comm=msh.comm, name=name)
        leaves = leaves_of(expr)
        try:
            self._leaves = [_leaf_sampler(leaf, msh, compiler) for leaf in leaves]
            self._algebra = None if leaves == [expr] else Algebra(expr, leaves, compiler)
        except Exception as error:
            raise InputError(
                f"DOLFINx cannot evaluate `{name}`, {expr}, at points: interpolate it into a "
                "Lagrange or DG Function first."
            ) from error

    def __call__(self, patch: Patch, points: Array) -> list[Array]:
        """Return the flat components at points of shape `(P, n, tdim)` or `(P, 1, tdim)`.

        Each has shape `(P, n)`, where an axis along which it cannot vary has length 1.
        """
        with np.errstate(invalid="ignore"):  # The caller reports data that is not finite.
            columns = [column for leaf in self._leaves for column in leaf(patch, points)]
        return columns if self._algebra is None else self._algebra(columns)


def leaves_of(expr: Expr) -> list[Expr]:
    """Return the distinct leaves of an expression. The search stops at gradients and at sides."""
    typecodes = range(classes.Expr._ufl_num_typecodes_)
    whole = classes.Grad, classes.PositiveRestricted, classes.NegativeRestricted
    stops = [any(code == kind._ufl_typecode_ for kind in whole) for code in typecodes]
    nodes = cutoff_unique_post_traversal(expr, stops)
    return [node for node in nodes if isinstance(node, _LEAF_KINDS)]


def _leaf_sampler(node: Expr, msh: mesh.Mesh, compiler: Compiler) -> LeafSampler:
    """Return the function that evaluates a leaf: directly if we can, or else through FFCx."""
    if isinstance(node, fem.Constant):
        return lambda *_: list(np.array(node.value, dtype=np.float64).reshape(-1, 1, 1))
    if isinstance(node, classes.FloatValue):
        return lambda *_: [np.full((1, 1), float(node))]
    if isinstance(node, classes.SpatialCoordinate):
        return lambda patch, points: list(patch.coordinates(points))
    if isinstance(node, classes.FacetNormal):
        return lambda patch, points: list(_on_facets(patch, node).normal(points))
    if isinstance(node, fem.Function):
        parts = components(node.function_space)
        lagrange_parts = [part for part in parts if part is not None]
        if len(lagrange_parts) == len(parts):
            return partial(_tabulated, node, lagrange_parts)
    if isinstance(node, classes.GeometricFacetQuantity):
        facet_centre = Patch(msh, np.zeros(0, int), facet=0).element(0).nodes
        compiled = compiler(node, facet_centre)
        return lambda patch, _: _per_facet(compiled, _on_facets(patch, node))
    degree = int(np.max(estimate_total_polynomial_degree(node)))
    if not msh.ufl_domain().is_piecewise_linear_simplex_domain():
        degree += _EXTRA_DEGREE
    nodes = lagrange(msh.basix_cell(), degree).nodes
    return partial(_interpolated, compiler(node, nodes), degree)


def _on_facets(patch: Patch, node: Expr) -> Patch:
    """Return the patch, or raise if it consists of cells, where `node` has no value."""
    if patch.facet is None:
        raise InputError(f"{node} has no value inside a cell: use it for a control on facets only.")
    return patch


def _per_facet(compiled: fem.Expression, patch: Patch) -> list[Array]:
    """Return the components of a leaf that has one value on each facet, with shape `(1, n)`."""
    pairs = np.column_stack([patch.cells, np.full(len(patch), patch.facet)]).astype(np.int32)
    return list(compiled.eval(patch.msh, pairs).reshape(len(patch), 1, -1).T)


def _tabulated(f: fem.Function, parts: list[Component], patch: Patch, points: Array) -> list[Array]:
    """Return the components of a Lagrange Function at the points, from its basis there."""

    def values_of(part: Component) -> Array:
        is_constant = part.element.dim == 1  # Then one point serves for all.
        basis = part.tabulate(patch, points[:1, :1] if is_constant else points)
        return combine(basis, f.x.array[part.dofmap.take(patch.cells, axis=0).T])

    return [values_of(part) for part in parts]


def _interpolated(
    compiled: fem.Expression, degree: int, patch: Patch, points: Array
) -> list[Array]:
    """Return the components of a leaf at the points, by interpolation of `degree` on each cell.

    `compiled` gives the leaf at the nodes of that interpolant.
    """
    element = lagrange(patch.msh.basix_cell(), degree)
    cells, inverse = np.unique(patch.cells, return_inverse=True)
    nodal = compiled.eval(patch.msh, cells).reshape(len(cells), element.size, -1)
    return [element.evaluate(select(part, inverse), patch.to_cell(points)) for part in nodal.T]


@cache
def _dummy_mesh() -> mesh.Mesh:
    """Return a mesh on this rank alone, with one cell for each point of a batch."""
    return mesh.create_unit_interval(MPI.COMM_SELF, _BATCH)


@cache
def _inputs(count: int) -> tuple[fem.Function, Indices]:
    """Return a Function with `count` numbers in each dummy cell, and the cells in its order."""
    V = fem.functionspace(_dummy_mesh(), ("DG", 0, (count,)))
    return fem.Function(V), np.argsort(V.dofmap.list[:, 0]).astype(np.int32)


class Algebra:
    """An expression as a function of the values of its leaves."""

    def __init__(self, expr: Expr, leaves: list[Expr], compiler: Compiler) -> None:
        # A spare input keeps the expression tied to the mesh, whatever UFL simplifies.
        self._input, self._cells = _inputs(1 + sum(int(np.prod(n.ufl_shape)) for n in leaves))
        slots = (self._input[k] for k in itertools.count(1))
        replaced = ufl.replace(expr, {leaf: _tensor(slots, leaf.ufl_shape) for leaf in leaves})
        flat = [replaced[index] if index else replaced for index in np.ndindex(expr.ufl_shape)]
        self._compiled = compiler(ufl.as_vector([self._input[0], *flat]), np.zeros((1, 1)))

    def __call__(self, columns: list[Array]) -> list[Array]:
        """Return the expression's flat components, given those of all its leaves in their order."""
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


def _tensor(entries: Iterator[Expr], shape: tuple[int, ...]) -> Expr:
    """Return the next entries, as a tensor of this shape."""
    if not shape:
        return next(entries)
    return ufl.as_tensor([_tensor(entries, shape[1:]) for _ in range(shape[0])])
