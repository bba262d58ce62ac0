"""The polynomial on each cell that stands for a clipped function, and still obeys its bounds.

The L² projection has the function's integral, but overshoots beside a kink. As in the limiter of
Zhang and Shu, it is moved towards a bounded polynomial with the same integral, just far enough.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from ..arrays import EPS, Array
from .clipped import Clipped
from .element import Element, select

# A polynomial lies between its least and its largest Bernstein coefficient. After so many halvings
# of the cell, by its dimension, these are close to its true extremes.
_HALVINGS = 0, 5, 3, 2
# The projection may pass a bound by this share of its size.
_ROUNDING = 32 * EPS


def limited(u: Clipped) -> Array:
    """Return the nodal array of those polynomials. Where u is a polynomial, they equal it."""
    element, cut = u.element, np.flatnonzero(~u.whole)
    moments = replace(u, density=u.volume).integrals().moments
    projection = u.volume.solve(element, moments[..., None])[..., 0]
    if u.law.excess:  # A multiplier has no bounds.
        return projection
    result = u.at(np.arange(len(u.whole)), element.nodes[:, None]).copy()
    f = projection[:, cut]
    lower, upper = (np.broadcast_to(select(bound, cut), f.shape) for bound in u.arguments[1:])
    weights = u.volume.moments(element, np.ones((1, 1)))[:, cut]
    safe = _between(lower, upper, f, weights)

    share, rounding = np.zeros(len(cut)), _ROUNDING * abs(f).max(axis=0)
    for matrix in _to_coefficients(element):
        for sign, bound in ((1, lower), (-1, upper)):
            room, safe_room = (sign * matrix @ (each - bound) for each in (f, safe))
            gain = np.maximum(safe_room, 0.0) - room
            needed = np.divide(-room, gain, out=np.zeros(f.shape), where=room < -rounding)
            share = np.maximum(share, needed.max(axis=0))
    result[:, cut] = np.minimum(np.maximum(f + share * (safe - f), lower), upper)
    return result


def _between(lower: Array, upper: Array, f: Array, weights: Array) -> Array:
    """Return the convex combination of both bounds that has the integral of f on each cell.

    It is measured from the nearer bound, since the other may be huge.
    """
    width = upper - lower
    above, below, whole = ((weights * each).sum(axis=0) for each in (f - lower, upper - f, width))
    unit = np.divide(width, whole, out=np.zeros(f.shape), where=whole > 0)
    return np.where(above < below, lower + above * unit, upper - below * unit)


@cache
def _to_coefficients(element: Element) -> Array:
    """Return for each small part of the cell the matrix from nodal values to its coefficients."""
    if element.linear:
        return np.eye(element.size)[None]
    matrices, (_, children) = element.to_bernstein[None], element.bernstein.children
    for _ in range(_HALVINGS[element.tdim]):
        matrices = (children[:, None] @ matrices).reshape(-1, element.size, element.size)
    return matrices
