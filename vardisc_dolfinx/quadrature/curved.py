"""Quadrature along curved level sets, by reducing the dimension (after Saye, SISC 37, 2015).

Where each level is monotone along the lines of one direction, it has at most one root on a line.
The integral over a line is then a smooth function on the base, except where a root leaves
through a face. That is the same problem in one dimension less. Other cells are halved.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ..arrays import Array, Indices, Mask
from .bernstein import Bernstein, Sweep, lifted

# The demand on the slopes falls with each halving: a small part may have a larger relative error.
_RELAXATION = 0.85
# By dimension: halving ends at this depth, or once so many parts of one cell are undecided. The
# first limits a singular point, the second a level that touches zero along a curve.
DEPTH = (0, 30, 14, 6)
_CROWD = (0, 16, 48, 64)


@dataclass(frozen=True)
class Effort:
    """How accurate a rule is to be. Its error falls like ((1 - ratio) / (1 + ratio))^(2 count).

    Attributes:
        count: The number of Gauss points in each direction of the base.
        ratio: The least ratio of a level's slopes in a cell. It keeps the branch points of the
            roots away from the base.
    """

    count: int
    ratio: float


@dataclass(frozen=True)
class Segments:
    """`m` straight segments, along which no level changes sign.

    Attributes:
        parent: The cell that each lies in.
        start: Reference coordinates, of shape `(m, tdim)`.
        end: The same.
        weights: The share of the cell's volume that each stands for.
        signs: Of shape `(m, levels)`.
    """

    parent: Indices
    start: Array
    end: Array
    weights: Array
    signs: Indices

    def rule(self, count: int) -> tuple[Array, Array]:
        """Gauss points of shape `(count, m, tdim)` and weights of shape `(count, m)`."""
        t, w = _gauss(count)
        points = np.multiply.outer(t, self.end - self.start)
        points += self.start
        return points, w[:, None] * self.weights


@cache
def _gauss(count: int) -> tuple[Array, Array]:
    t, w = np.polynomial.legendre.leggauss(count)
    return (t + 1) / 2, w / 2


def sides(coefficients: Array, floor: Array, axis: int = -1) -> tuple[Mask, Mask]:
    """Whether polynomials may be positive, and negative, by more than their rounding `floor`."""
    leading = np.ascontiguousarray(np.moveaxis(coefficients, axis, 0))  # A short last axis is slow.
    return leading.max(axis=0) > floor, leading.min(axis=0) < -floor


def segments(
    basis: Bernstein, levels: Array, floor: Array, effort: Effort, depths: Indices
) -> Segments:
    """Cover cells with segments.

    Args:
        basis: The basis of the levels.
        levels: Their coefficients, of shape `(n, levels, size)`.
        floor: The size of their rounding errors, of shape `(n, levels)`.
        effort: The accuracy.
        depths: For each cell, how often it may be halved.
    """
    nowhere = np.zeros((0, basis.tdim))
    found: list[tuple[Any, ...]] = [
        (np.zeros(0, int), nowhere, nowhere, np.zeros(0), np.zeros((0, levels.shape[1]), np.int8))
    ]
    for sweep, (parent, maps, share, left, parts) in _decided(
        basis, levels, floor, effort.ratio, depths
    ):
        local = _sweep(basis, sweep, parts, floor[parent], effort, left)
        own = maps[local.parent]
        start, end = (
            own[:, 0] + np.einsum("mi,mij->mj", x, own[:, 1:]) for x in (local.start, local.end)
        )
        found.append(
            (parent[local.parent], start, end, local.weights * share[local.parent], local.signs)
        )
    return Segments(*map(np.concatenate, zip(*found, strict=True)))


def _decided(
    basis: Bernstein, levels: Array, floor: Array, ratio: float, depths: Indices
) -> Iterator[tuple[Sweep, list[Any]]]:
    """For each direction, the parts to sweep along it.

    They come as: cell, affine map, share of the volume, depth left for the base, levels.
    """
    d, parent = basis.tdim, np.arange(len(levels))
    maps = np.broadcast_to(np.eye(d + 1)[:, 1:], (len(levels), d + 1, d))
    done = []
    for depth in range(depths.max(initial=0) + 1):
        quality = np.array([_quality(sweep, levels, floor[parent]) for sweep in basis.sweeps])
        poor = quality.max(axis=0) < (ratio * _RELAXATION**depth if d > 1 else 1e-3)
        halve = poor & (depth < depths[parent])
        halve &= np.bincount(parent, halve)[parent] <= _CROWD[d]
        # A part that we give up on gets no care on its base either. Halving intervals is cheap.
        left = np.where(quality.max(axis=0) > 0, depths[parent] - depth + 8 * (d == 2), 0)
        share = np.full(len(parent), 0.5 ** (d * depth))
        done.append(
            [a[~halve] for a in (quality.argmax(axis=0), parent, maps, share, left, levels)]
        )
        if not halve.any():
            break
        halves, transfers = basis.children
        parent, maps = np.tile(parent[halve], len(halves)), maps[halve]
        levels = np.concatenate([levels[halve] @ transfer.T for transfer in transfers])
        maps = np.concatenate([np.c_[np.eye(d + 1)[0], half] @ maps for half in halves])
    best, *parts = map(np.concatenate, zip(*done, strict=True))
    for k in np.unique(best):
        yield basis.sweeps[k], [part[best == k] for part in parts]


def _quality(sweep: Sweep, levels: Array, floor: Array) -> Array:
    """For each cell, the ratio of least to greatest slope of the worst level that cuts it."""
    slopes = np.tensordot(sweep.slope, levels, (1, 2))
    low, high = slopes.min(axis=0), slopes.max(axis=0)
    steepest = np.maximum(high, -low)
    ratio = np.where(steepest > floor, np.maximum(low, -high) / np.maximum(steepest, 1e-300), -1.0)
    return np.where(np.logical_and(*sides(levels, floor)), ratio, 1.0).min(axis=1)


def _sweep(
    basis: Bernstein, sweep: Sweep, levels: Array, floor: Array, effort: Effort, depths: Indices
) -> Segments:
    above, below = sides(levels, floor)
    cuts = above & below
    cell, points, weights = _base_rule(
        basis.base, sweep, levels * cuts[..., None], floor, effort, depths
    )
    line, level = np.nonzero(cuts[cell])
    on_base = np.tensordot(levels, sweep.lines, (2, 2))[cell[line], level]
    powers = np.einsum("mkb,mb->km", on_base, basis.base.tabulate(points)[line])
    knots = np.ones((len(cell), levels.shape[1] + 2))
    knots[:, 0], knots[line, level + 1] = 0.0, _roots(powers)
    knots.sort(axis=1)
    middles = (knots[:, :-1] + knots[:, 1:]) / 2
    signs = np.repeat(
        (above.view(np.int8) - below.view(np.int8))[cell, None], middles.shape[1], axis=1
    )
    signs[line, :, level] = np.sign(_horner(powers[..., None], middles[line]))
    line, k = np.nonzero(np.diff(knots, axis=1) > 0)
    base, a, b = lifted(points)[line], knots[line, k, None], knots[line, k + 1, None]
    start, along = base @ sweep.start, base @ (sweep.end - sweep.start)
    weights = weights[line] * (base @ sweep.density) * (b - a)[:, 0]
    keep = weights > 0
    parts = cell[line], start + a * along, start + b * along, weights, signs[line, k]
    return Segments(*(part[keep] for part in parts))


def _base_rule(
    base: Bernstein, sweep: Sweep, levels: Array, floor: Array, effort: Effort, depths: Indices
) -> tuple[Indices, Array, Array]:
    """Cells, points and weights on the base, cut along the levels on both faces."""
    n = len(levels)
    if not base.tdim:
        return np.arange(n), np.zeros((n, 0)), np.ones(n)
    faces, floor = (
        np.concatenate([levels @ face.T for face in sweep.faces], axis=1),
        np.tile(floor, 2),
    )
    # Only the levels that cut matter, and they are few.
    cuts = np.logical_and(*sides(faces, floor))
    chosen = (
        np.arange(n)[:, None],
        np.argsort(~cuts, axis=1, kind="stable")[:, : max(1, cuts.sum(axis=1).max())],
    )
    below = segments(base, faces[chosen], floor[chosen], effort, depths)
    points, weights = below.rule(effort.count)
    return np.tile(below.parent, effort.count), points.reshape(-1, base.tdim), weights.ravel()


def _horner(powers: Array, t: Array) -> Array:
    value = powers[-1] + 0 * t
    for coefficient in powers[-2::-1]:
        value = value * t + coefficient
    return value


def _roots(powers: Array) -> Array:
    """A root in (0, 1) of each polynomial whose ends differ in sign, else 1. Guarded Newton."""
    roots, first, last = np.ones(powers.shape[1]), powers[0], powers.sum(axis=0)
    live = np.flatnonzero(np.sign(first) * np.sign(last) < 0)
    t, low, high = first[live] / (first - last)[live], np.zeros(len(live)), np.ones(len(live))
    powers = powers[:, live] * np.sign(last[live])
    for _ in range(60):
        value = _horner(powers, t)
        slope = _horner(powers[1:] * np.arange(1, len(powers))[:, None], t)
        low, high = np.where(value < 0, t, low), np.where(value > 0, t, high)
        with np.errstate(all="ignore"):
            newton = t - value / slope
        roots[live] = new = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        moving = np.abs(new - t) > 1e-14
        if not moving.any():
            break
        live, t, low, high, powers = (
            live[moving],
            new[moving],
            low[moving],
            high[moving],
            powers[:, moving],
        )
    return roots
