"""Split simplices exactly along the zero sets of linear functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..arrays import Array, Indices, Mask

Levels = Sequence[tuple[int, int]]
# Given a level's number and the signs of those before it: where is it worth a cut?
Needed = Callable[[int, Indices], Mask]


@dataclass(frozen=True)
class Simplices:
    """The `m` pieces of some simplices. No level changes sign inside a piece.

    Attributes:
        parent: The simplex that each piece came from.
        share: Each piece's part of its parent's volume.
        values: The fields at the pieces' vertices, of shape `(m, vertices, fields)`.
        signs: Of shape `(levels, m)`: -1, +1, or 0 where the level vanishes on the whole piece.
    """

    parent: Indices
    share: Array
    values: Array
    signs: Indices


def split(values: Array, levels: Levels, needed: Needed | None = None) -> Simplices:
    """Cut simplices, given linear fields by vertex values of shape `(n, vertices, fields)`.

    Where a level is not `needed`, its sign is that of its mean.
    """
    n = len(values)
    pieces = Simplices(np.arange(n), np.ones(n), values, np.zeros((0, n), dtype=np.int8))
    for k, (f, g) in enumerate(levels):
        pieces = _split_level(pieces, f, g, True if needed is None else needed(k, pieces.signs))
    return pieces


def _split_level(pieces: Simplices, f: int, g: int, needed: Mask | bool) -> Simplices:
    """Split each edge whose ends have strictly opposite signs at its root.

    The new vertex has the value zero, so it makes no new such edge, and one pass is enough.
    """
    m, vertices, _ = pieces.values.shape
    level = np.ascontiguousarray((pieces.values[:, :, f] - pieces.values[:, :, g]).T)
    live = np.flatnonzero((level > 0).any(axis=0) & (level < 0).any(axis=0) & needed)
    # A cut gives at most 2, 3 or 6 pieces.
    room = m + len(live) * (0, 1, 2, 5)[vertices - 1]
    values, gap = np.empty((room, *pieces.values.shape[1:])), np.empty((vertices, room))
    share, origin = np.empty(room), np.arange(room)
    values[:m], gap[:, :m], share[:m] = pieces.values, level, pieces.share
    for i, j in combinations(range(vertices), 2):
        hit = live[np.sign(gap[i, live]) * np.sign(gap[j, live]) < 0]
        new = slice(m, m + len(hit))
        # Both fractions are quotients: 1 - t would lose a sliver.
        at_i, at_j = gap[i, hit], gap[j, hit]
        from_i, from_j = at_i / (at_i - at_j), at_j / (at_j - at_i)
        twin = values[new]
        twin[:] = values.take(hit, axis=0)
        root = from_j[:, None] * twin[:, i] + from_i[:, None] * twin[:, j]
        # Exact on the cut, so that the strip up to the next level keeps its width even when the
        # field is 1e12 at the vertices.
        root[:, f] = root[:, g]
        values[hit, j] = twin[:, i] = root
        gap[:, new] = gap.take(hit, axis=1)
        gap[j, hit] = gap[i, new] = 0.0
        share[new], origin[new] = share[hit] * from_j, origin[hit]
        share[hit] *= from_i
        live, m = np.r_[live, new], new.stop
    sign = np.sign(gap[:, :m].sum(axis=0)).astype(np.int8)
    signs = np.vstack([pieces.signs.take(origin[:m], axis=1), sign])
    return Simplices(pieces.parent[origin[:m]], share[:m], values[:m], signs)
