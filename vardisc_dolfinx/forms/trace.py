"""The equation ∫ (y - value) v ds = 0, which the boundary nodes of a Dirichlet control obey."""

from collections.abc import Sequence

import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from ..arrays import Array
from ..errors import InputError
from ..modeling.dirichlet import ControlledBoundary
from ..parallel import anywhere
from ..spatial.components import part_of
from ..spatial.layout import leaves
from ..spatial.measures import owned_entities
from .blocks import TRACE, ArgumentPart


def trace_equation(
    bc: ControlledBoundary, states: Sequence[fem.Function], marks: Sequence[Array]
) -> ufl.Form:
    """The form of one condition. Its nodes are set to 1 in `marks`, the blocks' local vectors."""
    space = states[0].function_space if bc.space is None and len(states) == 1 else bc.space
    inside = [
        space is not None and y.function_space._cpp_object.contains(space._cpp_object)
        for y in states
    ]
    if space is None or sum(inside) != 1:
        raise InputError(
            "The `space` of vd.dirichletbc must name one part of the state: pass W.sub(i), not "
            "collapsed, or the space of one block."
        )
    if bc.value.ufl_shape != tuple(space.value_shape):
        raise InputError(
            f"The `value` of vd.dirichletbc has shape {bc.value.ufl_shape}, but its part of the "
            f"state has shape {tuple(space.value_shape)}: change the control's `shape`, or `space`."
        )
    if any(f is y for f in extract_coefficients(bc.value) for y in states):
        raise InputError("The `value` of vd.dirichletbc holds `y`: state a Robin condition in `F`.")
    k, msh, measure = inside.index(True), space.mesh, bc.measure
    if measure.ufl_domain() not in (None, msh.ufl_domain()):
        raise InputError("The `measure` of vd.dirichletbc is on another mesh: use that of `space`.")
    tags = measure.subdomain_id(), measure.subdomain_data()
    facets = owned_entities(msh, "exterior_facet", *tags, "bcs")
    for leaf in leaves(space):
        dofs = fem.locate_dofs_topological(leaf, msh.topology.dim - 1, facets)
        if not anywhere(msh.comm, len(dofs)):
            raise InputError(
                "The `space` of vd.dirichletbc has no nodes on the boundary: for a discontinuous "
                "element, impose the value weakly in `F`."
            )
        marks[k][dofs] = 1.0
    V = states[k].function_space
    y, v = (part_of(f, V, space) for f in (states[k], ArgumentPart(k, TRACE).argument(V)))
    return ufl.inner(_trace(y - bc.value, space), _trace(v, space)) * measure(domain=msh)


def _trace(f: ufl.core.expr.Expr, space: fem.FunctionSpace) -> ufl.core.expr.Expr:
    """What the nodes on a facet determine: all of `f`, or its normal or its tangential part."""
    n, sobolev = ufl.FacetNormal(space.mesh), space.ufl_element().sobolev_space
    if sobolev == ufl.HDiv:
        return ufl.dot(f, n)
    return f - ufl.outer(ufl.dot(f, n), n) if sobolev == ufl.HCurl else f
