"""Read from the state equation where a control field acts, and which moments it sees."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from ..aliases import EntityMaps, Expr
from ..arrays import Indices
from ..errors import InputError
from ..forms.degree import polynomial_degree
from ..modeling.controls import Control
from ..parallel import anywhere
from ..spatial.measures import check_ghosts, entities_of, on_owners
from ..spatial.patch import check_mesh
from ..spatial.submeshes import cells_under
from .moment_space import MomentSpace, moment_space

# For each type of cell, the highest degree of a control whose cuts we integrate.
MAX_DEGREE = {"interval": 5, "triangle": 5, "tetrahedron": 4, "quadrilateral": 4, "hexahedron": 2}


def space_of_action(u: Control, form: ufl.Form, entity_maps: EntityMaps) -> MomentSpace:
    """Return the moment space Q for the form <B u, v>. It holds B*v, if that is a polynomial."""
    integrals = form.integrals()
    msh = u.msh
    check_mesh(msh, "u")
    for node in (node for i in integrals for node in unique_pre_traversal(i.integrand())):
        if isinstance(node, ufl.classes.Grad) and node.ufl_operands[0] is u:
            raise InputError(
                "In `F`, a Control has no derivative, since it lies in L² only: integrate by "
                "parts, so that the derivative falls on the test function, or discretize the "
                "control with `space=`."
            )
    on_cells, entities = region_of(u, integrals, entity_maps)
    return moment_space(msh, on_cells, entities, moment_degree(u, form), u.ufl_shape)


def region_of(
    u: Control, integrals: Sequence[ufl.Integral], entity_maps: EntityMaps
) -> tuple[bool, Indices]:
    """Return whether some integrals cover cells of a control's mesh or facets, and which ones."""
    on_own_mesh = [i.ufl_domain() == u.msh.ufl_domain() for i in integrals]
    # Exterior and interior facets are one kind.
    kinds = {i.integral_type().split("_")[-1] for i in integrals}
    if kinds not in ({"cell"}, {"facet"}):
        raise InputError(
            "In `F`, a Control must stand under dx alone, or under ds and dS alone: declare one "
            "Control for the cells and another for the facets, and Amplitudes for points."
        )
    # Under a measure of another mesh, the control lives on a submesh, and acts on its cells.
    on_cells = kinds == {"cell"} or not all(on_own_mesh)
    regions = [
        entities_of(i, "F") if is_own else _cells_reached(u, i, entity_maps)
        for i, is_own in zip(integrals, on_own_mesh, strict=True)
    ]
    entities = regions[0] if len(regions) == 1 else np.unique(np.concatenate(regions))
    if not on_cells:
        check_ghosts(u.msh, entities, "F")
    return on_cells, entities


def check_constraint_region(space: MomentSpace, form: ufl.Form) -> None:
    """Raise if a constraint's `form` integrates a control where its `space` has no values."""
    for integral in form.integrals():
        if integral.ufl_domain() != space.msh.ufl_domain():
            continue
        fits = space.on_cells == (integral.integral_type() == "cell")
        if fits and not space.on_cells:  # On cells, Q spans the whole mesh; on facets it does not.
            outside = np.setdiff1d(entities_of(integral, "constraints"), space.entities)
            fits = not anywhere(space.msh.comm, len(outside))
        if not fits:
            raise InputError(
                "In `constraints`, a Control is integrated where it does not act: use the measure "
                "that it has in `F`."
            )


def moment_degree(u: Control, form: ufl.Form) -> int:
    """Return the degree of B*v / cost_weight for the form <B u, v>, within what can be cut."""
    integrals = form.integrals()

    def degree_of(counts: Callable[[Expr], bool]) -> int:
        return max(polynomial_degree(i.integrand(), i.ufl_domain(), counts) for i in integrals)

    of_test_function = degree_of(lambda terminal: isinstance(terminal, ufl.Argument))
    with_weights = degree_of(lambda terminal: terminal is not u)
    if isinstance(u.cost_weight, ufl.core.expr.Expr):
        with_weights -= polynomial_degree(u.cost_weight, u.msh.ufl_domain())
    limit = highest_degree(u.msh.topology.cell_name(), of_test_function, "y")
    return min(max(1, of_test_function, with_weights), limit)


def highest_degree(cell: str, needed: int, name: str) -> int:
    """Return the highest degree on this cell. Raise if the element of `name` needs more."""
    if needed > MAX_DEGREE[cell]:
        raise InputError(
            f"The element of `{name}` has degree {needed}, which is not supported: on a {cell}, "
            f"use at most {MAX_DEGREE[cell]}."
        )
    return MAX_DEGREE[cell]


def _cells_reached(u: Control, integral: ufl.Integral, entity_maps: EntityMaps) -> Indices:
    """Return the owned cells of the control's mesh that an integral over another mesh covers."""
    host_dim = integral.ufl_domain().ufl_cargo().topology.dim
    measure_dim = host_dim if integral.integral_type() == "cell" else host_dim - 1
    if u.msh.topology.dim != measure_dim:
        raise InputError(
            "In `F`, a Control stands under a measure of another mesh and dimension: declare it "
            "on the mesh of that measure."
        )
    cells = cells_under(integral, u.msh, entity_maps, "F")
    if cells is None:
        raise InputError(
            "In `F`, a Control stands under a measure of another mesh, and no entry of "
            "`entity_maps` links the two: add it."
        )
    return on_owners(u.msh, measure_dim, cells[cells >= 0])
