"""Where an integral over one mesh meets another mesh, to which an entity map links it."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..aliases import EntityMaps
from ..arrays import Indices
from ..parallel import anywhere
from .layout import new_function
from .measures import facets_of, integration_entities, mesh_of


def cells_under(
    integral: ufl.Integral, other: mesh.Mesh, entity_maps: EntityMaps, name: str
) -> Indices | None:
    """Return the `other` mesh's cell at each of the `integration_entities`, or -1 for none.

    The result is `None` if no map gives such cells, as for a mesh of facets under dx.
    """
    host = mesh_of(integral.ufl_domain())
    entities = integration_entities(integral, name)
    cells = entities if entities.ndim == 1 else entities[:, 0]
    if _same(host.topology, other.topology):
        return cells
    codimension = host.topology.dim - other.topology.dim
    if codimension == 1 and integral.integral_type().endswith("facet"):
        cells = facets_of(host, entities)
    elif codimension:
        return None
    for each in entity_maps:
        inwards = _same(each.topology, host.topology) and _same(each.sub_topology, other.topology)
        outwards = _same(each.sub_topology, host.topology) and _same(each.topology, other.topology)
        if inwards or outwards:
            return each.sub_topology_to_topology(np.ascontiguousarray(cells), inwards)
    return None


def _same(first: mesh.Topology, second: mesh.Topology) -> bool:
    return getattr(first, "_cpp_object", first) is getattr(second, "_cpp_object", second)


def common_mesh(
    form: ufl.Form, candidates: list[mesh.Mesh], entity_maps: EntityMaps, name: str
) -> mesh.Mesh:
    """Return the first mesh that has a cell wherever the form integrates, or else the very first.

    A real space must live on such a mesh, since its Functions are zero outside their own.
    """

    def covers(msh: mesh.Mesh, integral: ufl.Integral) -> bool:
        if integral.ufl_domain() == msh.ufl_domain():
            return True
        cells = cells_under(integral, msh, entity_maps, name)
        return cells is not None and not anywhere(msh.comm, (cells < 0).any())

    integrals = form.integrals()
    meshes = [*candidates, *(mesh_of(integral.ufl_domain()) for integral in integrals)]
    return next((m for m in meshes if all(covers(m, each) for each in integrals)), meshes[0])


def where_arguments_live(form: ufl.Form, entity_maps: EntityMaps, name: str) -> ufl.Form:
    """Return the form without the cells, facets and sides where an argument's submesh has no cell.

    A Function of a submesh is zero there, and so is a derivative by it. But under dx and ds,
    DOLFINx would read the argument's dofmap at the cell -1. Under dS, it would add the entries of
    a missing side to the rows and columns of the facet before.
    """
    return ufl.Form(
        [_restricted(each, form.arguments(), entity_maps, name) for each in form.integrals()]
    )


def _restricted(
    integral: ufl.Integral, arguments: Sequence[ufl.Argument], entity_maps: EntityMaps, name: str
) -> ufl.Integral:
    sides = {"cell": 1, "exterior_facet": 1, "interior_facet": 2}.get(integral.integral_type())
    others = [v for v in arguments if v.ufl_function_space().ufl_domain() != integral.ufl_domain()]
    if not (sides and others):
        return integral
    entities = integration_entities(integral, name)
    inside = np.ones(len(entities) // sides, dtype=bool)
    integrand = integral.integrand()
    for v in others:
        msh = mesh_of(v.ufl_function_space().ufl_domain())
        if (cells := cells_under(integral, msh, entity_maps, name)) is None:
            continue
        present = cells.reshape(-1, sides) >= 0
        inside &= present.any(axis=1)
        if anywhere(msh.comm, (present[:, 0] != present[:, -1]).any()):
            indicator = new_function(fem.functionspace(msh, ("DG", 0)))
            indicator.x.array[:] = 1.0
            integrand = ufl.replace(integrand, {v: indicator * v})
    if not anywhere(msh.comm, not inside.all()):
        return integral.reconstruct(integrand)
    tags = [(1, entities[np.repeat(inside, sides)].ravel())]
    return integral.reconstruct(integrand, subdomain_id=1, subdomain_data=tags)
