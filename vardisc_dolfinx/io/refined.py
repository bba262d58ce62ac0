"""Functions as linear pieces on simplices. A control is cut along the borders of its sets."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from dolfinx import fem, mesh

from ..arrays import Array, Indices
from ..controls.field import FieldOperator
from ..jit import Jit
from ..quadrature.clipped import Clipped
from ..quadrature.law import Law
from ..quadrature.planar import split
from ..quadrature.pointwise import INACTIVE, LOWER, UPPER, ZERO
from ..quadrature.subdivision import subdivision
from ..spatial.measures import owned_entities, sides_of
from ..spatial.patch import Patch, patches
from ..spatial.sampler import Sampler

# The sets that the inactive one may border on.
BORDERS = LOWER, UPPER, ZERO
# The number of linear pieces across a mesh that a curved function should get, roughly.
_PIECES_ACROSS_SURFACE = 300
_PIECES_ACROSS_VOLUME = 50
# The number of parts of each edge on the boundary of a curved mesh.
_PARTS_OF_CURVED_EDGE = 4


@dataclass(frozen=True)
class LinearPieces:
    """A function that is linear on each of `n` simplices. They share no vertices, so it may jump.

    Attributes:
        x: Coordinates, of shape `(n, vertices, gdim)`.
        values: The function, of shape `(n, vertices, components)`.
        gaps: Zero where a vertex lies on the border of a set, of shape
            `(n, vertices, components, sets)`. The sets are `BORDERS` for a control, else none.
        labels: The set that each simplex is in, of shape `(n, components)`.
    """

    x: Array
    values: Array
    gaps: Array
    labels: Indices

    @property
    def vertices(self) -> int:
        """The number of vertices of a simplex: 1 for points, up to 4 for tetrahedra."""
        return self.x.shape[1]

    @property
    def gdim(self) -> int:
        """The number of coordinates of a vertex."""
        return self.x.shape[2]

    @property
    def components(self) -> int:
        """The number of scalar components of the function."""
        return self.values.shape[2]

    @property
    def has_sets(self) -> bool:
        """Whether this is a control, with active and inactive sets."""
        return self.gaps.shape[3] > 0

    @staticmethod
    def joined(parts: Sequence["LinearPieces"]) -> "LinearPieces":
        """Return the function on the simplices of all parts."""
        return LinearPieces(
            np.concatenate([part.x for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.gaps for part in parts]),
            np.concatenate([part.labels for part in parts]),
        )

    @staticmethod
    def plain(x: Array, values: Array) -> "LinearPieces":
        """Return a function without sets. All its simplices count as inactive."""
        labels = np.full((len(x), values.shape[2]), INACTIVE, dtype=np.int8)
        return LinearPieces(x, values, np.zeros((*values.shape, 0)), labels)

    def component(self, k: int) -> "LinearPieces":
        """Return the scalar component k."""
        return LinearPieces(
            self.x, self.values[:, :, [k]], self.gaps[:, :, [k]], self.labels[:, [k]]
        )


def _parts_per_edge(msh: mesh.Mesh, tdim: int, degree: int) -> int:
    """Return into how many parts to divide the edges, for a curved function in `tdim` dimensions.

    That is from `degree` on fine meshes to 3 * `degree` on coarse ones.
    """
    cells_across = msh.topology.index_map(msh.topology.dim).size_global ** (1 / msh.topology.dim)
    pieces_across = _PIECES_ACROSS_SURFACE if tdim < 3 else _PIECES_ACROSS_VOLUME
    return int(np.clip(pieces_across / cells_across, degree, 3 * degree))


def _grid(patch: Patch, parts_per_edge: int) -> tuple[Array, tuple[int, int]]:
    """Divide the reference entity of a patch into simplices.

    Returns:
        Their corners, as points of shape `(simplices * vertices, 1, tdim)`, and the pair
        `(simplices, vertices)`.
    """
    element = patch.element(1)
    corners = subdivision(element.tdim, element.simplex, parts_per_edge)
    simplices, vertices = corners.shape[:2]
    return corners.reshape(simplices * vertices, 1, element.tdim), (simplices, vertices)


def _on_simplices(patch: Patch, columns: list[Array], grid_shape: tuple[int, int]) -> Array:
    """Return a table of shape `(entities * simplices, vertices, columns)`.

    Each column has values at the points of a `_grid`, and broadcasts to `(points, entities)`.
    """
    simplices, vertices = grid_shape
    stacked = np.array([np.broadcast_to(c, (simplices * vertices, len(patch))) for c in columns])
    return stacked.T.reshape(len(patch) * simplices, vertices, len(columns))


def sampled(f: fem.Function) -> LinearPieces:
    """Return this rank's share of a Function of any element, on a finer grid if it is curved."""
    msh = f.function_space.mesh
    tdim, gdim = msh.topology.dim, msh.geometry.dim
    sampler = Sampler(f, "what", msh, Jit())
    degree = f.ufl_element().embedded_superdegree
    linear = degree < 2 and msh.ufl_domain().is_piecewise_linear_simplex_domain()
    parts_per_edge = 1 if linear else _parts_per_edge(msh, tdim, max(degree, 1))
    tables = [np.zeros((0, tdim + 1, gdim + int(np.prod(f.ufl_shape))))]
    for patch in patches(msh, owned_entities(msh, "cell", "everywhere", None, "what")):
        points, grid_shape = _grid(patch, parts_per_edge)
        columns = [*patch.coordinates(points), *sampler(patch, points)]
        tables.append(_on_simplices(patch, columns, grid_shape))
    table = np.concatenate(tables)
    return LinearPieces.plain(table[..., :gdim], table[..., gdim:])


def outline(msh: mesh.Mesh) -> LinearPieces:
    """Return this rank's share of the boundary of a mesh, as a function with no components."""
    facets = owned_entities(msh, "exterior_facet", "everywhere", None, "msh")
    straight = msh.ufl_domain().ufl_coordinate_element().embedded_subdegree < 2
    tables = [np.zeros((0, msh.topology.dim, msh.geometry.dim))]
    for patch in patches(msh, sides_of(msh, facets, 0)):
        points, grid_shape = _grid(patch, 1 if straight else _PARTS_OF_CURVED_EDGE)
        tables.append(_on_simplices(patch, list(patch.coordinates(points)), grid_shape))
    x = np.concatenate(tables)
    return LinearPieces.plain(x, x[..., :0])


def refine(field: FieldOperator, adjoint: Array, next_adjoint: Array | None = None) -> LinearPieces:
    """Return this rank's share of the control of `adjoint`, cut along the borders of its sets.

    With `next_adjoint`, return the Newton iterate instead. It is the same on the active sets,
    and q(next_adjoint) on the inactive set.
    """
    space = field.space
    tdim = space.msh.topology.dim if space.on_cells else space.msh.topology.dim - 1
    parts_per_edge = _parts_per_edge(space.msh, tdim, space.degree)
    no_pieces = LinearPieces(
        np.zeros((0, tdim + 1, space.msh.geometry.dim)),
        np.zeros((0, tdim + 1, space.size)),
        np.zeros((0, tdim + 1, space.size, len(BORDERS))),
        np.zeros((0, space.size), dtype=np.int8),
    )
    pieces = [no_pieces]  # A rank may have no patch.
    next_q = field.unclipped(adjoint if next_adjoint is None else next_adjoint)
    scalars = (
        (part.patch, u, q) for (part, u), q in zip(field.clipped(adjoint), next_q, strict=True)
    )
    for patch, on_patch in groupby(scalars, key=lambda scalar: scalar[0]):
        components = []
        changes = []
        for _, u, q in on_patch:
            components.append(u)
            changes.append(q - u.arguments[0])
        pieces.append(_cut(patch, components, changes, parts_per_edge))
    return LinearPieces.joined(pieces)


def _cut(
    patch: Patch, components: list[Clipped], changes: list[Array], parts_per_edge: int
) -> LinearPieces:
    """Return a control on one patch, cut along the kinks of all its components.

    Each component's entry of `changes` holds nodal values that are added on its inactive set.
    """
    element = components[0].element
    law = components[0].law
    # Curved functions get a finer grid, on which their linear interpolant is cut.
    points, grid_shape = _grid(patch, 1 if element.linear else parts_per_edge)

    # Each component has `width` columns: the law's fields, then its change. The coordinates follow.
    fields = []
    for u, change in zip(components, changes, strict=True):
        fields += [*law.level_functions(*u.arguments), change]
    columns = [*(element.evaluate(f, points) for f in fields), *patch.coordinates(points)]
    width = len(fields) // len(components)
    starts = range(0, len(fields), width)
    levels = [(start + f, start + g) for start in starts for f, g in law.levels]
    pieces = split(_on_simplices(patch, columns, grid_shape), levels)

    at_vertices = pieces.values.transpose(2, 1, 0)  # (columns, vertices, pieces)
    values, gaps, labels = [], [], []
    for start in starts:
        *law_fields, change = at_vertices[start : start + width]
        label = _labels(law, law_fields)
        inactive = label == INACTIVE
        values.append(law.value(law_fields) + inactive * change)
        gaps.append(_gaps(law, law_fields))
        labels.append(label)
    x = pieces.values[:, :, len(fields) :]
    return LinearPieces(
        x, np.array(values).T, np.array(gaps).transpose(3, 2, 0, 1), np.array(labels).T
    )


def _gaps(law: Law, fields: list[Array]) -> list[Array]:
    """Return the distance of q from the threshold of each of `BORDERS`, given the law's fields."""
    q, lower, upper = fields[:3]
    if not law.gamma:  # There is no zero set, so its gap never closes.
        return [q - lower, q - upper, np.ones_like(q)]

    def gap(value: Array, minus_gamma: Array, plus_gamma: Array) -> Array:
        # The control meets a value at one of its two shifts, by its sign, and zero at both.
        below = np.where(value > 0, np.inf, abs(q - minus_gamma))
        above = np.where(value < 0, np.inf, abs(q - plus_gamma))
        return np.minimum(below, above)

    zero_shifts, lower_shifts, upper_shifts = fields[3:5], fields[5:7], fields[7:9]
    return [gap(lower, *lower_shifts), gap(upper, *upper_shifts), gap(0 * q, *zero_shifts)]


def _labels(law: Law, fields: list[Array]) -> Indices:
    """Return the set of each piece's centre, given the law's fields as `(vertices, pieces)`."""
    return law.label([values.mean(axis=0) for values in fields[:3]]).astype(np.int8)
