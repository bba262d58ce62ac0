"""The projection of any finite element function, without a solver."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..aliases import Expr, FieldData
from ..arrays import Array
from ..controls.action import highest_degree
from ..controls.bounds import FieldBounds
from ..controls.component_patch import component_patches
from ..controls.coupling import CouplingForm
from ..controls.field import FieldOperator
from ..controls.moment_space import moment_space
from ..errors import InputError
from ..forms.assembly import Assembler
from ..forms.rules import with_exact_rules, with_fixed_rules
from ..modeling.arguments import synchronize
from ..modeling.data import UserField
from ..parallel import anywhere
from ..quadrature.law import Law
from ..spatial.components import components
from ..spatial.layout import Layout, new_function
from ..spatial.measures import owned_entities
from ..spatial.patch import check_mesh
from .projection import Projection


class Standalone(Projection):
    """A function that no adjoint defines: the control whose reference is q, for the adjoint zero.

    Only the load vector and the inactive mass matrix need a coupling, so it is built on demand.
    """

    def __init__(
        self, field: FieldOperator, layout: Layout, integral: Callable[[Expr], ufl.Form]
    ) -> None:
        """`layout` is that of q. `integral` integrates over the cells or facets of the field."""
        super().__init__(field, layout, np.zeros(0))
        self._integral = integral

    def _coupled(self) -> tuple[FieldOperator, Array]:
        """Return the field with the action B u = ∫ u·v on the space of q, and the adjoint zero."""
        field = self._field
        space = field.space
        u = new_function(space.Q)
        v = ufl.TestFunction(self._layout.spaces[0])
        action = self._integral(ufl.inner(u, v))
        assembler = Assembler(self._layout, entity_maps=space.entity_maps)
        form = CouplingForm(
            with_exact_rules(with_fixed_rules(expand_derivatives(action))), u, space, assembler
        )
        # The components on a patch share its density, so the first of them stands for all.
        coupling = form.assemble([part.density for part in field.parts[:: space.size]])
        return replace(field, coupling=coupling), np.zeros(self._layout.owned_size)


def clip(
    q: fem.Function, lower: FieldData, upper: FieldData, *, measure: ufl.Measure | None = None
) -> Projection:
    """Return the function min(max(q, lower), upper), to be integrated exactly.

    Args:
        q: A Lagrange or DG Function, with values of any shape.
        lower: A bound of any type that `Control` takes; `None` for no bound.
        upper: As `lower`.
        measure: Where the function lives, such as `dx(3)` or `ds`. The default is all cells.
    """
    if not isinstance(q, fem.Function):
        raise InputError(f"`q` must be a fem.Function, not {type(q).__name__}: interpolate it.")
    V = q.function_space
    msh = V.mesh
    check_mesh(msh, "q")
    if V.component():
        raise InputError("`q` is a view of a larger Function: pass q.collapse().")
    synchronize(msh.comm, q=q, lower=lower, upper=upper)
    if anywhere(msh.comm, not np.isfinite(q.x.array).all()):
        raise InputError("`q` is NaN or infinite somewhere: give it finite values.")
    measure = ufl.dx if measure is None else measure
    kind = measure.integral_type() if isinstance(measure, ufl.Measure) else ""
    if kind not in ("cell", "exterior_facet", "interior_facet"):
        raise InputError("`measure` must be ufl.dx, ufl.ds or ufl.dS, with or without tags.")
    if measure.ufl_domain() not in (None, msh.ufl_domain()):
        raise InputError("`measure` is on another mesh than `q`: use the same mesh for both.")
    entities = owned_entities(
        msh, kind, measure.subdomain_id(), measure.subdomain_data(), "measure"
    )
    element = V.ufl_element()
    if None in components(V):
        raise InputError(f"The element of `q`, {element}, is not supported: use Lagrange or DG.")
    degree = max(1, element.embedded_superdegree)
    highest_degree(msh.topology.cell_name(), degree, "q")  # It raises if the degree is too high.

    shape = q.ufl_shape
    space = moment_space(msh, kind == "cell", entities, degree, shape)
    bounds = FieldBounds(
        UserField(lower, "lower", msh, shape, -np.inf),
        UserField(upper, "upper", msh, shape, np.inf),
    )
    field = FieldOperator(
        space, 1.0, Law(), component_patches(space, bounds, UserField(q, "q", msh, shape))
    )
    on_mesh = measure(domain=msh)
    return Standalone(
        field, Layout([V]), lambda f: (ufl.avg(f) if space.two_sided else f) * on_mesh
    )
