"""Split simplices exactly along the zero sets of linear functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..arrays import Array, Indices
from .compiler import kernel

#: Pairs (i, j), each of which stands for the difference of the functions i and j.
Levels: TypeAlias = Sequence[tuple[int, int]]


@dataclass(frozen=True)
class Simplices:
    """The `m` pieces of some simplices. No level changes sign inside a piece.

    Attributes:
        parent: The simplex that each piece came from, in rising order.
        share: Each piece's part of its parent's volume.
        values: The functions at the pieces' vertices, of shape `(m, vertices, functions)`.
    """

    parent: Indices
    share: Array
    values: Array


def split(values: Array, levels: Levels) -> Simplices:
    """Return the pieces into which the zero sets of the levels cut `n` simplices.

    `values` gives linear functions at the vertices, with shape `(n, vertices, functions)`. Those
    that no level names are interpolated to the pieces all the same.
    """
    values = np.ascontiguousarray(values)
    pairs = np.array(levels, dtype=np.int64)
    n, vertices, functions = values.shape
    capacity = 2 * vertices * n  # A guess, which grows until the pieces fit.
    while True:
        parent = np.empty(capacity, np.int64)
        share = np.empty(capacity)
        piece_values = np.empty((capacity, vertices, functions))
        count = _split(values, pairs, parent, share, piece_values)
        if count >= 0:
            return Simplices(parent[:count], share[:count], piece_values[:count])
        capacity *= 4


@kernel
def _split(cells: Array, levels: Indices, parent: Indices, share: Array, values: Array) -> int:
    """Fill the three arrays of `Simplices`, and return the number of pieces or -1 if they overflow.

    `cells` and `levels` are the arguments of `split`.
    """
    count = 0
    for cell in range(len(cells)):
        if count == len(share):
            return -1
        for vertex in range(cells.shape[1]):
            for k in range(cells.shape[2]):
                values[count, vertex, k] = cells[cell, vertex, k]
        pieces = split_first(levels, share[count:], values[count:], cells.shape[1], cells.shape[2])
        if pieces < 0:
            return -1
        for piece in range(count, count + pieces):
            parent[piece] = cell
        count += pieces
    return count


@kernel
def split_first(levels: Indices, share: Array, values: Array, vertices: int, functions: int) -> int:
    """Split the simplex `values[0]` in place. Return the number of pieces, or -1 if they overflow.

    Each edge (i, j) at whose ends a level has strictly opposite signs is split at its root. That
    root replaces vertex j in the piece itself, and vertex i in a new copy of it. The level is zero
    at the new vertex, so that makes no new such edge, and one pass for each level is enough.
    """
    share[0] = 1.0
    count = 1
    for level in range(len(levels)):
        f, g = levels[level, 0], levels[level, 1]
        for i in range(vertices):
            for j in range(i):
                for piece in range(count):
                    at_i = values[piece, i, f] - values[piece, i, g]
                    at_j = values[piece, j, f] - values[piece, j, g]
                    if not (at_i < 0 < at_j or at_j < 0 < at_i):
                        continue
                    if count == len(share):
                        return -1
                    # The root's distances from both ends, as fractions of the edge. Both are
                    # quotients, since 1 - from_i would lose a sliver.
                    from_i, from_j = at_i / (at_i - at_j), at_j / (at_j - at_i)
                    for k in range(functions):
                        for vertex in range(vertices):
                            values[count, vertex, k] = values[piece, vertex, k]
                        a, b = values[piece, i, k], values[piece, j, k]
                        at_root = a if a == b else from_j * a + from_i * b
                        values[piece, j, k] = values[count, i, k] = at_root
                    # Exact on the cut, so that the strip up to the next level keeps its width
                    # even when the function is 1e12 at the vertices.
                    values[piece, j, f] = values[count, i, f] = values[piece, j, g]
                    share[count] = share[piece] * from_j
                    share[piece] *= from_i
                    count += 1
    return count
