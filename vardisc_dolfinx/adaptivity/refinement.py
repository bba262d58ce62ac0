"""Mark cells, refine them, and carry the tags over."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, graph, io, mesh

from ..arrays import Indices
from ..errors import InputError
from ..parallel import first_index, largest, total
from ..spatial.measures import cell_entities

# The marked cells carry this share of the squared error. With less, the meshes grow so slowly
# that the early rounds cost more than the last.
BULK = 0.75
# The histogram of the squared indicators, relative to the largest. It has so many bins for each
# factor of two, and enough of them to reach the smallest square that it tells apart.
_BINS_PER_OCTAVE = 16
_BINS = 1600
_SMALLEST_SQUARE = 1e-30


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
        if not isinstance(each, mesh.MeshTags) or not _belong_to(each, msh):
            raise InputError("`tags` must be a list of MeshTags of `msh`.")
        if each.dim < tdim - 1:
            raise InputError(
                f"DOLFINx cannot refine `tags` of dimension {each.dim}: locate those entities in "
                "`build`."
            )


def _belong_to(tags: mesh.MeshTags, msh: mesh.Mesh) -> bool:
    """Return whether the tags are those of `msh`. Their topology may be a bare C++ object."""
    return getattr(tags.topology, "_cpp_object", tags.topology) is msh.topology._cpp_object


def marked_cells(indicators: fem.Function) -> Indices:
    """Return this rank's share of the fewest cells that carry the `BULK` of the squared error.

    This is Dörfler's marking. Near ties are all marked, and so are all cells if the error is zero.
    """
    V = indicators.function_space
    comm = V.mesh.comm
    owned = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
    values = indicators.x.array[V.dofmap.list[:owned, 0]]
    squares = (values / (largest(comm, values) or 1.0)) ** 2
    # A histogram needs one reduction, and no gather. Its first bin has the largest squares.
    depths = -_BINS_PER_OCTAVE * np.log2(np.maximum(squares, _SMALLEST_SQUARE))
    bins = np.minimum(np.rint(depths), _BINS - 1).astype(int)
    sums = total(comm, np.bincount(bins, squares, _BINS)).cumsum()
    last = np.searchsorted(sums, BULK * sums[-1]) if sums[-1] else len(sums)
    return np.flatnonzero(bins <= last).astype(np.int32)


def refined(
    msh: mesh.Mesh, tags: Sequence[mesh.MeshTags], cells: Indices
) -> tuple[mesh.Mesh, list[mesh.MeshTags]]:
    """Return the mesh with all edges of these cells halved, and its tags.

    The new mesh is spread evenly over the ranks.
    """
    topology = msh.topology
    tdim = topology.dim
    for pair in ((tdim, 1), (tdim, tdim - 1), (tdim - 1, tdim)):
        topology.create_connectivity(*pair)
    edges = mesh.compute_incident_entities(topology, cells, tdim, 1)
    if tdim == 1:
        option = mesh.RefinementOption.parent_cell
    else:
        option = mesh.RefinementOption.parent_cell_and_facet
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
    """Return for both ends of each new interval which end of its parent that is; else -1."""
    old = msh.geometry.x[msh.geometry.dofmaps[0][parents]]
    new = fine.geometry.x[fine.geometry.dofmaps[0]]
    same = (new[:, :, None] == old[:, None]).all(axis=3)
    return np.where(same.any(axis=2), same.argmax(axis=2), -1)


def _inherited(
    msh: mesh.Mesh, fine: mesh.Mesh, tags: mesh.MeshTags, parents: Indices, facets: Indices
) -> mesh.MeshTags:
    """Return the tags of cells or facets on the refined mesh, which each takes from its parent.

    `parents` has the parent of each new cell. For each of that cell's facets, `facets` has the
    local facet of the parent that it lies in, or -1. Unlike DOLFINx's transfer, this keeps any type
    of values, and serves intervals too.
    """
    index_map = msh.topology.index_map(tags.dim)
    # For each old entity, its place in `tags`, or -1. `inherited` is that of each new one's parent.
    places = np.full(index_map.size_local + index_map.num_ghosts, -1)
    places[tags.indices] = np.arange(len(tags.indices))
    entities: Indices
    if tags.dim == msh.topology.dim:
        entities = np.arange(len(parents))
        inherited = places[parents]
    else:
        old = np.take_along_axis(
            cell_entities(msh, tags.dim)[parents], np.maximum(facets, 0), axis=1
        )
        entities = cell_entities(fine, tags.dim).ravel()
        inherited = np.where(facets < 0, -1, places[old]).ravel()
    tagged = inherited >= 0
    # A facet is listed once for each of its cells.
    entities, first = np.unique(entities[tagged], return_index=True)
    values = tags.values[inherited[tagged][first]]
    result = mesh.meshtags(fine, tags.dim, entities.astype(np.int32), values)
    result.name = tags.name
    return result


def _rebalanced(
    msh: mesh.Mesh, tags: Sequence[mesh.MeshTags]
) -> tuple[mesh.Mesh, list[mesh.MeshTags]]:
    """Return a mesh without ghosts and its tags, partitioned anew with the ghosts of `dS`."""
    geometry = msh.geometry
    nodes = geometry.index_map()
    cells_per_facet = 2
    numbers = nodes.local_to_global(np.arange(len(geometry.x), dtype=np.int32))
    new = mesh.create_mesh(
        msh.comm,
        numbers[geometry.dofmaps[0]],
        ufl.Mesh(msh.ufl_domain().ufl_coordinate_element()),
        geometry.x[: nodes.size_local, : geometry.dim].copy(),
        mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, cells_per_facet),
    )
    moved = []
    for each in tags:
        msh.topology.create_connectivity(each.dim, msh.topology.dim)
        corners = numbers[mesh.entities_to_geometry(msh, each.dim, each.indices)]
        new.topology.create_connectivity(each.dim, new.topology.dim)
        entities, values = io.distribute_entity_data(new, each.dim, corners, each.values)
        new_tags = mesh.meshtags_from_entities(new, each.dim, graph.adjacencylist(entities), values)
        new_tags.name = each.name
        moved.append(new_tags)
    return new, moved
