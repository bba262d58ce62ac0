"""The scalar components of a function space, restricted to a patch."""

from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Array, Indices
from .patch import Patch


@dataclass(frozen=True)
class Component:
    """One scalar Lagrange component of a space.

    Attributes:
        element: Its Basix element.
        dofmap: For each cell, indices into the local vector of the whole space.
    """

    element: Any
    dofmap: Indices

    def tabulate(self, patch: Patch, points: Array) -> Array:
        """The cell's basis at an entity's points `(..., tdim)`, with shape `(..., dofs)`."""
        in_cell = patch.to_cell(points)
        flat = np.ascontiguousarray(in_cell.reshape(-1, in_cell.shape[-1]))
        table = self.element.tabulate(0, flat).reshape(*points.shape[:-1], self.element.dim)
        # Exact zeros and ones keep a value that equals a bound equal to it.
        return np.where(np.abs(table - np.rint(table)) < 1e-14, np.rint(table), table)

    def nodes_on(self, patch: Patch) -> tuple[Indices, Array]:
        """The cell's nodes that lie on an entity, and where. DG0 takes the entity's centre."""
        nodes, centre = self.element.points, patch.element(0).nodes
        if len(nodes) == 1:
            return np.arange(1), centre
        origin = patch.to_cell(0 * centre)
        points = (nodes - origin) @ np.linalg.pinv(patch.to_cell(np.eye(centre.shape[1])) - origin)
        local = np.flatnonzero(np.abs(patch.to_cell(points) - nodes).max(axis=1) < 1e-12)
        return local, points[local]


def components(V: fem.FunctionSpace) -> list[Component | None]:
    """One entry for each flat index of V's values; `None` where that is no Lagrange component."""
    size = int(np.prod(V.value_shape))
    if V.num_sub_spaces:
        found = [c for i in range(V.num_sub_spaces) for c in components(V.sub(i))]
        return found if len(found) == size else [None] * size
    element = V.ufl_element()
    if element.is_quadrature or element.element_family != basix.ElementFamily.P:
        return [None] * size
    if V.element.needs_dof_transformations:
        return [None]
    return [Component(V.element.basix_element, V.dofmap.list)]


def nodal_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """`V` if its coefficients are point values in the usual order; else such a space around it."""
    element = V.ufl_element()
    lagrange = element.element_family == basix.ElementFamily.P
    if lagrange and V.element.interpolation_ident and not element.basix_element.dof_ordering:
        return V
    family = "Lagrange" if lagrange and not element.discontinuous else "DG"
    return fem.functionspace(V.mesh, (family, element.embedded_superdegree, V.value_shape))


def part_of(
    f: ufl.core.expr.Expr, V: fem.FunctionSpace, space: fem.FunctionSpace
) -> ufl.core.expr.Expr:
    """The components of `f`, an element of `V`, that belong to a subspace."""
    if not space.component():
        return f
    start, shape = 0, tuple(space.value_shape)
    for i in space.component():
        start += sum(int(np.prod(V.sub(j).value_shape)) for j in range(i))
        V = V.sub(i)
    indices = list(np.ndindex(f.ufl_shape))[start : start + int(np.prod(shape))]
    entries = np.empty(len(indices), dtype=object)
    for k, index in enumerate(indices):
        entries[k] = f[index]
    return ufl.as_tensor(entries.reshape(shape).tolist()) if shape else entries[0]
