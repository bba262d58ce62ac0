"""Quadrature along curved level sets, by reducing the dimension (after Saye, SISC 37, 2015).

Where each level is monotone along the lines of one direction, it has at most one root on a line.
The integral over a line is then a smooth function on the base, except where a root leaves
through a face. That is the same problem in one dimension less. Other cells are halved.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .bernstein import Bernstein
from .halving import Parts, monotone_parts
from .lines import fill_rule, line_work


@dataclass(frozen=True)
class Effort:
    """How accurate a rule is to be. Its error falls like ((1 - ratio) / (1 + ratio))^(2 count).

    Attributes:
        count: The number of Gauss points in each direction of the base.
        ratio: The least ratio of a level's slopes in a cell. It keeps the branch points of the
            roots away from the base.
        depth: How often a cell may be halved.
    """

    count: int
    ratio: float
    depth: int


class Rule(NamedTuple):
    """`m` quadrature points, in groups of equal size inside which no level changes sign.

    Attributes:
        parent: The cell of each group, in rising order.
        points: Reference coordinates, in three rows of which the first `m` entries count.
        weights: Of shape `(m,)`. Those of one cell sum to 1.
    """

    parent: Indices
    points: Array
    weights: Array

    @property
    def group_size(self) -> int:
        """The number of points in a group."""
        return len(self.weights) // len(self.parent)


@cache
def _gauss_legendre(count: int) -> tuple[Array, Array]:
    """Return the points and weights of the Gauss rule with `count` points on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def curved_rule(
    basis: Bernstein, levels: Array, rounding: Array, effort: Effort, count: int
) -> Rule:
    """Return a rule on `n` cells that follows the zero sets of the levels.

    Args:
        basis: The basis of the levels.
        levels: Their coefficients, of shape `(n, levels, size)`.
        rounding: The size of their rounding errors, of shape `(n, levels)`.
        effort: The accuracy.
        count: The number of Gauss points between two roots on a line.
    """
    return _rule(basis, levels, rounding, np.full(len(levels), effort.depth), effort, count)


def _rule(
    basis: Bernstein, levels: Array, rounding: Array, depths: Indices, effort: Effort, count: int
) -> Rule:
    """Return the `curved_rule` of cells that may each be halved as often as `depths` says."""
    parts = monotone_parts(basis, levels, rounding, depths, effort.ratio)
    base_rule = _base_rule(basis.base, parts, effort)
    # Each point of the base gives a line, and each level has at most one root on it.
    most_segments = base_rule.group_size * int((1 + parts.cutting)[base_rule.parent].sum())
    parent = np.empty(most_segments, np.int64)
    points = np.empty((3, most_segments * count))
    weights = np.empty(most_segments * count)
    base_basis = basis.base.products
    segments = fill_rule(
        parts, basis.lines, base_basis, *base_rule, *_gauss_legendre(count),
        parent, points, weights, line_work(parts, basis.lines, base_basis),
    )  # fmt: skip
    return Rule(parent[:segments], points, weights[: segments * count])


def _base_rule(base: Bernstein, parts: Parts, effort: Effort) -> Rule:
    """Return a rule on the base of each part, cut along the levels on both faces."""
    n = len(parts.parent)
    if not base.tdim:  # The base of an interval is a point, which ends the recursion.
        return Rule(np.arange(n), np.zeros((3, n)), np.ones(n))
    return _rule(base, parts.faces, parts.face_rounding, parts.depth, effort, effort.count)
