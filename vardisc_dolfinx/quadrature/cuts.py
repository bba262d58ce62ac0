"""Quadrature rules on cut cells, in batches of bounded size."""

from collections.abc import Iterator, Sequence
from enum import Enum

import numpy as np

from ..arrays import EPS, Array, Indices
from .curved import Effort, Rule, curved_rule
from .element import Element, gauss_rule, select
from .planar import Levels, split

# The number of points that a batch aims at. Fewer would let Python's overhead show.
_BATCH_POINTS = 150_000
# A batch has at most this many times the cells of the one before.
_BATCH_GROWTH = 4
# By dimension: how often a cell is halved at most, which limits the work at a singular point.
_MAX_DEPTH = (0, 30, 14, 6)
# The rounding error of a level's coefficients, relative to the two functions that it compares.
_ROUNDING = 32 * EPS


class Accuracy(Enum):
    """What a curved rule is for. Planar ones are exact.

    `FINE` gives the loads of the answer. `MEDIUM` gives about four digits, for the derivative and
    the error bound near the answer. `ROUGH` gives two or three, for the early steps.
    """

    FINE, MEDIUM, ROUGH = range(3)

    @property
    def cheaper(self) -> "Accuracy":
        """The accuracy that the derivative and the error bound need, if the loads have this one."""
        return Accuracy.MEDIUM if self is Accuracy.FINE else Accuracy.ROUGH


def _effort(element: Element, degree: int, accuracy: Accuracy) -> Effort:
    """Return the parameters of a curved rule of this accuracy, for integrands of `degree`."""
    tdim = element.tdim
    max_depth = _MAX_DEPTH[tdim]
    if accuracy is Accuracy.ROUGH:
        return Effort(count=max(3, degree // 2 + 1), ratio=0.01, depth=1 if tdim == 3 else 3)
    if accuracy is Accuracy.MEDIUM:
        if tdim == 3:  # The levels on a box have thrice the degree, and so bend more.
            ratio = 0.05 if element.simplex else 0.2
            return Effort(count=max(3, degree // 2 + 1), ratio=ratio, depth=3)
        return Effort(count=degree // 2 + 3, ratio=0.3, depth=3 if tdim == 2 else max_depth)
    # Along a planar cut, the degrees of a box's directions add up. A curved one needs more still.
    base_degree = (degree if element.simplex else degree * tdim) + tdim
    if tdim == 3:
        return Effort(count=base_degree // 2 + 2, ratio=0.35, depth=max_depth)
    return Effort(count=base_degree // 2 + 4, ratio=0.6, depth=max_depth)


def cut_rules(
    element: Element,
    functions: Sequence[Array],
    levels: Levels,
    cells: Indices,
    degree: int,
    accuracy: Accuracy = Accuracy.FINE,
) -> Iterator[tuple[Indices, Rule]]:
    """Yield consecutive batches of `cells`, each with a rule whose parents count within the batch.

    Args:
        element: The element of the functions.
        functions: Their nodal arrays.
        levels: The pairs of functions along whose equality the cells are cut.
        cells: The cells that need a rule.
        degree: The degree that the integrand has between the cuts.
        accuracy: The accuracy, if the cuts are curved.
    """
    start = 0
    size = _first_batch_size(element)
    while start < len(cells):
        batch = cells[start : start + size]
        nodal = np.empty((len(functions), element.size, len(batch)))
        for target, function in zip(nodal, functions, strict=True):
            target[:] = select(function, batch)
        if element.linear:
            rule = _planar_rule(element, nodal, levels, degree)
        else:
            rule = _curved_rule(element, nodal, levels, degree, accuracy)
        yield batch, rule
        start += size
        size = int(np.clip(size * _BATCH_POINTS // len(rule.weights), 1, _BATCH_GROWTH * size))


def _first_batch_size(element: Element) -> int:
    """Return a cautious number of cells. Later batches go by the points that the last one had."""
    if element.linear:
        return 2048
    return 256 if element.tdim < 3 else 16


def _planar_rule(element: Element, nodal: Array, levels: Levels, degree: int) -> Rule:
    """Return a Gauss rule on each piece of split simplices. `nodal` is `(functions, nodes, n)`."""
    count, _, n = nodal.shape
    # The three reference coordinates ride along as further linear functions.
    at_vertices = np.zeros((n, element.size, count + 3))
    at_vertices[:, :, :count] = nodal.T
    at_vertices[:, :, count : count + element.tdim] = element.nodes
    pieces = split(at_vertices, levels)
    points, weights = gauss_rule(element.cell, degree)
    # The coordinates of the pieces' vertices, and from these those of their Gauss points.
    x = np.ascontiguousarray(pieces.values[:, :, -3:].transpose(2, 0, 1)).reshape(-1, element.size)
    x = (x @ element.tabulate(points).T).reshape(3, -1)
    return Rule(pieces.parent, x, np.outer(pieces.share, weights).ravel())


def _curved_rule(
    element: Element, nodal: Array, levels: Levels, degree: int, accuracy: Accuracy
) -> Rule:
    """Return a rule along curved levels. `nodal` has the shape `(functions, nodes, n)`."""
    first, second = np.transpose(levels)
    coefficients = (
        np.ascontiguousarray((nodal[first] - nodal[second]).transpose(2, 0, 1))
        @ element.to_bernstein.T
    )
    sizes = np.abs(nodal).max(axis=1)
    rounding = np.ascontiguousarray(_ROUNDING * (sizes[first] + sizes[second]).T)
    effort = _effort(element, degree, accuracy)
    return curved_rule(element.bernstein, coefficients, rounding, effort, count=degree // 2 + 1)
