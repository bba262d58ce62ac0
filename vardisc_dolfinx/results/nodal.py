"""The values of a control at the nodes of a function space."""

import numpy as np
from dolfinx import fem, la

from ..arrays import Array
from ..controls.field import FieldOperator
from ..errors import InputError
from ..spatial.components import Component, components, nodal_space
from ..spatial.layout import new_function
from .pointwise import values_at


def interpolant(field: FieldOperator, adjoint: Array, V: fem.FunctionSpace) -> fem.Function:
    """Return the Function in V that equals the control at the nodes where it lives; else zero."""
    scalars = _checked_components(V, field.space.shape)
    function = new_function(V, "control")
    nodal = nodal_space(V)
    if nodal is not V:
        function.interpolate(interpolant(field, adjoint, nodal))
        function.x.scatter_forward()
    elif V.mesh is not field.space.msh:
        function.x.array[:] = values_at(field, adjoint, V.tabulate_dof_coordinates()).ravel()
    else:
        _fill_on_same_mesh(function, scalars, field, adjoint)
    return function


def _checked_components(V: object, shape: tuple[int, ...]) -> list[Component]:
    """Return the scalar components of the argument `space`, or raise an `InputError`."""
    if isinstance(V, fem.FunctionSpace) and not V.component():
        scalars = components(V)
        if None not in scalars and not V.ufl_element().is_mixed and tuple(V.value_shape) == shape:
            return [scalar for scalar in scalars if scalar is not None]
    raise InputError(f"`space` must be a Lagrange or DG space with values of shape {shape}.")


def _fill_on_same_mesh(
    function: fem.Function, scalars: list[Component], field: FieldOperator, adjoint: Array
) -> None:
    """Write the control's nodal values into a zero Function with these scalar components."""
    dofmap = function.function_space.dofmap
    array = function.x.array
    counts = la.vector(dofmap.index_map, dofmap.index_map_bs)
    sums = la.vector(dofmap.index_map, dofmap.index_map_bs)
    for part, u in field.clipped(adjoint):
        scalar = scalars[part.component]
        local_nodes, points = scalar.nodes_on(part.patch)
        dofs = scalar.dofmap[part.patch.cells][:, local_nodes].T
        array[dofs] = u.at(np.arange(len(part.patch)), points[:, None])
        counts.array[dofs] = 1.0
    # A node's owner may have none of the entities around it. It then takes the mean of the values
    # that other ranks have found.
    missing = counts.array == 0
    sums.array[:] = array
    sums.scatter_reverse(la.InsertMode.add)
    counts.scatter_reverse(la.InsertMode.add)
    array[missing] = (sums.array / np.maximum(counts.array, 1))[missing]
    function.x.scatter_forward()
