"""Sort cells into whole and cut ones, and give the cut ones a quadrature rule."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Indices, Mask
from .element import Element, gauss_rule, select
from .planar import Levels, split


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


def partition(element: Element, fields: Sequence[Array], levels: Levels, degree: int) -> Partition:
    """Divide cells along `levels`, with rules that integrate polynomials of `degree`."""
    n = max(field.shape[1] for field in fields)
    signs = np.empty((len(levels), n), dtype=np.int8)
    whole = np.ones(n, dtype=bool)
    for k, (f, g) in enumerate(levels):
        above = (fields[f] > fields[g]).any(axis=0)
        below = (fields[f] < fields[g]).any(axis=0)
        signs[k] = above.view(np.int8) - below.view(np.int8)
        whole &= ~(above & below)
    cut = np.flatnonzero(~whole)
    return Partition(whole, signs, _planar_pieces(element, fields, levels, degree, cut))


def _planar_pieces(
    element: Element, fields: Sequence[Array], levels: Levels, degree: int, cut: Indices
) -> Pieces:
    # The reference coordinates ride along as further linear fields.
    corners = np.empty((len(cut), element.size, len(fields) + element.tdim))
    for k, field in enumerate(fields):
        corners[:, :, k] = select(field, cut).T
    corners[:, :, len(fields) :] = element.nodes
    simplices = split(corners, levels)
    points, weights = gauss_rule(element.cell, degree)
    at_points = element.tabulate(points) @ simplices.values.transpose(2, 1, 0)
    return Pieces(
        cut[simplices.parent],
        at_points[len(fields) :].transpose(1, 2, 0),
        weights[:, None] * simplices.share,
        list(at_points[: len(fields)]),
        simplices.signs,
    )
