"""The cells or facets that a rank owns, in batches that NumPy handles at once."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from dolfinx import mesh

from ..arrays import Array, Indices
from ..errors import InputError
from ..quadrature.element import Element, combine, lagrange

# The most entities in a patch. It bounds the size of temporary arrays, and keeps them in the cache.
PATCH_SIZE = 1 << 16
# A facet is flat if its unit normal varies by less than this.
_FLAT_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Patch:
    """Some cells, or the same local facet of some cells. These are its *entities*.

    Points are in an entity's reference coordinates. For P points on each of n entities they have
    shape `(P, n, tdim)`, or `(P, 1, tdim)` when they are the same on all entities.

    Attributes:
        msh: The mesh.
        cells: The cell of each entity.
        facet: The number of the facet within each cell, or `None` if the entities are cells.
    """

    msh: mesh.Mesh
    cells: Indices
    facet: int | None = None

    def __len__(self) -> int:
        return len(self.cells)

    def subset(self, entities: Indices | slice) -> "Patch":
        """Return the patch of these entities, which may repeat."""
        return Patch(self.msh, self.cells[entities], self.facet)

    def element(self, degree: int) -> Element:
        """Return the Lagrange element of this degree on an entity."""
        cell = self.msh.basix_cell()
        if self.facet is not None:
            cell = basix.cell.sub_entity_type(cell, self.msh.topology.dim - 1, self.facet)
        return lagrange(cell, degree)

    @cached_property
    def _embedding(self) -> tuple[Array, Array]:
        """The `origin` and the `axes` that place an entity's point in the reference cell."""
        cell = self.msh.basix_cell()
        tdim = self.msh.topology.dim
        if self.facet is None:
            return np.zeros(tdim), np.eye(tdim)
        corners = basix.geometry(cell)[basix.topology(cell)[tdim - 1][self.facet]]
        return corners[0], corners[1:tdim] - corners[0]

    def to_cell(self, points: Array) -> Array:
        """Return an entity's points in the reference coordinates of its cell."""
        origin, axes = self._embedding
        return points if self.facet is None else origin + points @ axes

    def _mapped(self, points: Array, order: int) -> Array:
        """Return the cell's map (`order` 0) or its first derivatives (`order` 1) at the points.

        The shape is `(derivatives, gdim, P, n)`, where the map itself counts as one derivative.
        """
        element = self.msh.ufl_domain().ufl_coordinate_element().basix_element
        geometry = self.msh.geometry
        x = self.to_cell(points)
        flat = np.ascontiguousarray(x.reshape(-1, x.shape[-1]))
        derivatives = flat.shape[1] if order else 1
        shape = (derivatives, *x.shape[:-1], element.dim)
        # Basix puts the values of the basis before its derivatives.
        tables = element.tabulate(order, flat)[order:].reshape(shape) if x.size else np.zeros(shape)
        nodes = geometry.dofmaps[0].take(self.cells, axis=0).T
        columns = [geometry.x[:, i][nodes] for i in range(geometry.dim)]
        # Differences from one node keep a small cell far from the origin free of cancellation.
        mapped = np.array([[combine(table, c - c[0]) for c in columns] for table in tables])
        return mapped if order else mapped + np.array(columns)[:, :1]

    def coordinates(self, points: Array) -> Array:
        """Return the points in space, with shape `(gdim, P, n)`."""
        return self._mapped(points, 0)[0]

    def cell_tangents(self, points: Array) -> Array:
        """Return the derivatives of the cell's map, with shape `(cell's tdim, gdim, P, n)`."""
        return self._mapped(points, 1)

    def tangents(self, points: Array) -> Array:
        """Return the derivatives of the entity's map, with shape `(tdim, gdim, P, n)`."""
        tangents = self.cell_tangents(points)
        if self.facet is None:
            return tangents
        _, axes = self._embedding
        return np.tensordot(axes, tangents, 1)

    def normal(self, points: Array) -> Array:
        """Return the outward unit normal of a facet, with shape `(gdim, P, n)`."""
        tangents = np.moveaxis(self.cell_tangents(points), (0, 1), (-2, -1))
        reference = basix.cell.facet_outward_normals(self.msh.basix_cell())[self.facet]
        normal = np.linalg.pinv(tangents) @ reference
        normal /= np.linalg.norm(normal, axis=-1, keepdims=True)
        # A flat facet gets the very same normal at all its points, free of rounding noise.
        flat = np.ptp(normal, axis=0).max(axis=-1, keepdims=True) < _FLAT_TOLERANCE
        return np.moveaxis(np.where(flat, normal[:1], normal), -1, 0)


def patches(msh: mesh.Mesh, entities: Indices, size: int = PATCH_SIZE) -> list[Patch]:
    """Return patches of at most `size` entities that together hold the given ones.

    These are cells, of shape `(n,)`, or pairs (cell, local facet), of shape `(n, 2)`.
    """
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
