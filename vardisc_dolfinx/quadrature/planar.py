"""Split simplices exactly along the zero sets of linear functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..arrays import Array, Indices

Levels = Sequence[tuple[int, int]]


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


def split(values: Array, levels: Levels) -> Simplices:
    """Cut simplices, given linear fields by vertex values of shape `(n, vertices, fields)`.

    An edge whose ends have strictly opposite signs is split at its root. The new vertex has
    the value zero, so it makes no new such edge, and one pass over the edges is enough.
    """
    n, vertices, _ = values.shape
    values = values.copy()
    parent, share = np.arange(n), np.ones(n)
    signs = np.zeros((n, len(levels)), dtype=np.int8)
    for k, (f, g) in enumerate(levels):
        for i, j in combinations(range(vertices), 2):
            at_i, at_j = values[:, i, f] - values[:, i, g], values[:, j, f] - values[:, j, g]
            hit = np.flatnonzero(np.sign(at_i) * np.sign(at_j) < 0)
            if not hit.size:
                continue
            # Both fractions are quotients: 1 - t would lose a sliver.
            rise = at_j[hit] - at_i[hit]
            from_i, from_j = -at_i[hit] / rise, at_j[hit] / rise
            twin = values[hit]
            root = from_j[:, None] * twin[:, i] + from_i[:, None] * twin[:, j]
            # Exact on the cut, so that the strip up to the next level keeps its width even
            # when the field is 1e12 at the vertices.
            root[:, f] = root[:, g]
            values[hit, j] = twin[:, i] = root
            twin_share = share[hit] * from_j
            share[hit] *= from_i
            values = np.concatenate([values, twin])
            share = np.concatenate([share, twin_share])
            parent = np.concatenate([parent, parent[hit]])
            signs = np.concatenate([signs, signs[hit]])
        signs[:, k] = np.sign((values[:, :, f] - values[:, :, g]).sum(axis=1))
    return Simplices(parent, share, values, signs.T)
