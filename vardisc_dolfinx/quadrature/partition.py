"""Sort cells into whole and cut ones, and give the cut ones a quadrature rule."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Indices, Mask
from .element import Element, gauss_rule, select
from .planar import Levels, Needed, split


@dataclass(frozen=True)
class Pieces:
    """Quadrature rules of `P` points on `m` pieces, inside which no level changes sign.

    Attributes:
        parent: The cell that each piece lies in.
        points: Reference coordinates, of shape `(P, m, tdim)`.
        weights: Of shape `(P, m)`. Those of one cell sum to 1.
        values: Each field at the points, of shape `(P, m)`.
        signs: Of shape `(levels, m)`: -1, +1, or 0 where the level vanishes on the whole piece.
    """

    parent: Indices
    points: Array
    weights: Array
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
) -> Partition:
    """Divide cells along `levels`, with rules that integrate polynomials of `degree`.

    A level may stay uncut, with any sign, where it is not `needed`.
    """
    n = max(field.shape[1] for field in fields)
    signs = np.empty((len(levels), n), dtype=np.int8)
    whole = np.ones(n, dtype=bool)
    for k, (f, g) in enumerate(levels):
        above = (fields[f] > fields[g]).any(axis=0)
        below = (fields[f] < fields[g]).any(axis=0)
        signs[k] = above.view(np.int8) - below.view(np.int8)
        whole &= ~(above & below & (True if needed is None else needed(k, signs[:k])))
    cut = np.flatnonzero(~whole)
    on_cut = [select(field, cut) for field in fields]
    pieces = _planar_pieces(element, on_cut, len(cut), levels, degree, needed)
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
    return Pieces(
        simplices.parent,
        at_points[len(fields) :].transpose(1, 2, 0),
        weights[:, None] * simplices.share,
        list(at_points[: len(fields)]),
        simplices.signs,
    )
