"""Quadrature rules on cut cells, in batches of bounded size."""

from collections.abc import Iterator, Sequence
from enum import Enum

import numpy as np

from ..arrays import EPS, Array, Indices
from .curved import Effort, Rule, curved_rule
from .element import Element, gauss_rule, select
from .planar import Levels, split

# The number of points that a batch aims at. Fewer would let Python's overhead show.
_POINTS = 150_000
# By dimension: how often a cell is halved at most, which limits the work at a singular point.
_DEPTH = (0, 30, 14, 6)


class Accuracy(Enum):
    """What a curved rule is for. Planar ones are exact.

    `FINE` gives the loads of the answer. `MEDIUM` gives about four digits, for the derivative and
    the error bound near the answer. `ROUGH` gives two or three, for the early steps.
    """

    FINE, MEDIUM, ROUGH = range(3)

    @property
    def cheaper(self) -> "Accuracy":
        """That of the derivative and the bound, for loads of this accuracy."""
        return Accuracy.MEDIUM if self is Accuracy.FINE else Accuracy.ROUGH


def _effort(element: Element, degree: int, accuracy: Accuracy) -> Effort:
    tdim, depth = element.tdim, _DEPTH[element.tdim]
    if accuracy is Accuracy.ROUGH:
        return Effort(max(3, degree // 2 + 1), 0.01, 1 if tdim == 3 else 3)
    if accuracy is Accuracy.MEDIUM:
        return (
            Effort(max(3, degree // 2 + 1), 0.05, 3)
            if tdim == 3
            else Effort(degree // 2 + 3, 0.3, depth)
        )
    # Along a planar cut, the degrees of a box's directions add up. A curved one needs more still.
    on_base = (degree if element.simplex else degree * tdim) + tdim
    return (
        Effort(on_base // 2 + 4, 0.6, depth) if tdim < 3 else Effort(on_base // 2 + 2, 0.35, depth)
    )


def cut_rules(
    element: Element,
    fields: Sequence[Array],
    levels: Levels,
    cells: Indices,
    degree: int,
    accuracy: Accuracy = Accuracy.FINE,
) -> Iterator[tuple[Indices, Rule]]:
    """Batches of `cells` with their rules, for functions of `degree` between the `levels`."""
    start, size = 0, 2048 if element.linear else 256 if element.tdim < 3 else 16
    while start < len(cells):
        batch = cells[start : start + size]
        nodal = np.empty((len(fields), element.size, len(batch)))
        for target, field in zip(nodal, fields, strict=True):
            target[:] = select(field, batch)
        if element.linear:
            rule = _planar_rule(element, nodal, levels, degree)
        else:
            rule = _curved_rule(element, nodal, levels, degree, accuracy)
        yield batch, rule
        start += size
        size = int(np.clip(size * _POINTS // len(rule.weights), 1, 4 * size))


def _planar_rule(element: Element, nodal: Array, levels: Levels, degree: int) -> Rule:
    # The reference coordinates ride along as further linear fields.
    corners = np.zeros((nodal.shape[2], element.size, len(nodal) + 3))
    corners[:, :, : len(nodal)] = nodal.T
    corners[:, :, len(nodal) : len(nodal) + element.tdim] = element.nodes
    pieces, (points, weights) = split(corners, levels), gauss_rule(element.cell, degree)
    x = np.ascontiguousarray(pieces.values[:, :, -3:].transpose(2, 0, 1)).reshape(-1, element.size)
    x = (x @ element.tabulate(points).T).reshape(3, -1)
    return Rule(pieces.parent, x, np.outer(pieces.share, weights).ravel())


def _curved_rule(
    element: Element, nodal: Array, levels: Levels, degree: int, accuracy: Accuracy
) -> Rule:
    (basis, conversion), (f, g) = element.bernstein, np.transpose(levels)
    coefficients = np.ascontiguousarray((nodal[f] - nodal[g]).transpose(2, 0, 1)) @ conversion.T
    sizes = np.abs(nodal).max(axis=1)
    floor = np.ascontiguousarray(32 * EPS * (sizes[f] + sizes[g]).T)
    effort = _effort(element, degree, accuracy)
    return curved_rule(basis, coefficients, floor, effort, degree // 2 + 1)
