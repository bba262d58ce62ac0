"""Read from the state equation where a control field acts, and which moments it sees."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from ..arrays import Indices
from ..errors import InputError
from ..forms.degree import polynomial_degree
from ..jit import Jit
from ..modeling.controls import Control
from ..parallel import anywhere
from ..spatial.measures import covered
from ..spatial.patch import check_mesh
from .moment_space import MomentSpace, moment_space

# By cell: the highest degree for which we cut.
MAX_DEGREE = {"interval": 5, "triangle": 5, "tetrahedron": 4, "quadrilateral": 4, "hexahedron": 2}


def space_of_action(
    u: Control, form: ufl.Form, entity_maps: Sequence[Any], jit: Jit
) -> MomentSpace:
    """The space for the form <B u, v>. It holds B*v, if that is a polynomial."""
    integrals, msh = form.integrals(), u.msh
    check_mesh(msh, "u")
    for node in (node for i in integrals for node in unique_pre_traversal(i.integrand())):
        if isinstance(node, ufl.classes.Grad) and node.ufl_operands[0] is u:
            raise InputError(
                "In `F`, a Control has no derivative, since it lies in L² only: integrate by "
                "parts, so that the derivative falls on the test function."
            )
    own = [i.ufl_domain() == msh.ufl_domain() for i in integrals]
    kinds = {i.integral_type().split("_")[-1] for i in integrals}
    if kinds not in ({"cell"}, {"facet"}):
        raise InputError(
            "In `F`, a Control must stand under dx alone, or under ds and dS alone: declare one "
            "Control for the cells and another for the facets, and Amplitudes for points."
        )
    on_cells = kinds == {"cell"} or not all(own)
    regions = [
        covered(i, "F") if is_own else _cells_reached(u, i, entity_maps, jit)
        for i, is_own in zip(integrals, own, strict=True)
    ]
    entities = regions[0] if len(regions) == 1 else np.unique(np.concatenate(regions))
    return moment_space(msh, on_cells, entities, moment_degree(u, form), u.ufl_shape)


def check_inside(space: MomentSpace, form: ufl.Form) -> None:
    """Raise unless the integrals of a control in `form`, from a constraint, can be assembled."""
    for integral in form.integrals():
        own = integral.ufl_domain() == space.msh.ufl_domain()
        fits = space.on_cells == (integral.integral_type() == "cell")
        if own and fits and not space.on_cells:
            outside = np.setdiff1d(covered(integral, "constraints"), space.entities)
            fits = not anywhere(space.msh.comm, len(outside))
        if own and not fits:
            raise InputError(
                "In `constraints`, a Control is integrated where it does not act: use the measure "
                "that it has in `F`."
            )


def moment_degree(u: Control, form: ufl.Form) -> int:
    """Return the degree of B*v / cost_weight for the form <B u, v>, within what can be cut."""
    integrals = form.integrals()

    def highest(counts: Any) -> int:
        return max(polynomial_degree(i.integrand(), i.ufl_domain(), counts) for i in integrals)

    bare, full = highest(lambda t: isinstance(t, ufl.Argument)), highest(lambda t: t is not u)
    if isinstance(u.cost_weight, ufl.core.expr.Expr):
        full -= polynomial_degree(u.cost_weight, u.msh.ufl_domain())
    most = highest_degree(u.msh.topology.cell_name(), bare, "y")
    return min(max(1, bare, full), most)


def highest_degree(cell: str, needed: int, name: str) -> int:
    """The highest degree on this cell. The element of the argument `name` must not need more."""
    if needed > MAX_DEGREE[cell]:
        raise InputError(
            f"The element of `{name}` has degree {needed}, which is not supported: on a {cell}, "
            f"use at most {MAX_DEGREE[cell]}."
        )
    return MAX_DEGREE[cell]


def _cells_reached(
    u: Control, integral: ufl.Integral, entity_maps: Sequence[Any], jit: Jit
) -> Indices:
    """The cells of the control's mesh that an integral over another mesh covers."""
    kind, host = integral.integral_type(), integral.ufl_domain().ufl_cargo()
    if u.msh.topology.dim != host.topology.dim - (kind != "cell"):
        raise InputError(
            "In `F`, a Control stands under a measure of another mesh and dimension: declare it "
            "on the mesh of that measure."
        )
    cellwise = fem.functionspace(u.msh, ("DG", 0))
    test = ufl.TestFunction(cellwise)
    volume = integral.reconstruct(test("+") if kind == "interior_facet" else test, metadata={})
    volumes = fem.assemble_vector(jit.form(ufl.Form([volume]), "F", entity_maps))
    owned = u.msh.topology.index_map(u.msh.topology.dim).size_local
    return np.flatnonzero(volumes.array[cellwise.dofmap.list[:owned, 0]])
