"""A constraint's integral G(y, u) as a further state z, with the equation ∫ z dx = G.

Every constraint is then a bound on entries of the state. The adjoint of z carries the multiplier
to the controls and to the Hessian, so nothing else needs to know about integrals.
"""

import basix.ufl
import ufl
from dolfinx import fem, mesh

from ..modeling.constraint import Constraint
from ..spatial.measures import mesh_of
from .blocks import INTERIOR, ArgumentPart


def integral_space(constraint: Constraint, default: mesh.Mesh) -> fem.FunctionSpace:
    """The space of one number, on the mesh of the constraint's first integral."""
    integrals = constraint.quantity.integrals()
    msh = mesh_of(integrals[0].ufl_domain()) if integrals else default
    return fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell(), ()))


def integral_equation(quantity: ufl.Form, unknown: fem.Function, block: int) -> list[ufl.Form]:
    """The two sides. For an integral over time too, the `unknown` is the rate of z."""
    V = unknown.function_space
    w = ArgumentPart(block, INTERIOR).argument(V)
    tested = [
        i.reconstruct(-i.integrand() * (w("+") if i.integral_type() == "interior_facet" else w))
        for i in quantity.integrals()
    ]
    return [unknown * w * ufl.dx(V.mesh), ufl.Form(tested)]
