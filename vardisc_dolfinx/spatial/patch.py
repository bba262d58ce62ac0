"""The cells or facets that a rank owns, in batches that NumPy handles at once."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from dolfinx import mesh

from ..arrays import Array, Indices
from ..errors import InputError
from ..quadrature.element import Element, combine, lagrange

# Bounds the size of temporary arrays, and keeps them in the cache.
PATCH_SIZE = 1 << 16


@dataclass(frozen=True, eq=False)
class Patch:
    """Some cells, or the same local facet of some cells. These are its *entities*.

    Points are in an entity's reference coordinates, with shape `(P, n, tdim)`, or `(P, 1, tdim)`
    when they are the same on all entities.
    """

    msh: mesh.Mesh
    cells: Indices
    facet: int | None = None

    def __len__(self) -> int:
        return len(self.cells)

    def subset(self, entities: Indices | slice) -> "Patch":
        """The patch of these entities, which may repeat."""
        return Patch(self.msh, self.cells[entities], self.facet)

    def element(self, degree: int) -> Element:
        """The Lagrange basis on an entity."""
        cell = self.msh.basix_cell()
        if self.facet is not None:
            cell = basix.cell.sub_entity_type(cell, self.msh.topology.dim - 1, self.facet)
        return lagrange(cell, degree)

    @cached_property
    def _embedding(self) -> tuple[Array, Array]:
        cell, tdim = self.msh.basix_cell(), self.msh.topology.dim
        if self.facet is None:
            return np.zeros(tdim), np.eye(tdim)
        corners = basix.geometry(cell)[basix.topology(cell)[tdim - 1][self.facet]]
        return corners[0], corners[1:tdim] - corners[0]

    def to_cell(self, points: Array) -> Array:
        """The points in the reference coordinates of the cell."""
        origin, axes = self._embedding
        return points if self.facet is None else origin + points @ axes

    def _mapped(self, points: Array, order: int) -> Array:
        """The cell's map, or its first derivatives, with shape `(derivatives, gdim, P, n)`."""
        element = self.msh.ufl_domain().ufl_coordinate_element().basix_element
        geometry, x = self.msh.geometry, self.to_cell(points)
        flat = np.ascontiguousarray(x.reshape(-1, x.shape[-1]))
        shape = flat.shape[1] ** order, *x.shape[:-1], element.dim
        tables = element.tabulate(order, flat)[order:].reshape(shape) if x.size else np.zeros(shape)
        nodes = geometry.dofmaps[0].take(self.cells, axis=0).T
        columns = [geometry.x[:, i][nodes] for i in range(geometry.dim)]
        # Differences from one node keep a small cell far from the origin free of cancellation.
        mapped = np.array([[combine(table, c - c[0]) for c in columns] for table in tables])
        return mapped if order else mapped + np.array(columns)[:, :1]

    def coordinates(self, points: Array) -> Array:
        """The points in space, with shape `(gdim, P, n)`."""
        return self._mapped(points, 0)[0]

    def cell_tangents(self, points: Array) -> Array:
        """The derivatives of the cell's map, with shape `(cell's tdim, gdim, P, n)`."""
        return self._mapped(points, 1)

    def tangents(self, points: Array) -> Array:
        """The derivatives of the entity's map, with shape `(tdim, gdim, P, n)`."""
        tangents = self.cell_tangents(points)
        return tangents if self.facet is None else np.tensordot(self._embedding[1], tangents, 1)

    def normal(self, points: Array) -> Array:
        """The outward unit normal of a facet, with shape `(gdim, P, n)`."""
        tangents = np.moveaxis(self.cell_tangents(points), (0, 1), (-2, -1))
        reference = basix.cell.facet_outward_normals(self.msh.basix_cell())[self.facet]
        normal = np.linalg.pinv(tangents) @ reference
        normal /= np.linalg.norm(normal, axis=-1, keepdims=True)
        flat = np.ptp(normal, axis=0).max(axis=-1, keepdims=True) < 1e-12
        return np.moveaxis(np.where(flat, normal[:1], normal), -1, 0)


def patches(msh: mesh.Mesh, entities: Indices, size: int = PATCH_SIZE) -> list[Patch]:
    """Group cells, of shape `(n,)`, or pairs (cell, local facet), of shape `(n, 2)`."""
    groups: list[tuple[Indices, int | None]] = [(entities, None)]
    if entities.ndim == 2:
        groups = [(entities[entities[:, 1] == f, 0], int(f)) for f in np.unique(entities[:, 1])]
    return [
        Patch(msh, cells[start : start + size], facet)
        for cells, facet in groups
        for start in range(0, len(cells), size)
    ]


def check_mesh(msh: mesh.Mesh, name: str) -> None:
    """Raise unless we can integrate exactly on the mesh of the argument `name`."""
    if msh.geometry.x.dtype != np.float64:
        raise InputError(f"The mesh of `{name}` is in single precision: create it with float64.")
    if msh.basix_cell() in (basix.CellType.prism, basix.CellType.pyramid):
        raise InputError(
            f"The mesh of `{name}` has {msh.topology.cell_name()} cells, which is not supported: "
            "use simplices, quadrilaterals or hexahedra."
        )
