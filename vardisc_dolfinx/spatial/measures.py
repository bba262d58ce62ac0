"""The cells or boundary facets behind a UFL measure."""

from typing import Any

import numpy as np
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
    """What `dx(tag)` or `ds(tag)` integrates over on this rank.

    Args:
        msh: The mesh.
        kind: UFL's integral type.
        tag: UFL's subdomain id: a number, a tuple of numbers, or "everywhere".
        tags: UFL's subdomain data.
        name: The argument that holds the measure, for messages.

    Returns:
        Sorted cells, of shape `(n,)`, or pairs (cell, local facet), of shape `(n, 2)`.
    """
    topology, tdim = msh.topology, msh.topology.dim
    if kind != "cell":
        topology.create_connectivity(tdim - 1, tdim)
        topology.create_connectivity(tdim, tdim - 1)
    if not isinstance(tag, str):
        each = tag if isinstance(tag, tuple) else (tag,)
        return np.unique(np.concatenate([_tagged(msh, kind, t, tags, name) for t in each]), axis=0)
    if kind == "cell":
        return np.arange(topology.index_map(tdim).size_local, dtype=np.int32)
    facets = mesh.exterior_facet_indices(topology)
    pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, facets)
    return np.reshape(pairs, (-1, 2))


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
    found = dict(fem.forms.get_integration_domains(getattr(fem.IntegralType, kind), tags, [tag]))
    entities = np.asarray(found.get(tag, []), dtype=np.int32)
    if not anywhere(msh.comm, entities.size):
        raise InputError(
            f"{what}, but the tag {tag} marks nothing there: use a value that the measure's "
            "subdomain_data holds."
        )
    return entities if kind == "cell" else entities.reshape(-1, 2)
