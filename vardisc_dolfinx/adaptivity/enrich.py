"""The user's problem on the same mesh, with elements of one degree more."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh

from ..aliases import Metadata, UflElement
from ..arrays import Array, Indices, Mask
from ..errors import InputError
from ..modeling.dirichlet import ControlledBoundary
from ..modeling.sensors import Sensors
from ..modeling.user_forms import UserForms
from ..spatial.layout import as_list, leaves, new_function
from ..spatial.measures import cell_entities

SpaceOrFunction = TypeVar("SpaceOrFunction", bound=fem.FunctionSpace | fem.Function)


def richer_element(element: UflElement) -> UflElement:
    """Return the element of the same family with one degree more, or raise if there is none."""
    if element.is_mixed:
        return basix.ufl.mixed_element([richer_element(part) for part in element.sub_elements])
    if element.sub_elements:
        scalar = richer_element(element.sub_elements[0])
        if element.is_symmetric:
            tdim = element.cell.topological_dimension
            return basix.ufl.blocked_element(scalar, (tdim, tdim), symmetry=True)
        return basix.ufl.blocked_element(scalar, element.reference_value_shape)
    family = None if element.is_quadrature else element.element_family
    if family in (None, basix.ElementFamily.custom, basix.ElementFamily.CR):
        raise InputError(
            f"There is no estimate for the element {element} of `y`, since it has no next degree: "
            "use Lagrange, DG, Raviart-Thomas or Nédélec elements."
        )
    variant = element.lagrange_variant
    if family == basix.ElementFamily.P:
        variant = basix.LagrangeVariant.gll_warped
    return basix.ufl.element(
        family,
        element.cell_type,
        element.degree + 1,
        lagrange_variant=variant,
        dpc_variant=element.dpc_variant,
        discontinuous=element.discontinuous,
    )


def enriched(forms: UserForms, states: Sequence[fem.Function], fixed: Sequence[Array]) -> UserForms:
    """Return the user's forms on the richer spaces, with a `y` that interpolates `states`.

    For each block, `fixed` is a local vector that marks the nodes of the ordinary Dirichlet
    conditions. The new conditions hold the new `y` at its values there.
    """
    given = as_list(forms.y)
    rich = [
        new_function(fem.functionspace(y.function_space.mesh, richer_element(y.ufl_element())))
        for y in given
    ]
    for target, source in zip(rich, states, strict=True):
        interpolate(source, target)
    rich_of = dict(zip(given, rich, strict=True))

    bcs: list[ControlledBoundary | fem.DirichletBC] = [
        _enriched_boundary(bc, rich_of)
        for bc in as_list(forms.bcs or [])
        if isinstance(bc, ControlledBoundary)
    ]
    for y, marks, rich_y in zip(given, fixed, rich, strict=True):
        bcs += _dirichlet_conditions(y.function_space, marks, rich_y)
    J = None if forms.J is None else [_enriched_cost(term, rich_of) for term in as_list(forms.J)]
    # The equation of a block may be `None` or a zero form, which stays.
    F = [
        _enriched_form(form, rich_of, k) if isinstance(form, ufl.Form) else form
        for k, form in enumerate(as_list(forms.F))
    ]
    blocked = isinstance(forms.y, list | tuple)
    return replace(forms, J=J, F=F, y=rich if blocked else rich[0], bcs=bcs)


def _enriched_boundary(
    bc: ControlledBoundary, rich_of: dict[fem.Function, fem.Function]
) -> ControlledBoundary:
    """Return a Dirichlet control on the same part of the richer state, with the default rule."""
    space = None
    if bc.space is not None:
        part = bc.space._cpp_object
        block = next(y for y in rich_of if y.function_space._cpp_object.contains(part))
        space = _sub(rich_of[block].function_space, bc.space.component())
    return replace(bc, space=space, measure=bc.measure(metadata={}))


def _enriched_cost(
    term: ufl.Form | Sensors, rich_of: dict[fem.Function, fem.Function]
) -> ufl.Form | Sensors:
    """Return an entry of the user's `J` in terms of the richer state."""
    if isinstance(term, ufl.Form):
        return _enriched_form(term, rich_of)
    field = ufl.replace(term.field, rich_of)
    return Sensors(field, term.points, term.values, weights=term.weights)


def _enriched_form(
    form: ufl.Form, rich_of: dict[fem.Function, fem.Function], position: int = 0
) -> ufl.Form:
    """Return a form with the richer state and test functions, and with rules that suit them.

    A test function without a part belongs to the block at this `position`.
    """
    rich = list(rich_of.values())
    tests = {}
    for v in form.arguments():
        block = position if v.part() is None else v.part()
        tests[v] = ufl.Argument(rich[block].function_space, 0, v.part())
    integrals = ufl.replace(form, rich_of | tests).integrals()
    return ufl.Form([i.reconstruct(metadata=_raised_rule(i.metadata())) for i in integrals])


def _sub(whole: SpaceOrFunction, component: Sequence[int]) -> SpaceOrFunction:
    """Return `whole.sub(i).sub(j)...` for the indices in `component`."""
    for i in component:
        whole = whole.sub(i)
    return whole


def interpolate(source: fem.Function, target: fem.Function) -> None:
    """Interpolate between two spaces on one mesh, which may be mixed."""
    if target.ufl_element().is_mixed:
        for i in range(target.function_space.num_sub_spaces):
            interpolate(source.sub(i), target.sub(i))
    else:
        target.interpolate(source)
    target.x.scatter_forward()


def _raised_rule(metadata: Metadata) -> Metadata:
    """Return the rule for the richer elements. One that the user has named must rise with them.

    A vertex or a custom rule gives way to the default. A degree rises by one for each of the two
    factors, the state and the test function.
    """
    if metadata.get("quadrature_rule") in ("vertex", "custom"):
        return {}
    degree = metadata.get("quadrature_degree", -1)
    return metadata if degree < 0 else metadata | {"quadrature_degree": degree + 2}


def _dirichlet_conditions(
    V: fem.FunctionSpace, marks: Array, rich: fem.Function
) -> list[fem.DirichletBC]:
    """Return conditions that fix `rich` at its present values, where `marks` fix the space V."""
    msh = V.mesh
    values = new_function(rich.function_space)
    values.x.array[:] = rich.x.array
    candidates = [_may_be_fixed(msh, dim) for dim in range(msh.topology.dim + 1)]
    bcs = []
    for leaf, rich_leaf in zip(leaves(V), leaves(rich.function_space), strict=True):
        dofs = _fixed_dofs(leaf, rich_leaf, marks, candidates)
        bcs.append(fem.dirichletbc(_sub(values, rich_leaf.component()), dofs))
    return bcs


def _fixed_dofs(
    V: fem.FunctionSpace, rich_V: fem.FunctionSpace, marks: Array, candidates: list[Mask]
) -> Indices:
    """Return the dofs of `rich_V` on each entity on whose closure `marks` fix all nodes of V.

    For each dimension, `candidates` has the result of `_may_be_fixed`.
    """
    dofs = [np.zeros(0, np.int32)]
    for dim, possible in enumerate(candidates):
        for k in range(possible.shape[1]):
            closure = V.dofmap.dof_layout.entity_closure_dofs(dim, k)
            rich_closure = rich_V.dofmap.dof_layout.entity_closure_dofs(dim, k)
            if len(closure):
                all_marked = (marks[V.dofmap.list[:, closure]] > 0).all(axis=1)
                cells = possible[:, k] & all_marked
                dofs.append(rich_V.dofmap.list[cells][:, rich_closure].ravel())
    return np.unique(np.concatenate(dofs))


def _may_be_fixed(msh: mesh.Mesh, dim: int) -> Mask:
    """Return which entities of dimension `dim` may be fixed, of shape `(cells, their entities)`.

    That is all but those that span the domain between boundary vertices: their nodes can all be
    fixed although they lie inside.
    """
    topology = msh.topology
    tdim = topology.dim
    for pair in ((tdim, dim), (tdim - 1, tdim), (tdim - 1, dim), (tdim - 1, 0)):
        topology.create_connectivity(*pair)
    facets = mesh.exterior_facet_indices(topology)

    def on_boundary(d: int) -> Mask:
        marks = la.vector(topology.index_map(d))
        if d < tdim:
            marks.array[mesh.compute_incident_entities(topology, facets, tdim - 1, d)] = 1.0
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        return marks.array[cell_entities(msh, d)] > 0

    lies_on_boundary = on_boundary(dim)
    corners = np.array(basix.topology(msh.basix_cell())[dim])
    all_corners_on_boundary = on_boundary(0)[:, corners].all(axis=2)
    return lies_on_boundary | ~all_corners_on_boundary
