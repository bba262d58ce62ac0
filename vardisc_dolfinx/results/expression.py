"""A control as a UFL expression of Functions of its own."""

from collections import defaultdict
from functools import partial

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Array
from ..controls.clipped import Clipped
from ..controls.field import Field
from ..laws.box import Box
from ..parallel import anywhere


def expression(field: Field, adjoint: Array) -> ufl.core.expr.Expr:
    """The control, exact at every point where it acts, and zero in all other cells."""
    msh = field.msh
    variant = basix.LagrangeVariant.gll_warped
    element = basix.ufl.element("DG", msh.basix_cell(), field.degree, lagrange_variant=variant)
    space = fem.functionspace(msh, element)
    controls: dict[int, list[Clipped]] = defaultdict(list)
    for part, control in field.clipped(adjoint):
        controls[part.component].append(control)
    scalars = [_scalar(space, field.law, controls[k]) for k in range(int(np.prod(field.shape)))]
    nested = np.empty(len(scalars), dtype=object)
    for k, scalar in enumerate(scalars):
        nested[k] = scalar
    return ufl.as_tensor(nested.reshape(field.shape).tolist()) if field.shape else scalars[0]


def _scalar(space: fem.FunctionSpace, law: Box, controls: list[Clipped]) -> ufl.core.expr.Expr:
    value, clash = _clip(space, law, controls)
    if not anywhere(space.mesh.comm, clash):
        return value
    # Two facets of one cell differ at a shared node. Each local facet gets its own Functions,
    # which ties the expression to facet integrals.
    normal = ufl.classes.ReferenceNormal(space.mesh.ufl_domain())
    value = ufl.zero()
    for f, n in enumerate(basix.cell.facet_outward_normals(space.mesh.basix_cell())):
        on_facet, _ = _clip(space, law, [u for u in controls if u.patch.facet == f])
        value = ufl.conditional(ufl.dot(normal, ufl.as_vector(n.tolist())) > 0.99, on_facet, value)
    return value


def _clip(
    space: fem.FunctionSpace, law: Box, controls: list[Clipped]
) -> tuple[ufl.core.expr.Expr, bool]:
    """The law applied to Functions that hold the fields, and whether two patches disagreed."""
    functions = [fem.Function(space, name=name) for name in ("q", "lower", "upper")]
    written = np.zeros(len(functions[0].x.array), dtype=bool)
    clash = False
    for u in controls:
        table = space.element.basix_element.tabulate(0, u.patch.to_cell(u.element.nodes))
        dofs = space.dofmap.list[u.patch.cells][:, table[0, :, :, 0].argmax(axis=1)].T
        for function, field in zip(functions, u.fields[:3], strict=True):
            array = function.x.array
            clash |= bool((~np.isclose(array[dofs], field, 1e-12, 0.0) & written[dofs]).any())
            array[dofs] = field
        written[dofs] = True
    for function in functions:
        function.x.scatter_forward()
    q, lower, upper = functions
    return law.expr(q, lower, upper, partial(fem.Constant, space.mesh)), clash
