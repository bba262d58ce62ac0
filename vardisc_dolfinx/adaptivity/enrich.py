"""The user's problem on the same mesh, with elements of one degree more."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh

from ..arrays import Array, Mask
from ..errors import InputError
from ..modeling.dirichlet import ControlledBoundary
from ..modeling.sensors import Sensors
from ..modeling.user_forms import UserForms
from ..spatial.layout import as_list, leaves, new_function
from ..spatial.measures import links


def richer(element: Any) -> Any:
    """The element of the same family with one degree more."""
    if element.is_mixed:
        return basix.ufl.mixed_element([richer(part) for part in element.sub_elements])
    if element.sub_elements:
        symmetry = True if element.is_symmetric else None
        scalar, shape = richer(element.sub_elements[0]), element.reference_value_shape
        shape = (element.cell.topological_dimension,) * 2 if symmetry else shape
        return basix.ufl.blocked_element(scalar, shape, symmetry)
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
    """The richer problem, whose `y` holds `states`. `fixed` marks their Dirichlet nodes."""
    given = as_list(forms.y)
    rich = [
        new_function(fem.functionspace(y.function_space.mesh, richer(y.ufl_element())))
        for y in given
    ]
    for target, source in zip(rich, states, strict=True):
        interpolate(source, target)
    pairs = list(zip(given, rich, strict=True))

    def space(V: Any) -> Any:
        whole = next(z for y, z in pairs if y.function_space._cpp_object.contains(V._cpp_object))
        return reduce(lambda W, i: W.sub(i), V.component(), whole.function_space)

    def restated(term: Any, position: int = 0) -> Any:
        if isinstance(term, Sensors):
            field = ufl.replace(term.field, dict(pairs))
            return Sensors(field, term.points, term.values, weights=term.weights)
        if not isinstance(term, ufl.Form):
            return term
        tests = {
            v: ufl.Argument(
                rich[position if v.part() is None else v.part()].function_space, 0, v.part()
            )
            for v in term.arguments()
        }
        integrals = ufl.replace(term, dict(pairs) | tests).integrals()
        return ufl.Form([i.reconstruct(metadata=_finer(i.metadata())) for i in integrals])

    bcs: list[Any] = [
        replace(bc, space=bc.space and space(bc.space), measure=bc.measure(metadata={}))
        for bc in as_list(forms.bcs)
        if isinstance(bc, ControlledBoundary)
    ]
    for (y, z), marks in zip(pairs, fixed, strict=True):
        bcs += _conditions(y.function_space, marks, z)
    return replace(
        forms,
        J=None if forms.J is None else [restated(term) for term in as_list(forms.J)],
        F=[restated(form, k) for k, form in enumerate(as_list(forms.F))],
        y=rich if isinstance(forms.y, list | tuple) else rich[0],
        bcs=bcs,
    )


def interpolate(source: fem.Function, target: fem.Function) -> None:
    """Interpolate between two spaces on one mesh, which may be mixed."""
    if target.ufl_element().is_mixed:
        for i in range(target.function_space.num_sub_spaces):
            interpolate(source.sub(i), target.sub(i))
    else:
        target.interpolate(source)
    target.x.scatter_forward()


def _finer(metadata: dict[str, Any]) -> dict[str, Any]:
    """A rule that the user has named must rise with the elements."""
    if metadata.get("quadrature_rule") in ("vertex", "custom"):
        return {}
    degree = metadata.get("quadrature_degree", -1)
    return metadata if degree < 0 else metadata | {"quadrature_degree": degree + 2}


def _conditions(V: fem.FunctionSpace, marks: Array, rich: fem.Function) -> list[fem.DirichletBC]:
    """Fix `rich` at its present values, on each entity on which `marks` fix all nodes of V."""
    msh, bcs, values = V.mesh, [], new_function(rich.function_space)
    values.x.array[:] = rich.x.array
    candidates = {dim: _may_be_fixed(msh, dim) for dim in range(msh.topology.dim + 1)}
    for leaf, target in zip(leaves(V), leaves(rich.function_space), strict=True):
        dofs = [np.zeros(0, np.int32)]
        for dim, possible in candidates.items():
            for k in range(possible.shape[1]):
                own, theirs = (
                    W.dofmap.dof_layout.entity_closure_dofs(dim, k) for W in (leaf, target)
                )
                if len(own):
                    whole = possible[:, k] & (marks[leaf.dofmap.list[:, own]] > 0).all(axis=1)
                    dofs.append(target.dofmap.list[whole][:, theirs].ravel())
        part = reduce(lambda f, i: f.sub(i), target.component(), values)
        bcs.append(fem.dirichletbc(part, np.unique(np.concatenate(dofs))))
    return bcs


def _may_be_fixed(msh: mesh.Mesh, dim: int) -> Mask:
    """For each cell's entities: all but those that span the domain between boundary vertices."""
    topology, tdim = msh.topology, msh.topology.dim
    for pair in ((tdim, dim), (tdim - 1, tdim), (tdim - 1, dim), (tdim - 1, 0)):
        topology.create_connectivity(*pair)
    facets = mesh.exterior_facet_indices(topology)

    def outer(d: int) -> Mask:
        marks = la.vector(topology.index_map(d))
        if d < tdim:
            marks.array[mesh.compute_incident_entities(topology, facets, tdim - 1, d)] = 1.0
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        return marks.array[links(msh, d)] > 0

    corners = np.array(basix.topology(msh.basix_cell())[dim])
    return outer(dim) | ~outer(0)[:, corners].all(axis=2)
