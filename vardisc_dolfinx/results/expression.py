"""A control as a UFL expression of Functions of its own."""

from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from ..aliases import Expr
from ..arrays import Array, Indices
from ..controls.field import FieldOperator
from ..controls.moment_space import MomentSpace
from ..parallel import anywhere
from ..quadrature.law import Law
from ..spatial.patch import Patch

# Two unit normals of a reference cell with a larger product belong to the same facet.
_SAME_NORMAL = 0.99


class _PatchFields(NamedTuple):
    """A patch, with the nodal values of q, `lower` and `upper` of one scalar component on it."""

    patch: Patch
    fields: list[Array]


def expression(field: FieldOperator, adjoint: Array) -> Expr:
    """Return the control in UFL: exact at every point where it acts, and zero in other cells."""
    space = field.space
    controls = list(field.clipped(adjoint))
    components: list[list[_PatchFields]] = [[] for _ in range(space.size)]
    for part, u in controls:
        components[part.component].append(_PatchFields(part.patch, list(u.arguments)))
    if space.two_sided:
        # The second cell of an interior facet needs the same values, in its own order of the
        # nodes. The coefficients in the moment space are common to both cells.
        coefficients = [field.in_space([u.arguments[i] for _, u in controls]) for i in range(3)]
        for patch in space.seen_from(1):
            first_entries = space.nodes_of(patch, space.Q.dofmap.list) * space.size
            for k, component in enumerate(components):
                fields = [array[first_entries + k] for array in coefficients]
                component.append(_PatchFields(patch, fields))
    scalars = np.empty(space.size, dtype=object)
    for k, component in enumerate(components):
        scalars[k] = _scalar_expression(space, field.law, component)
    return ufl.as_tensor(scalars.reshape(space.shape).tolist()) if space.shape else scalars[0]


def _scalar_expression(space: MomentSpace, law: Law, component: list[_PatchFields]) -> Expr:
    """Return one scalar component of a control, in terms of new DG Functions."""
    value, patches_disagree = _clipped_functions(space, law, component)
    if not space.two_sided and not anywhere(space.msh.comm, patches_disagree):
        return value
    # Two facets of one cell may differ at a shared node. Each local facet gets its own Functions,
    # which ties the expression to facet integrals.
    normal = ufl.classes.ReferenceNormal(space.msh.ufl_domain())
    value = ufl.zero()
    for facet, facet_normal in enumerate(basix.cell.facet_outward_normals(space.msh.basix_cell())):
        on_facet = [entry for entry in component if entry.patch.facet == facet]
        facet_value, _ = _clipped_functions(space, law, on_facet)
        is_this_facet = ufl.dot(normal, ufl.as_vector(facet_normal.tolist())) > _SAME_NORMAL
        value = ufl.conditional(is_this_facet, facet_value, value)
    return value


def _clipped_functions(
    space: MomentSpace, law: Law, component: list[_PatchFields]
) -> tuple[Expr, bool]:
    """Return the law applied to new Functions that hold q and the bounds.

    The second result says whether two patches of this rank gave one node different values.
    """
    V = space.scalars_on_cells
    functions = [space.zero_function(V, name) for name in ("q", "lower", "upper")]
    written = np.zeros(len(functions[0].x.array), dtype=bool)
    patches_disagree = False
    for patch, fields in component:
        dofs = _dofs_on(patch, V)
        for function, field in zip(functions, fields, strict=True):
            array = function.x.array
            differs = ~np.isclose(array[dofs], field, rtol=1e-12, atol=0.0)
            if (differs & written[dofs]).any():
                patches_disagree = True
            array[dofs] = field
        written[dofs] = True
    for function in functions:  # A facet's cell may belong to another rank.
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
    q, lower, upper = functions
    shrunk = q
    if law.gamma:
        gamma = fem.Constant(V.mesh, law.gamma)
        shrunk = q - ufl.min_value(ufl.max_value(q, -gamma), gamma)
    u = ufl.min_value(ufl.max_value(shrunk, lower), upper)
    value = q - u if law.excess else u
    return value, patches_disagree


def _dofs_on(patch: Patch, V: fem.FunctionSpace) -> Indices:
    """Return the dofs of V at the nodes of a patch's entities, with shape `(nodes, entities)`."""
    element = V.element.basix_element
    basis_at_nodes = element.tabulate(0, patch.to_cell(patch.element(element.degree).nodes))
    local_dofs = basis_at_nodes[0, :, :, 0].argmax(axis=1)
    return V.dofmap.list[patch.cells][:, local_dofs].T
