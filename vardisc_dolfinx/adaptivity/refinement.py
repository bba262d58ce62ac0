"""Mark cells, refine them, and carry the tags over."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, graph, io, mesh

from ..arrays import Indices
from ..errors import InputError
from ..parallel import first_index, largest, total
from ..spatial.measures import links

# The marked cells carry this share of the squared error. With less, the meshes grow so slowly
# that the early rounds cost more than the last.
BULK = 0.75


def check_refinable(msh: mesh.Mesh, tags: Sequence[mesh.MeshTags]) -> None:
    """Raise unless DOLFINx can refine the mesh and its tags."""
    if not isinstance(msh, mesh.Mesh):
        raise InputError(f"`msh` must be a dolfinx.mesh.Mesh, not {type(msh).__name__}.")
    if not msh.ufl_domain().is_piecewise_linear_simplex_domain():
        raise InputError(
            "DOLFINx cannot refine the cells of `msh`: use straight intervals, triangles or "
            "tetrahedra."
        )
    tdim = msh.topology.dim
    for each in tags:
        known = isinstance(each, mesh.MeshTags)
        if (
            not known
            or getattr(each.topology, "_cpp_object", each.topology) is not msh.topology._cpp_object
        ):
            raise InputError("`tags` must be a list of MeshTags of `msh`.")
        if each.dim < tdim - 1:
            raise InputError(
                f"DOLFINx cannot refine `tags` of dimension {each.dim}: locate those entities in "
                "`build`."
            )


def marked(indicators: fem.Function) -> Indices:
    """The fewest owned cells that carry the `BULK` of the error. Near ties are all marked."""
    V = indicators.function_space
    comm, owned = V.mesh.comm, V.mesh.topology.index_map(V.mesh.topology.dim).size_local
    values = indicators.x.array[V.dofmap.list[:owned, 0]]
    squares = (values / (largest(comm, values) or 1.0)) ** 2
    # A histogram with 16 bins for each factor of two needs one reduction, and no gather.
    bins = np.minimum(np.rint(-16 * np.log2(np.maximum(squares, 1e-30))), 1599).astype(int)
    sums = total(comm, np.bincount(bins, squares, 1600)).cumsum()
    last = np.searchsorted(sums, BULK * sums[-1]) if sums[-1] else len(sums)
    return np.flatnonzero(bins <= last).astype(np.int32)


def refined(
    msh: mesh.Mesh, tags: Sequence[mesh.MeshTags], cells: Indices
) -> tuple[mesh.Mesh, list[mesh.MeshTags]]:
    """The mesh with all edges of these cells halved, spread evenly over the ranks, and its tags."""
    topology, tdim = msh.topology, msh.topology.dim
    for pair in ((tdim, 1), (tdim, tdim - 1), (tdim - 1, tdim)):
        topology.create_connectivity(*pair)
    edges = mesh.compute_incident_entities(topology, cells, tdim, 1)
    option = getattr(mesh.RefinementOption, "parent_cell" + "_and_facet" * (tdim > 1))
    fine, parents, facets = mesh.refine(msh, edges, partitioner=None, option=option)
    fine.topology.create_connectivity(tdim, tdim - 1)
    fine.topology.create_connectivity(tdim - 1, tdim)
    # DOLFINx lists the parents in the order in which it made the cells.
    order = fine.topology.original_cell_index - first_index(msh.comm, len(parents))
    parents = parents[order]
    if tdim == 1:
        facets = _parent_ends(msh, fine, parents)
    else:
        facets = facets.reshape(len(order), tdim + 1)[order]
    inherited = [_inherited(msh, fine, each, parents, facets) for each in tags]
    return (fine, inherited) if msh.comm.size == 1 else _rebalanced(fine, inherited)


def _parent_ends(msh: mesh.Mesh, fine: mesh.Mesh, parents: Indices) -> Indices:
    """For both ends of each new interval, which end of its parent that is; else -1."""
    old = msh.geometry.x[msh.geometry.dofmaps[0][parents]]
    same = (fine.geometry.x[fine.geometry.dofmaps[0]][:, :, None] == old[:, None]).all(axis=3)
    return np.where(same.any(axis=2), same.argmax(axis=2), -1)


def _inherited(
    msh: mesh.Mesh, fine: mesh.Mesh, tags: mesh.MeshTags, parents: Indices, facets: Indices
) -> mesh.MeshTags:
    """Unlike DOLFINx's transfer, this keeps any type of values, and serves intervals too."""
    index_map = msh.topology.index_map(tags.dim)
    places = np.full(index_map.size_local + index_map.num_ghosts, -1)
    places[tags.indices] = np.arange(len(tags.indices))
    entities: Indices
    if tags.dim == msh.topology.dim:
        entities, found = np.arange(len(parents)), places[parents]
    else:
        old = np.take_along_axis(links(msh, tags.dim)[parents], np.maximum(facets, 0), axis=1)
        entities, found = (
            links(fine, tags.dim).ravel(),
            np.where(facets < 0, -1, places[old]).ravel(),
        )
    entities, first = np.unique(entities[found >= 0], return_index=True)
    result = mesh.meshtags(
        fine, tags.dim, entities.astype(np.int32), tags.values[found[found >= 0][first]]
    )
    result.name = tags.name
    return result


def _rebalanced(
    msh: mesh.Mesh, tags: Sequence[mesh.MeshTags]
) -> tuple[mesh.Mesh, list[mesh.MeshTags]]:
    """Partition a mesh without ghosts anew. The result has the ghosts that `dS` needs."""
    geometry, nodes = msh.geometry, msh.geometry.index_map()
    numbers = nodes.local_to_global(np.arange(len(geometry.x), dtype=np.int32))
    new = mesh.create_mesh(
        msh.comm,
        numbers[geometry.dofmaps[0]],
        ufl.Mesh(msh.ufl_domain().ufl_coordinate_element()),
        geometry.x[: nodes.size_local, : geometry.dim].copy(),
        mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2),
    )
    moved = []
    for each in tags:
        msh.topology.create_connectivity(each.dim, msh.topology.dim)
        corners = numbers[mesh.entities_to_geometry(msh, each.dim, each.indices)]
        new.topology.create_connectivity(each.dim, new.topology.dim)
        entities, values = io.distribute_entity_data(new, each.dim, corners, each.values)
        moved.append(
            mesh.meshtags_from_entities(new, each.dim, graph.adjacencylist(entities), values)
        )
        moved[-1].name = each.name
    return new, moved
