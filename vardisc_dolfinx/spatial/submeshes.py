"""Where an integral over one mesh meets another mesh, to which an entity map links it."""

import numpy as np
import ufl
from dolfinx import mesh

from ..aliases import EntityMaps
from ..arrays import Indices
from ..parallel import anywhere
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
    """Return the form without the cells and facets at which an argument's submesh has no cell.

    A Function of a submesh is zero there, and so is a derivative by it. But under dx and ds,
    DOLFINx would read the argument's dofmap at the cell -1.
    """
    domains = dict.fromkeys(v.ufl_function_space().ufl_domain() for v in form.arguments())
    integrals = []
    for integral in form.integrals():
        others = [mesh_of(domain) for domain in domains if domain != integral.ufl_domain()]
        if others and integral.integral_type() in ("cell", "exterior_facet"):
            entities = integration_entities(integral, name)
            inside = np.ones(len(entities), dtype=bool)
            for msh in others:
                if (cells := cells_under(integral, msh, entity_maps, name)) is not None:
                    inside &= cells >= 0
            if anywhere(others[0].comm, not inside.all()):
                tags = [(1, entities[inside].ravel())]
                integral = integral.reconstruct(subdomain_id=1, subdomain_data=tags)
        integrals.append(integral)
    return ufl.Form(integrals)
