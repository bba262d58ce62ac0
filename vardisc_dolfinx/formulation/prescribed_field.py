"""Read a control field that the user gives to `evaluate`, so that its integrals are accurate.

A `Projection` keeps its kinks. Anything else becomes a polynomial on each cell: itself if it is
one, and otherwise its L² projection. That is sampled inside the cells, so it may jump between them.
"""

import math
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from ..arrays import UNBOUNDED, Array
from ..controls.field import FieldOperator
from ..controls.moment_space import MomentSpace
from ..controls.prescribed import PrescribedField
from ..controls.reader import FieldReader
from ..errors import InputError
from ..forms.degree import degree_in_space
from ..modeling.data import is_callable, is_uniform
from ..parallel import anywhere, collectively, largest, own_largest
from ..quadrature.element import gauss_rule, lagrange
from ..results.projection import Projection
from ..spatial.components import components

# What is no polynomial gets so many degrees more than the moment space, or than its Functions.
_EXTRA_DEGREE = 2


def prescribed_field(
    operator: FieldOperator, value: object, name: str, reader: FieldReader
) -> PrescribedField:
    """Return the field of the user's argument `name`, with the data of an operator."""
    field = _read(operator, value, name, reader)
    sizes = [own_largest(u.arguments[0]) for u in field.function]
    if not largest(operator.space.msh.comm, np.array(sizes)) < UNBOUNDED:
        raise InputError(f"`{name}` is NaN or over {UNBOUNDED:g} somewhere: give smaller values.")
    return field


def _read(
    operator: FieldOperator, value: object, name: str, reader: FieldReader
) -> PrescribedField:
    space = operator.space
    if isinstance(value, Projection):
        if value.mesh is not space.msh:
            return _from_other_mesh(operator, value, name)
        if _same_entities(value._field.space, space):
            function = (u for _, u in value._field.clipped(value._adjoint))
            return PrescribedField.of_clipped(operator, function, value._field.space.degree)
        value = value.expr
    if isinstance(value, fem.Function) and value.function_space is space.Q:  # Perhaps on a submesh.
        nodal = operator.nodal_values(value.x.array)
        return PrescribedField.of_nodal(operator, space.element, nodal, space.degree)

    field = reader.read(value, name, space.shape, np.nan)

    def sample(points: Array) -> list[Array]:
        with collectively(space.msh.comm):
            x = points[:, None]
            samples = [field.finite_sample(p.patch, x)[p.component] for p in operator.parts]
        return samples

    as_polynomial, of_functions = _degrees(value, space)
    highest = max(space.degree, of_functions)
    degree = int(min(max(as_polynomial, space.degree), highest + _EXTRA_DEGREE))
    return _fitted(operator, sample, degree, highest)


def _same_entities(first: MomentSpace, second: MomentSpace) -> bool:
    """Return whether two spaces of one mesh have the same parts. This is collective."""
    same_kind = first.on_cells == second.on_cells and first.shape == second.shape
    same = same_kind and np.array_equal(first.entities, second.entities)
    return not anywhere(first.msh.comm, not same)


def _degrees(value: object, space: MomentSpace) -> tuple[float, int]:
    """Return a value's degree on a cell, perhaps infinite, and the highest of its Functions."""
    if isinstance(value, list | tuple):
        as_polynomial, of_functions = zip(*(_degrees(each, space) for each in value), strict=True)
        return max(as_polynomial), max(of_functions)
    if is_callable(value):
        return math.inf, 0
    if not isinstance(value, ufl.core.expr.Expr) or is_uniform(value):
        return 0, 0
    elements = [f.ufl_element() for f in extract_coefficients(value)]
    highest = max((e.embedded_superdegree for e in elements), default=0)
    if isinstance(value, fem.Function) and None not in components(value.function_space):
        return highest, highest
    affine = space.msh.ufl_domain().is_piecewise_linear_simplex_domain()
    return degree_in_space(value) if affine else math.inf, highest


def _from_other_mesh(operator: FieldOperator, value: Projection, name: str) -> PrescribedField:
    """Return the field with the values that a `Projection` of another mesh has at points."""
    space = operator.space
    gdim = space.msh.geometry.dim
    if value.shape != space.shape or value.mesh.geometry.dim != gdim:
        raise InputError(f"`{name}` has another shape or dimension than the control: give its own.")

    def sample(points: Array) -> list[Array]:
        each = [patch.coordinates(points[:, None]).reshape(gdim, -1).T for patch in space.patches]
        try:
            values = value.eval(np.concatenate([np.zeros((0, gdim)), *each]))
        except InputError:
            raise InputError(
                f"`{name}` is on another mesh, which does not cover where the control acts: give a "
                "Function of this mesh."
            ) from None
        by_patch = np.split(values.reshape(-1, space.size), np.cumsum([len(x) for x in each]))
        return [
            by_patch[k // space.size][:, part.component].reshape(len(points), -1)
            for k, part in enumerate(operator.parts)
        ]

    return _fitted(operator, sample, space.degree + _EXTRA_DEGREE, space.degree)


def _fitted(
    operator: FieldOperator, sample: Callable[[Array], list[Array]], degree: int, of_gradient: int
) -> PrescribedField:
    """Return the polynomials of a degree that are nearest in L² to a function.

    `sample` returns its values on each part, at some points of the reference cell.
    """
    element = lagrange(operator.space.element.cell, degree)
    points, weights = gauss_rule(element.cell, 2 * degree + 2)
    fit = np.linalg.solve(element.mass, element.tabulate(points).T * weights)
    nodal = [values if len(values) == 1 else fit @ values for values in sample(points)]
    return PrescribedField.of_nodal(operator, element, nodal, of_gradient)
