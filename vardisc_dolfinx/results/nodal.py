"""The values of a control at the nodes of a function space."""

import numpy as np
from dolfinx import fem, la

from ..arrays import Array
from ..controls.field import FieldOperator
from ..errors import InputError
from ..spatial.components import components, nodal_space
from ..spatial.layout import new_function
from .pointwise import values_at


def interpolant(field: FieldOperator, adjoint: Array, V: fem.FunctionSpace) -> fem.Function:
    """The Function that equals the control at the nodes where it lives, and is zero elsewhere."""
    scalars = components(V) if isinstance(V, fem.FunctionSpace) and not V.component() else [None]
    if None in scalars or V.ufl_element().is_mixed or tuple(V.value_shape) != field.space.shape:
        raise InputError(
            f"`space` must be a Lagrange or DG space with values of shape {field.space.shape}."
        )
    function = new_function(V, "control")
    if (nodal := nodal_space(V)) is not V:
        function.interpolate(interpolant(field, adjoint, nodal))
        function.x.scatter_forward()
        return function
    array = function.x.array
    if V.mesh is not field.space.msh:
        array[:] = values_at(field, adjoint, V.tabulate_dof_coordinates()).ravel()
        return function
    count, others = (la.vector(V.dofmap.index_map, V.dofmap.index_map_bs) for _ in range(2))
    for part, u in field.clipped(adjoint):
        scalar = scalars[part.component]
        assert scalar is not None
        local, points = scalar.nodes_on(part.patch)
        dofs = scalar.dofmap[part.patch.cells][:, local].T
        array[dofs], count.array[dofs] = u.at(np.arange(len(part.patch)), points[:, None]), 1.0
    # A node's owner may have none of the entities around it.
    missing, others.array[:] = count.array == 0, array
    others.scatter_reverse(la.InsertMode.add)
    count.scatter_reverse(la.InsertMode.add)
    array[missing] = (others.array / np.maximum(count.array, 1))[missing]
    function.x.scatter_forward()
    return function
