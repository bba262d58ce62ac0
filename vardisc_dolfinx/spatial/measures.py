"""The cells or facets behind a UFL measure."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from ..arrays import Indices
from ..errors import InputError
from ..parallel import anywhere

_NAMES = {
    "cell": "dx",
    "exterior_facet": "ds",
    "interior_facet": "dS",
    "ridge": "dr",
    "vertex": "dP",
}
_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "ridge": 2}


def owned_entities(msh: mesh.Mesh, kind: str, tag: Any, tags: Any, name: str) -> Indices:
    """The sorted cells or facets that `dx(tag)`, `ds(tag)` or `dS(tag)` covers on this rank.

    Args:
        msh: The mesh.
        kind: UFL's integral type.
        tag: UFL's subdomain id: a number, a tuple of numbers, or "everywhere".
        tags: UFL's subdomain data.
        name: The argument that holds the measure, for messages.
    """
    topology, tdim = msh.topology, msh.topology.dim
    if kind != "cell":
        topology.create_connectivity(tdim - 1, tdim)
        topology.create_connectivity(tdim, tdim - 1)
    if not isinstance(tag, str):
        each = tag if isinstance(tag, tuple) else (tag,)
        return np.unique(np.concatenate([_tagged(msh, kind, t, tags, name) for t in each]))
    if kind == "cell":
        return np.arange(topology.index_map(tdim).size_local, dtype=np.int32)
    if kind == "exterior_facet":
        return mesh.exterior_facet_indices(topology)
    if kind == "interior_facet":
        _check_ghosts(msh, topology.interprocess_facets(), name)
    sides = np.diff(topology.connectivity(tdim - 1, tdim).offsets)
    return np.flatnonzero(sides[: topology.index_map(tdim - 1).size_local] == 2).astype(np.int32)


def _check_ghosts(msh: mesh.Mesh, facets: Indices, name: str) -> None:
    """Raise on all ranks if one of these facets has its second cell on another rank alone."""
    topology, tdim = msh.topology, msh.topology.dim
    shared = np.intersect1d(facets, topology.interprocess_facets())
    sides = np.diff(topology.connectivity(tdim - 1, tdim).offsets)
    if anywhere(msh.comm, (sides[shared] < 2).any()):
        raise InputError(
            f"`{name}` has dS on facets between two ranks, but the mesh has no ghost cells: create "
            "it with GhostMode.shared_facet, as its `ghost_mode` or in its partitioner."
        )


def mesh_of(domain: ufl.Mesh) -> mesh.Mesh:
    """The mesh behind a domain of UFL."""
    return mesh.Mesh(domain.ufl_cargo(), domain)


def covered(integral: ufl.Integral, name: str) -> Indices:
    """The `owned_entities` of an integral, on the mesh of its measure."""
    where = integral.integral_type(), integral.subdomain_id(), integral.subdomain_data()
    return owned_entities(mesh_of(integral.ufl_domain()), *where, name)


def links(msh: mesh.Mesh, dim: int) -> Indices:
    """For each cell, its entities of dimension `dim`."""
    width = basix.cell.sub_entity_connectivity(msh.basix_cell())[msh.topology.dim][0][dim]
    return msh.topology.connectivity(msh.topology.dim, dim).array.reshape(-1, len(width))


def sides_of(msh: mesh.Mesh, facets: Indices, side: int) -> Indices:
    """Pairs (cell, local facet), for the first or the second cell at each facet."""
    tdim = msh.topology.dim
    cells_at = msh.topology.connectivity(tdim - 1, tdim)
    facets = facets[np.diff(cells_at.offsets)[facets] > side]
    cells = cells_at.array[cells_at.offsets[facets] + side]
    local = (links(msh, tdim - 1)[cells] == facets[:, None]).argmax(axis=1)
    return np.column_stack([cells, local]).astype(np.int32)


def _tagged(msh: mesh.Mesh, kind: str, tag: int, tags: Any, name: str) -> Indices:
    measure = _NAMES[kind]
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
            _check_ghosts(msh, tags.find(tag), name)
    found = dict(fem.forms.get_integration_domains(getattr(fem.IntegralType, kind), tags, [tag]))
    entities = np.asarray(found.get(tag, []), dtype=np.int32)
    if not anywhere(msh.comm, entities.size):
        raise InputError(
            f"{what}, but the tag {tag} marks nothing there: use a value that the measure's "
            "subdomain_data holds."
        )
    if not kind.endswith("facet"):
        return entities
    return links(msh, dim)[entities[::2], entities[1::2]]
