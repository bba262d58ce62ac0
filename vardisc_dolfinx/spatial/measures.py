"""The cells or facets behind a UFL measure."""

import basix
import numpy as np
import ufl
from dolfinx import fem, la, mesh

from ..aliases import SubdomainData, SubdomainId
from ..arrays import Indices
from ..errors import InputError
from ..parallel import anywhere

# For each of UFL's integral types, the usual name of its measure.
_MEASURE_NAMES = {
    "cell": "dx",
    "exterior_facet": "ds",
    "interior_facet": "dS",
    "ridge": "dr",
    "vertex": "dP",
}
# The codimension of a vertex is missing, since it is the mesh's dimension.
_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "ridge": 2}


def owned_entities(
    msh: mesh.Mesh, kind: str, tag: SubdomainId, tags: SubdomainData, name: str
) -> Indices:
    """Return this rank's cells or facets that `dx(tag)`, `ds(tag)` or `dS(tag)` covers, sorted.

    Args:
        msh: The mesh.
        kind: UFL's integral type.
        tag: UFL's subdomain id: a number, a tuple of numbers, or "everywhere".
        tags: UFL's subdomain data.
        name: The argument that holds the measure, for messages.
    """
    topology = msh.topology
    tdim = topology.dim
    if not isinstance(tag, str):
        named = _tagged(msh, kind, tag, tags, name)
        if kind == "cell":
            return on_owners(msh, tdim, named)
        return on_owners(msh, tdim - 1, facets_of(msh, named))
    if kind != "cell":
        _connect_facets(msh)
    if kind == "cell":
        return np.arange(topology.index_map(tdim).size_local, dtype=np.int32)
    if kind == "exterior_facet":
        return mesh.exterior_facet_indices(topology)
    if kind == "interior_facet":
        check_ghosts(msh, topology.interprocess_facets(), name)
    owned_facets = topology.index_map(tdim - 1).size_local
    return np.flatnonzero(_cells_per_facet(msh)[:owned_facets] == 2).astype(np.int32)


def on_owners(msh: mesh.Mesh, dim: int, entities: Indices) -> Indices:
    """Return the owned entities that this rank names, or another one as its ghosts, sorted.

    A hand-made measure names a facet by a cell, and the owner of that need not own the facet.
    """
    index_map = msh.topology.index_map(dim)
    if anywhere(msh.comm, (entities >= index_map.size_local).any()):
        marks = la.vector(index_map)
        marks.array[entities] = 1.0
        marks.scatter_reverse(la.InsertMode.add)
        entities = np.flatnonzero(marks.array[: index_map.size_local])
    return np.unique(entities).astype(np.int32)


def with_ghosts(msh: mesh.Mesh, dim: int, owned: Indices) -> Indices:
    """Return these owned entities, and this rank's ghosts of those that other ranks give."""
    marks = la.vector(msh.topology.index_map(dim))
    marks.array[owned] = 1.0
    marks.scatter_forward()
    return np.flatnonzero(marks.array).astype(np.int32)


def _connect_facets(msh: mesh.Mesh) -> None:
    tdim = msh.topology.dim
    msh.topology.create_connectivity(tdim - 1, tdim)
    msh.topology.create_connectivity(tdim, tdim - 1)


def _cells_per_facet(msh: mesh.Mesh) -> Indices:
    """Return how many cells this rank has at each of its facets, ghosts included."""
    tdim = msh.topology.dim
    return np.diff(msh.topology.connectivity(tdim - 1, tdim).offsets)


def check_ghosts(msh: mesh.Mesh, facets: Indices, name: str) -> None:
    """Raise on all ranks if one of these facets has its second cell on another rank alone."""
    shared = np.intersect1d(facets, msh.topology.interprocess_facets())
    if anywhere(msh.comm, (_cells_per_facet(msh)[shared] < 2).any()):
        raise InputError(
            f"`{name}` integrates over facets between two ranks, but the mesh has no ghost cells: "
            "create it with GhostMode.shared_facet, as its `ghost_mode` or in its partitioner."
        )


def mesh_of(domain: ufl.Mesh) -> mesh.Mesh:
    """Return the mesh behind a domain of UFL."""
    return mesh.Mesh(domain.ufl_cargo(), domain)


def entities_of(integral: ufl.Integral, name: str) -> Indices:
    """Return this rank's cells or facets that an integral covers, on the mesh of its measure."""
    return owned_entities(
        mesh_of(integral.ufl_domain()),
        integral.integral_type(),
        integral.subdomain_id(),
        integral.subdomain_data(),
        name,
    )


def integration_entities(integral: ufl.Integral, name: str) -> Indices:
    """Return what DOLFINx visits on this rank for an integral: cells, or pairs (cell, local facet).

    Under dS, the pairs of a facet's two sides follow each other.
    """
    msh, kind, tag = (
        mesh_of(integral.ufl_domain()),
        integral.integral_type(),
        integral.subdomain_id(),
    )
    if not isinstance(tag, str):
        return _tagged(msh, kind, tag, integral.subdomain_data(), name)
    entities = entities_of(integral, name)
    if kind == "cell":
        return entities
    sides = (0, 1) if kind == "interior_facet" else (0,)
    return np.hstack([sides_of(msh, entities, side) for side in sides]).reshape(-1, 2)


def facets_of(msh: mesh.Mesh, pairs: Indices) -> Indices:
    """Return the facet of each pair (cell, local facet)."""
    return cell_entities(msh, msh.topology.dim - 1)[pairs[:, 0], pairs[:, 1]]


def cell_entities(msh: mesh.Mesh, dim: int) -> Indices:
    """Return each cell's entities of dimension `dim`, with shape `(cells, entities of a cell)`."""
    tdim = msh.topology.dim
    per_cell = len(basix.cell.sub_entity_connectivity(msh.basix_cell())[tdim][0][dim])
    return msh.topology.connectivity(tdim, dim).array.reshape(-1, per_cell)


def sides_of(msh: mesh.Mesh, facets: Indices, side: int) -> Indices:
    """Return pairs (cell, local facet) for the first (`side` 0) or second (1) cell at each facet.

    A facet that has no such cell is left out.
    """
    tdim = msh.topology.dim
    cells_at = msh.topology.connectivity(tdim - 1, tdim)
    facets = facets[_cells_per_facet(msh)[facets] > side]
    cells = cells_at.array[cells_at.offsets[facets] + side]
    local = (cell_entities(msh, tdim - 1)[cells] == facets[:, None]).argmax(axis=1)
    return np.column_stack([cells, local]).astype(np.int32)


def _tagged(msh: mesh.Mesh, kind: str, tag: SubdomainId, tags: SubdomainData, name: str) -> Indices:
    """Return the `integration_entities` of a tag or of several. Raise if one marks nothing."""
    if isinstance(tag, tuple):
        return np.concatenate([_tagged(msh, kind, each, tags, name) for each in tag])
    if kind != "cell":
        _connect_facets(msh)
    measure = _MEASURE_NAMES[kind]
    what = f"`{name}` integrates over {measure}({tag})"
    dim = msh.topology.dim - _CODIMENSIONS.get(kind, msh.topology.dim)
    if tags is None:
        raise InputError(
            f'{what}, but the measure has no tags: use ufl.Measure("{measure}", domain=msh, '
            "subdomain_data=tags)."
        )
    if isinstance(tags, mesh.MeshTags):
        topology = getattr(tags.topology, "_cpp_object", tags.topology)
        if topology is not msh.topology._cpp_object:
            raise InputError(f"{what} with tags of another mesh: tag the mesh of the state.")
        if tags.dim != dim:
            raise InputError(f"{what} with tags of dimension {tags.dim}: use dimension {dim}.")
        if kind == "interior_facet":
            check_ghosts(msh, tags.find(tag), name)
    found = dict(fem.forms.get_integration_domains(getattr(fem.IntegralType, kind), tags, [tag]))
    entities = np.asarray(found.get(tag, []), dtype=np.int32)
    if not anywhere(msh.comm, entities.size):
        raise InputError(
            f"{what}, but the tag {tag} marks nothing there: use a value that the measure's "
            "subdomain_data holds."
        )
    return entities if kind == "cell" else entities.reshape(-1, 2)
