"""The lines, arrows and small simplices that a picture is made of."""

from itertools import combinations

import numpy as np

from ..arrays import Array, Indices
from ..io.refined import BORDERS, LinearPieces
from ..quadrature.pointwise import INACTIVE

# The parts of an interval and of a triangle, by the pairs of vertices whose midpoints they join.
_HALVES = {
    2: [[(0, 0), (0, 1)], [(0, 1), (1, 1)]],
    3: [[(k, k), (k, (k + 1) % 3), (k, (k + 2) % 3)] for k in range(3)]
    + [[(0, 1), (1, 2), (2, 0)]],
}


def magnitude(values: Array) -> Array:
    """A scalar as it is, else the length, over the last axis."""
    return values[..., 0] if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1)


def _halved(u: LinearPieces, across: int, step: float) -> tuple[Array, Array]:
    """Coordinates and mean values, once no simplex is both large and varies by more than `step`.

    It is large if fewer than `across` of its size span the picture.
    """
    gdim, table = u.x.shape[2], np.concatenate([u.x, u.values], axis=2)
    size, done = np.ptp(u.x, axis=(0, 1)).max() / across, []
    while len(table):
        spans = np.ptp(table, axis=1)
        coarse = (spans[:, :gdim].max(axis=1) > size) & (spans[:, gdim:].max(axis=1) > step)
        done.append(table[~coarse])
        table = table[coarse][:, _HALVES[u.x.shape[1]]].mean(axis=3).reshape(-1, *table.shape[1:])
    table = np.concatenate(done)
    return table[..., :gdim], table[..., gdim:].mean(axis=1)


def tiles(u: LinearPieces, across: int) -> tuple[Array, Array]:
    """Simplices so small that one colour suits each, and their magnitudes."""
    x, values = _halved(u, across, np.ptp(u.values, axis=(0, 1)).max() / across)
    return x, magnitude(values)


def dashes(lines: Array, kinds: Indices, across: int) -> tuple[Array, Indices]:
    """Lines in short pieces, each with the kind of its line."""
    marked = LinearPieces.plain(lines, kinds[:, None, None] * np.ones((2, 1)))
    x, values = _halved(marked, across, -1.0)
    return x, values[:, 0].astype(int)


def borders(u: LinearPieces) -> tuple[Array, Indices]:
    """The faces of inactive simplices that lie on the border of another set, and those sets."""
    vertices = u.x.shape[1]
    found, sets = [u.x[:0, 1:]], [np.zeros(0, dtype=int)]
    close = np.abs(u.gaps) <= 1e-12 * np.ptp(u.values, axis=(0, 1))[:, None]
    for face in map(list, combinations(range(vertices), vertices - 1)):
        on_level = close[:, face].all(axis=1) & (u.labels == INACTIVE)[..., None]
        pieces, _, kinds = np.nonzero(on_level)
        found.append(u.x[pieces][:, face])
        sets.append(np.array(BORDERS)[kinds])
    # The zero set comes last, to cover a bound of zero.
    order = np.argsort(np.concatenate(sets), kind="stable")
    return np.concatenate(found)[order], np.concatenate(sets)[order]


def arrows(u: LinearPieces, across: int) -> tuple[Array, Array]:
    """Evenly spread points, about `across` along the picture, and the values there."""
    x, values = _halved(u, 5 * across, -1.0)
    centres, extent = x.mean(axis=1), np.ptp(u.x, axis=(0, 1))
    cells = np.maximum(np.rint(across * extent / extent.max()), 1)
    place = (centres - u.x.min(axis=(0, 1))) / np.maximum(extent, 1e-6 * extent.max()) * cells
    place *= 1 - 1e-9
    nearest = np.argsort(np.square(place % 1 - 0.5).sum(axis=1), kind="stable")
    first = nearest[np.unique(place[nearest].astype(int), axis=0, return_index=True)[1]]
    return centres[first], values[first]


def creases(triangles: Array) -> Array:
    """The edges at which a surface bends by more than 30 degrees."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    normals = (normals / np.linalg.norm(normals, axis=1, keepdims=True)).repeat(3, axis=0)
    edges = triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2, 3)
    middles = (edges.mean(axis=1) - edges.min(axis=(0, 1))) / np.ptp(edges, axis=(0, 1)).max()
    _, first, same = np.unique(middles.round(7), axis=0, return_index=True, return_inverse=True)
    bend = np.abs((normals * normals[first[same.ravel()]]).sum(axis=1))
    return edges[bend < np.cos(np.pi / 6)]
