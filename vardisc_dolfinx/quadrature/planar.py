"""Split simplices exactly along the zero sets of linear functions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Indices
from .compiler import kernel

Levels = Sequence[tuple[int, int]]


@dataclass(frozen=True)
class Simplices:
    """The `m` pieces of some simplices. No level changes sign inside a piece.

    Attributes:
        parent: The simplex that each piece came from, in rising order.
        share: Each piece's part of its parent's volume.
        values: The fields at the pieces' vertices, of shape `(m, vertices, fields)`.
    """

    parent: Indices
    share: Array
    values: Array


def split(values: Array, levels: Levels) -> Simplices:
    """Cut simplices, given linear fields by vertex values of shape `(n, vertices, fields)`."""
    values, pairs = np.ascontiguousarray(values), np.array(levels, dtype=np.int64)
    room = 2 * values.shape[1] * len(values)
    while True:
        found = np.empty(room, np.int64), np.empty(room), np.empty((room, *values.shape[1:]))
        if (count := _split(values, pairs, *found)) >= 0:
            return Simplices(*(array[:count] for array in found))
        room *= 4


@kernel
def _split(cells: Array, levels: Indices, parent: Indices, share: Array, values: Array) -> int:
    """The number of pieces, or -1 if there is no room for them.

    Each edge whose ends have strictly opposite signs is split at its root. The new vertex has the
    value zero, so it makes no new such edge, and one pass for each level is enough.
    """
    count, vertices, fields = 0, cells.shape[1], cells.shape[2]
    for cell in range(len(cells)):
        if count == len(share):
            return -1
        first, parent[count], share[count] = count, cell, 1.0
        for vertex in range(vertices):
            for k in range(fields):
                values[count, vertex, k] = cells[cell, vertex, k]
        count += 1
        for level in range(len(levels)):
            f, g = levels[level, 0], levels[level, 1]
            for i in range(vertices):
                for j in range(i):
                    for piece in range(first, count):
                        at_i = values[piece, i, f] - values[piece, i, g]
                        at_j = values[piece, j, f] - values[piece, j, g]
                        if not (at_i < 0 < at_j or at_j < 0 < at_i):
                            continue
                        if count == len(share):
                            return -1
                        # Both fractions are quotients: 1 - t would lose a sliver.
                        from_i, from_j = at_i / (at_i - at_j), at_j / (at_j - at_i)
                        for k in range(fields):
                            for vertex in range(vertices):
                                values[count, vertex, k] = values[piece, vertex, k]
                            a, b = values[piece, i, k], values[piece, j, k]
                            root = a if a == b else from_j * a + from_i * b
                            values[piece, j, k] = values[count, i, k] = root
                        # Exact on the cut, so that the strip up to the next level keeps its width
                        # even when the field is 1e12 at the vertices.
                        values[piece, j, f] = values[count, i, f] = values[piece, j, g]
                        parent[count], share[count] = cell, share[piece] * from_j
                        share[piece] *= from_i
                        count += 1
    return count
