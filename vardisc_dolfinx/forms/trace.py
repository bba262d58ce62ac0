"""The equation ∫ (y - value) v ds = 0, which the boundary nodes of a Dirichlet control obey."""

from collections.abc import Sequence

import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from ..aliases import Expr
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
    """Return the form ∫ (y - value) v ds of one condition, on the `TRACE` rows of its block.

    It also sets the condition's nodes to 1 in `marks`, which has a local vector for each block.
    """
    space, block = _space_and_block(bc, states)
    if bc.value.ufl_shape != tuple(space.value_shape):
        raise InputError(
            f"The `value` of vd.dirichletbc has shape {bc.value.ufl_shape}, but its part of the "
            f"state has shape {tuple(space.value_shape)}: change the control's `shape`, or `space`."
        )
    if any(f is y for f in extract_coefficients(bc.value) for y in states):
        raise InputError("The `value` of vd.dirichletbc holds `y`: state a Robin condition in `F`.")
    msh = space.mesh
    measure = bc.measure
    if measure.ufl_domain() not in (None, msh.ufl_domain()):
        raise InputError("The `measure` of vd.dirichletbc is on another mesh: use that of `space`.")
    tag, tags = measure.subdomain_id(), measure.subdomain_data()
    facets = owned_entities(msh, "exterior_facet", tag, tags, "bcs")
    for leaf in leaves(space):
        dofs = fem.locate_dofs_topological(leaf, msh.topology.dim - 1, facets)
        if not anywhere(msh.comm, len(dofs)):
            raise InputError(
                "The `space` of vd.dirichletbc has no nodes on the boundary: for a discontinuous "
                "element, impose the value weakly in `F`."
            )
        marks[block][dofs] = 1.0
    V = states[block].function_space
    y = part_of(states[block], V, space)
    v = part_of(ArgumentPart(block, TRACE).argument(V), V, space)
    return ufl.inner(_trace(y - bc.value, space), _trace(v, space)) * measure(domain=msh)


def _space_and_block(
    bc: ControlledBoundary, states: Sequence[fem.Function]
) -> tuple[fem.FunctionSpace, int]:
    """Return the space that a condition sets, and the one block of the state that contains it."""
    space = bc.space
    if space is None and len(states) == 1:
        space = states[0].function_space
    blocks = [
        k
        for k, y in enumerate(states)
        if space is not None and y.function_space._cpp_object.contains(space._cpp_object)
    ]
    if space is None or len(blocks) != 1:
        raise InputError(
            "The `space` of vd.dirichletbc must name one part of the state: pass W.sub(i), not "
            "collapsed, or the space of one block."
        )
    return space, blocks[0]


def _trace(f: Expr, space: fem.FunctionSpace) -> Expr:
    """Return the trace of `f`: its normal part in H(div), its tangential one in H(curl), else f.

    That is the part of `f` which the nodes on a facet determine.
    """
    n = ufl.FacetNormal(space.mesh)
    sobolev = space.ufl_element().sobolev_space
    if sobolev == ufl.HDiv:
        return ufl.dot(f, n)
    if sobolev == ufl.HCurl:
        return f - ufl.outer(ufl.dot(f, n), n)
    return f
