"""A control as a UFL expression of Functions of its own."""

import basix
import numpy as np
import ufl
from dolfinx import fem, la

from ..arrays import Array, Indices
from ..controls.field import FieldOperator
from ..parallel import anywhere
from ..quadrature.law import Law
from ..spatial.layout import new_function
from ..spatial.patch import Patch

# A patch, with the nodal values of q and of both bounds on it.
Values = tuple[Patch, list[Array]]


def expression(field: FieldOperator, adjoint: Array) -> ufl.core.expr.Expr:
    """The control, exact at every point where it acts, and zero in all other cells."""
    space, controls = field.space, list(field.clipped(adjoint))
    V = space.scalars_on_cells
    values: list[list[Values]] = [[] for _ in range(space.size)]
    for part, u in controls:
        values[part.component].append((part.patch, list(u.fields)))
    if space.two_sided:
        stored = [field.in_space([u.fields[i] for _, u in controls]) for i in range(3)]
        for patch in space.seen_from(1):
            nodes = space.nodes_of(patch, space.Q.dofmap.list) * space.size
            for k, component in enumerate(values):
                component.append((patch, [array[nodes + k] for array in stored]))
    nested = np.empty(space.size, dtype=object)
    for k, component in enumerate(values):
        nested[k] = _scalar(V, field.law, component, space.two_sided)
    return ufl.as_tensor(nested.reshape(space.shape).tolist()) if space.shape else nested[0]


def _scalar(
    V: fem.FunctionSpace, law: Law, values: list[Values], two_sided: bool
) -> ufl.core.expr.Expr:
    value, clash = _clip(V, law, values)
    if not anywhere(V.mesh.comm, clash or two_sided):
        return value
    # Two facets of one cell may differ at a shared node. Each local facet gets its own Functions,
    # which ties the expression to facet integrals.
    normal = ufl.classes.ReferenceNormal(V.mesh.ufl_domain())
    value = ufl.zero()
    for f, n in enumerate(basix.cell.facet_outward_normals(V.mesh.basix_cell())):
        on_facet, _ = _clip(V, law, [pair for pair in values if pair[0].facet == f])
        value = ufl.conditional(ufl.dot(normal, ufl.as_vector(n.tolist())) > 0.99, on_facet, value)
    return value


def _clip(V: fem.FunctionSpace, law: Law, values: list[Values]) -> tuple[ufl.core.expr.Expr, bool]:
    """The law applied to Functions that hold the fields, and whether two patches disagreed."""
    functions = [new_function(V, name) for name in ("q", "lower", "upper")]
    written = np.zeros(len(functions[0].x.array), dtype=bool)
    clash = False
    for patch, fields in values:
        dofs = _dofs_on(patch, V)
        for function, field in zip(functions, fields, strict=True):
            array = function.x.array
            clash |= bool((~np.isclose(array[dofs], field, 1e-12, 0.0) & written[dofs]).any())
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
    return q - u if law.excess else u, clash


def _dofs_on(patch: Patch, V: fem.FunctionSpace) -> Indices:
    element = V.element.basix_element
    table = element.tabulate(0, patch.to_cell(patch.element(element.degree).nodes))
    return V.dofmap.list[patch.cells][:, table[0, :, :, 0].argmax(axis=1)].T
