"""The scalar components of a function space, restricted to a patch."""

from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from ..aliases import BasixElement, Expr
from ..arrays import Array, Indices
from .patch import Patch

# A value of a basis function that is this close to an integer is taken to be that integer.
_INTEGER_TOLERANCE = 1e-14
# A node lies on an entity if it is this close to it, in reference coordinates.
_NODE_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Component:
    """One scalar Lagrange component of a space.

    Attributes:
        element: Its Basix element.
        dofmap: For each cell, indices into the local vector of the whole space.
    """

    element: BasixElement
    dofmap: Indices

    def tabulate(self, patch: Patch, points: Array) -> Array:
        """Return the cell's basis at an entity's points `(..., tdim)`, with shape `(..., dofs)`."""
        in_cell = patch.to_cell(points)
        flat = np.ascontiguousarray(in_cell.reshape(-1, in_cell.shape[-1]))
        table = self.element.tabulate(0, flat).reshape(*points.shape[:-1], self.element.dim)
        # Exact zeros and ones keep a value that equals a bound equal to it.
        rounded = np.rint(table)
        return np.where(np.abs(table - rounded) < _INTEGER_TOLERANCE, rounded, table)

    def nodes_on(self, patch: Patch) -> tuple[Indices, Array]:
        """Return the cell's nodes that lie on an entity: their numbers, and their points in it.

        The one node of DG0 counts as lying at the entity's centre.
        """
        nodes = self.element.points
        centre = patch.element(0).nodes
        if len(nodes) == 1:
            return np.arange(1), centre
        # Project all nodes onto the entity, and keep those that this does not move.
        origin = patch.to_cell(np.zeros_like(centre))
        axes = patch.to_cell(np.eye(centre.shape[1])) - origin
        points = (nodes - origin) @ np.linalg.pinv(axes)
        distances = np.abs(patch.to_cell(points) - nodes).max(axis=1)
        on_entity = np.flatnonzero(distances < _NODE_TOLERANCE)
        return on_entity, points[on_entity]


def components(V: fem.FunctionSpace) -> list[Component | None]:
    """Return a component for each flat index of V's values, or `None` if it is not Lagrange."""
    size = int(np.prod(V.value_shape))
    element = V.ufl_element()
    if element.is_real:
        return [None] * size
    if V.num_sub_spaces:
        found = [c for i in range(V.num_sub_spaces) for c in components(V.sub(i))]
        return found if len(found) == size else [None] * size
    if element.is_quadrature or element.element_family != basix.ElementFamily.P:
        return [None] * size
    if V.element.needs_dof_transformations:
        return [None]
    return [Component(V.element.basix_element, V.dofmap.list)]


def real_space(msh: mesh.Mesh, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """Return a new space whose Functions have one value of this shape on the whole mesh."""
    return fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell(), shape))


def nodal_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """Return a space that contains `V` and whose coefficients are point values in the usual order.

    This is `V` itself if it is such a space.
    """
    element = V.ufl_element()
    lagrange = element.element_family == basix.ElementFamily.P
    if lagrange and V.element.interpolation_ident and not element.basix_element.dof_ordering:
        return V
    family = "Lagrange" if lagrange and not element.discontinuous else "DG"
    return fem.functionspace(V.mesh, (family, element.embedded_superdegree, V.value_shape))


def part_of(f: Expr, V: fem.FunctionSpace, space: fem.FunctionSpace) -> Expr:
    """Return the components of `f`, an element of `V`, that belong to the subspace `space`."""
    if not space.component():
        return f
    shape = tuple(space.value_shape)
    # Descend from V to the subspace, and count the flat indices that come before it.
    start = 0
    for i in space.component():
        start += sum(int(np.prod(V.sub(j).value_shape)) for j in range(i))
        V = V.sub(i)
    indices = list(np.ndindex(f.ufl_shape))[start : start + int(np.prod(shape))]
    entries = np.empty(len(indices), dtype=object)
    for k, index in enumerate(indices):
        entries[k] = f[index]
    return ufl.as_tensor(entries.reshape(shape).tolist()) if shape else entries[0]
