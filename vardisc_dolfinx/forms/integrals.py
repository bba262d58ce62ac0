"""A constraint's integral g(y, u) as a further state z, with the equation ∫ z dx = g.

Every constraint is then a bound on entries of the state. The adjoint of z carries the multiplier
to the controls and to the Hessian, so nothing else needs to know about integrals.
"""

import ufl
from dolfinx import fem, mesh

from ..aliases import EntityMaps
from ..modeling.constraint import Constraint
from ..spatial.components import real_space
from ..spatial.measures import mesh_of
from ..spatial.submeshes import common_mesh
from .blocks import INTERIOR, ArgumentPart


def integral_space(
    constraint: Constraint, default: mesh.Mesh, entity_maps: EntityMaps
) -> fem.FunctionSpace:
    """Return the space of z: one number, on a mesh that holds all integrals, or on `default`."""
    hosts = [mesh_of(integral.ufl_domain()) for integral in constraint.quantity.integrals()]
    msh = common_mesh(constraint.quantity, [*hosts, default], entity_maps, "constraints")
    return real_space(msh, ())


def integral_equation(quantity: ufl.Form, unknown: fem.Function, block: int) -> list[ufl.Form]:
    """Return the two terms of ∫ z w dx - g w, where w is the test function of this `block`.

    The `unknown` is z. For an integral over time too, it is the rate of z.
    """
    V = unknown.function_space
    return [tested(unknown * ufl.dx(V.mesh), V, block), tested(-quantity, V, block)]


def tested(functional: ufl.Form, V: fem.FunctionSpace, block: int) -> ufl.Form:
    """Return a functional times the test function of a block, whose space V is one of numbers."""
    w = ArgumentPart(block, INTERIOR).argument(V)
    integrals = []
    for integral in functional.integrals():
        test = w("+") if integral.integral_type() == "interior_facet" else w
        integrals.append(integral.reconstruct(integral.integrand() * test))
    return ufl.Form(integrals)
