"""Divide a reference cell into equal simplices."""

from functools import cache
from itertools import permutations, product

import numpy as np

from ..arrays import Array

# A coordinate may be negative by this much, from rounding, and still lie in the simplex.
_TOLERANCE = 1e-14


@cache
def subdivision(tdim: int, simplex: bool, n: int) -> Array:
    """Return simplices that fill the reference simplex or box, with `n` of them along an edge.

    The result holds the coordinates of their vertices, with shape `(simplices, tdim + 1, tdim)`.
    Each small cube has one simplex for each order of the axes (Kuhn). Those with
    x_0 ≥ x_1 ≥ ... fill a simplex, which differences of coordinates map to the reference one.
    """
    if not tdim:
        return np.zeros((1, 1, 0))
    steps = np.vstack([np.zeros(tdim), np.eye(tdim)])
    walks = [steps[[0, *order]].cumsum(axis=0) for order in permutations(range(1, tdim + 1))]
    corners = np.array(list(product(range(n), repeat=tdim)))
    simplices = (corners[:, None, None] + np.array(walks)).reshape(-1, tdim + 1, tdim) / n
    if not simplex:
        return simplices
    simplices[..., :-1] = simplices[..., :-1] - simplices[..., 1:]
    return simplices[(simplices >= -_TOLERANCE).all(axis=(1, 2))]
