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
from .halving import Parts, halved
from .lines import Work, sweep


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
        points: Reference coordinates, in three rows of `m` entries or more.
        weights: Of shape `(m,)`. Those of one cell sum to 1.
    """

    parent: Indices
    points: Array
    weights: Array


@cache
def _gauss(count: int) -> tuple[Array, Array]:
    t, w = np.polynomial.legendre.leggauss(count)
    return (t + 1) / 2, w / 2


def curved_rule(basis: Bernstein, levels: Array, floor: Array, effort: Effort, count: int) -> Rule:
    """A rule with `count` Gauss points between the roots on each line.

    Args:
        basis: The basis of the levels.
        levels: Their coefficients on `n` cells, of shape `(n, levels, size)`.
        floor: The size of their rounding errors, of shape `(n, levels)`.
        effort: The accuracy.
        count: The number of points on a segment.
    """
    return _rule(basis, levels, floor, np.full(len(levels), effort.depth), effort, count)


def _rule(
    basis: Bernstein, levels: Array, floor: Array, depths: Indices, effort: Effort, count: int
) -> Rule:
    parts = halved(basis, levels, floor, depths, effort.ratio)
    base = _base_rule(basis.base, parts, effort)
    # A level has at most one root on a line.
    lines = len(base.weights) // len(base.parent)
    room = lines * int((1 + parts.cutting)[base.parent].sum())
    parent, points, weights = (
        np.empty(room, np.int64),
        np.empty((3, room * count)),
        np.empty(room * count),
    )
    basis_of_base, gauss = basis.base.products, _gauss(count)
    work = Work.of(parts, basis.sweeps, basis_of_base)
    found = sweep(parts, basis.sweeps, basis_of_base, *base, *gauss, parent, points, weights, work)
    return Rule(parent[:found], points, weights[: found * count])


def _base_rule(base: Bernstein, parts: Parts, effort: Effort) -> Rule:
    """A rule on the base of each part, cut along the levels on both faces."""
    n = len(parts.parent)
    if not base.tdim:
        return Rule(np.arange(n), np.zeros((3, n)), np.ones(n))
    return _rule(base, parts.faces, parts.face_floor, parts.depth, effort, effort.count)
