"""The lines, arrows and small simplices that a picture is made of."""

from itertools import combinations

import numpy as np

from ..arrays import Array, Indices
from ..io.refined import BORDERS, LinearPieces
from ..quadrature.pointwise import INACTIVE

# The children of a uniformly refined interval and triangle, by the number of vertices. Each
# vertex of a child is the midpoint of a pair of the parent's vertices.
_CHILDREN = {
    2: [[(0, 0), (0, 1)], [(0, 1), (1, 1)]],
    3: [
        [(0, 0), (0, 1), (0, 2)],
        [(1, 1), (1, 2), (1, 0)],
        [(2, 2), (2, 0), (2, 1)],
        [(0, 1), (1, 2), (2, 0)],
    ],
}
# A variation that even a constant exceeds, so that only its size decides if a simplex is refined.
_BY_SIZE_ALONE = -1.0
_CREASE_ANGLE = np.pi / 6


def magnitude(values: Array) -> Array:
    """Return the Euclidean norm over the last axis. A single component keeps its sign."""
    return values[..., 0] if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1)


def is_straight(u: LinearPieces) -> bool:
    """Return whether the function lives on a straight line."""
    points = u.x.reshape(-1, u.gdim)
    singular_values = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return len(singular_values) == 1 or bool(singular_values[1] <= 1e-9 * singular_values[0])


def _subdivided(u: LinearPieces, across: int, variation: float) -> tuple[Array, Array]:
    """Refine the simplices until each is small, or its values vary by at most `variation`.

    A simplex is small if `across` of its size fit into the picture.

    Returns:
        The coordinates `(n, vertices, gdim)` and the mean values `(n, components)`.
    """
    gdim = u.gdim
    small = np.ptp(u.x, axis=(0, 1)).max() / across
    table = np.concatenate([u.x, u.values], axis=2)
    finished = []
    while len(table):
        spans = np.ptp(table, axis=1)
        is_large = spans[:, :gdim].max(axis=1) > small
        varies = spans[:, gdim:].max(axis=1) > variation
        coarse = is_large & varies
        finished.append(table[~coarse])
        children = table[coarse][:, _CHILDREN[u.vertices]].mean(axis=3)
        table = children.reshape(-1, *table.shape[1:])
    table = np.concatenate(finished)
    return table[..., :gdim], table[..., gdim:].mean(axis=1)


def tiles(u: LinearPieces, across: int) -> tuple[Array, Array]:
    """Return simplices so small that one colour suits each, and the magnitude of u on each.

    Each spans at most 1 / `across` of the picture, or of the range of the values.
    """
    x, values = _subdivided(u, across, np.ptp(u.values, axis=(0, 1)).max() / across)
    return x, magnitude(values)


def short_segments(lines: Array, labels: Indices, across: int) -> tuple[Array, Indices]:
    """Return the lines in segments of at most 1 / `across` of the picture, and each one's label."""
    labels_at_ends = labels[:, None, None] * np.ones((2, 1))
    x, values = _subdivided(LinearPieces.plain(lines, labels_at_ends), across, _BY_SIZE_ALONE)
    return x, values[:, 0].astype(int)


def borders(u: LinearPieces) -> tuple[Array, Indices]:
    """Return the faces of inactive simplices that lie on the border of another set.

    Returns:
        Their coordinates `(n, vertices - 1, gdim)`, and for each the label of that other set.
    """
    faces = [np.zeros((0, u.vertices - 1, u.gdim))]
    labels = [np.zeros(0, dtype=int)]
    vertex_on_border = np.abs(u.gaps) <= 1e-12 * np.ptp(u.values, axis=(0, 1))[:, None]
    inactive = (u.labels == INACTIVE)[..., None]
    for face in map(list, combinations(range(u.vertices), u.vertices - 1)):
        simplices, _, sets = np.nonzero(vertex_on_border[:, face].all(axis=1) & inactive)
        faces.append(u.x[simplices][:, face])
        labels.append(np.array(BORDERS)[sets])
    # The zero set comes last, to cover a bound of zero.
    order = np.argsort(np.concatenate(labels), kind="stable")
    return np.concatenate(faces)[order], np.concatenate(labels)[order]


def arrows(u: LinearPieces, across: int) -> tuple[Array, Array]:
    """Return evenly spread points, about `across` along the picture, and the values there.

    A grid of boxes covers the picture. In each box, the small simplex nearest to the middle
    gives its centre.
    """
    x, values = _subdivided(u, 5 * across, _BY_SIZE_ALONE)
    centres = x.mean(axis=1)
    extent = np.ptp(u.x, axis=(0, 1))
    boxes = np.maximum(np.rint(across * extent / extent.max()), 1)
    position = (centres - u.x.min(axis=(0, 1))) / np.maximum(extent, 1e-6 * extent.max()) * boxes
    position *= 1 - 1e-9  # A point on the far side belongs to the last box.
    by_distance = np.argsort(np.square(position % 1 - 0.5).sum(axis=1), kind="stable")
    _, first_in_box = np.unique(position[by_distance].astype(int), axis=0, return_index=True)
    chosen = by_distance[first_in_box]
    return centres[chosen], values[chosen]


def creases(triangles: Array) -> Array:
    """Return the edges `(n, 2, 3)` at which a surface bends by more than 30 degrees."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    normals = (normals / np.linalg.norm(normals, axis=1, keepdims=True)).repeat(3, axis=0)
    edges = triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2, 3)
    # The triangles share no vertices, so the two copies of an edge are matched by their midpoint.
    middles = (edges.mean(axis=1) - edges.min(axis=(0, 1))) / np.ptp(edges, axis=(0, 1)).max()
    _, first, same = np.unique(middles.round(7), axis=0, return_index=True, return_inverse=True)
    first_copy = first[same.ravel()]
    cosines = np.abs((normals * normals[first_copy]).sum(axis=1))
    return edges[cosines < np.cos(_CREASE_ANGLE)]
