"""Sort cells into whole and cut ones, and give the cut ones a quadrature rule."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import EPS, Array, Indices, Mask
from .curved import DEPTH, Effort, segments, sides
from .element import Element, combine, gauss_rule, select
from .planar import Levels, Needed, split


@dataclass(frozen=True)
class Pieces:
    """Quadrature rules of `P` points on `m` pieces, inside which no level changes sign.

    Attributes:
        parent: The cell that each piece lies in.
        points: Reference coordinates, of shape `(P, m, tdim)`.
        weights: Of shape `(P, m)`. Those of one cell sum to 1.
        basis: The element's basis at the points, of shape `(P, m, nodes)`.
        values: Each field at the points, of shape `(P, m)`.
        signs: Of shape `(levels, m)`: -1, +1, or 0 where the level vanishes on the whole piece.
    """

    parent: Indices
    points: Array
    weights: Array
    basis: Array
    values: list[Array]
    signs: Indices


@dataclass(frozen=True)
class Partition:
    """Cells, divided along some levels.

    Attributes:
        whole: Which cells no level cuts.
        signs: The levels' signs on those cells, of shape `(levels, n)`.
        pieces: The pieces of all the other cells.
    """

    whole: Mask
    signs: Indices
    pieces: Pieces


def partition(
    element: Element,
    fields: Sequence[Array],
    levels: Levels,
    degree: int,
    needed: Needed | None = None,
    rough: bool = False,
) -> Partition:
    """Divide cells along `levels`, with rules that integrate polynomials of `degree`.

    A level may stay uncut, with any sign, where it is not `needed`. Curved cuts in 3D are
    costly; `rough` ones give about four digits, which is enough for the norm of an error.
    """
    n = max(field.shape[1] for field in fields)
    signs = np.empty((len(levels), n), dtype=np.int8)
    whole = np.ones(n, dtype=bool)
    for k, (f, g) in enumerate(levels):
        if element.linear:
            above, below = (fields[f] > fields[g]).any(axis=0), (fields[f] < fields[g]).any(axis=0)
        else:
            above, below = sides(*_bernstein_level(element, fields[f], fields[g], n), axis=0)
        signs[k] = above.view(np.int8) - below.view(np.int8)
        whole &= ~(above & below & (True if needed is None else needed(k, signs[:k])))
    cut = np.flatnonzero(~whole)
    on_cut = [select(field, cut) for field in fields]
    if element.linear:
        pieces = _planar_pieces(element, on_cut, len(cut), levels, degree, needed)
    else:
        pieces = _curved_pieces(
            element, on_cut, len(cut), levels, degree, rough and element.tdim == 3
        )
    return Partition(whole, signs, replace(pieces, parent=cut[pieces.parent]))


def _planar_pieces(
    element: Element,
    fields: Sequence[Array],
    n: int,
    levels: Levels,
    degree: int,
    needed: Needed | None,
) -> Pieces:
    # The reference coordinates ride along as further linear fields.
    corners = np.empty((n, element.size, len(fields) + element.tdim))
    for k, field in enumerate(fields):
        corners[:, :, k] = field.T
    corners[:, :, len(fields) :] = element.nodes
    simplices = split(corners, levels, needed)
    points, weights = gauss_rule(element.cell, degree)
    at_points = element.tabulate(points) @ np.ascontiguousarray(simplices.values.T)
    points = at_points[len(fields) :].transpose(1, 2, 0)
    return Pieces(
        simplices.parent,
        points,
        weights[:, None] * simplices.share,
        element.tabulate(points),
        list(at_points[: len(fields)]),
        simplices.signs,
    )


def _bernstein_level(element: Element, f: Array, g: Array, n: int) -> tuple[Array, Array]:
    """The coefficients of f - g on `n` cells, and the size of their rounding errors."""
    level = np.broadcast_to(f - g, (element.size, n))
    floor = 32 * EPS * (np.abs(f).max(axis=0) + np.abs(g).max(axis=0))
    return element.bernstein[1] @ level, np.broadcast_to(floor, n)


def _curved_pieces(
    element: Element, fields: Sequence[Array], n: int, levels: Levels, degree: int, rough: bool
) -> Pieces:
    pairs = [_bernstein_level(element, fields[f], fields[g], n) for f, g in levels]
    coefficients, floor = (np.array(arrays) for arrays in zip(*pairs, strict=True))
    # Along a planar cut, the degrees of a box's directions add up. A curved one needs more still.
    on_base = (degree if element.simplex else degree * element.tdim) + element.tdim
    effort = Effort(on_base // 2 + 4, 0.6) if element.tdim < 3 else Effort(on_base // 2 + 2, 0.35)
    effort, depth = (Effort(degree // 2 + 1, 0.1), 1) if rough else (effort, DEPTH[element.tdim])
    basis_of_levels, depths = element.bernstein[0], np.full(n, depth)
    found = segments(basis_of_levels, coefficients.transpose(2, 0, 1), floor.T, effort, depths)
    points, weights = found.rule(degree // 2 + 1)
    basis = element.tabulate(points)
    own = (select(field, found.parent) for field in fields)
    values = [np.broadcast_to(f if len(f) == 1 else combine(basis, f), weights.shape) for f in own]
    return Pieces(found.parent, points, weights, basis, values, found.signs.T)
