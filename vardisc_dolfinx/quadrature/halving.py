"""Halve cells until each level that cuts a part is monotone along one direction there."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .bernstein import Bernstein
from .compiler import kernel

# The demand on the slopes falls with each halving: a small part may have a larger relative error.
_RELAXATION = 0.7
# By dimension: halving ends once so many parts of one cell are undecided. That limits the work on
# a level that touches zero along a curve.
_CROWD = (0, 16, 48, 64)
# On an interval, any slope of one sign gives the root to rounding.
_INTERVAL_RATIO = 1e-3
# Halving an interval is cheap, so the base of a plane cell may do so this much more often.
_INTERVAL_DEPTH = 8


class Parts(NamedTuple):
    """Parts of cells, in the order of their cells.

    Attributes:
        parent: The cell.
        maps: The affine map from `[1, x]` in the part to the cell, of shape `(n, 4, 3)`.
        share: The part's share of the cell's volume.
        direction: The sweep along which its levels are monotone.
        cutting: How many levels cut it.
        levels: Their coefficients on the part. Those that cut come first.
        faces: Their coefficients on the two faces where the lines end, filled up with zeros.
        face_floor: The size of the rounding errors of those.
        depth: How often the base may be halved.
    """

    parent: Indices
    maps: Array
    share: Array
    direction: Indices
    cutting: Indices
    levels: Array
    faces: Array
    face_floor: Array
    depth: Indices


def halved(basis: Bernstein, levels: Array, floor: Array, depths: Indices, ratio: float) -> Parts:
    """The parts of `n` cells, given levels of shape `(n, levels, size)`."""
    d, (n, count, size), sweeps = basis.tdim, levels.shape, basis.sweeps
    halves, transfers = basis.children
    ratios = ratio * _RELAXATION ** np.arange(depths.max() + 1)
    ratios = ratios if d > 1 else np.full_like(ratios, _INTERVAL_RATIO)
    queue = 2 * _CROWD[d] * len(halves)
    work = (
        np.empty((queue, count, size)),
        np.empty((queue, 4, 3)),
        np.empty(queue, np.int64),
        np.empty(queue),
    )
    room = 2 * n + 64
    while True:
        parts = _room(room, count, size, sweeps.faces.shape[2])
        tables = sweeps.neighbours, sweeps.faces, halves, transfers
        found = _halve(levels, floor, depths, ratios, _CROWD[d], *tables, *work, parts)
        if found >= 0:
            break
        room *= 4
    parts = Parts._make(array[:found] for array in parts)
    most = max(1, int((parts.face_floor >= 0).sum(axis=1).max()))
    return parts._replace(
        faces=np.ascontiguousarray(parts.faces[:, :most]),
        face_floor=np.abs(parts.face_floor[:, :most]),
        depth=np.where(parts.depth < 0, 0, parts.depth + _INTERVAL_DEPTH * (d == 2)),
    )


def _room(n: int, count: int, size: int, base: int) -> Parts:
    parent, direction, cutting, depth = np.empty((4, n), np.int64)
    faces, face_floor = np.zeros((n, 2 * count, base)), np.full((n, 2 * count), -1.0)
    levels = np.empty((n, count, size))
    return Parts(
        parent,
        np.empty((n, 4, 3)),
        np.empty(n),
        direction,
        cutting,
        levels,
        faces,
        face_floor,
        depth,
    )


@kernel
def _cuts(levels: Array, part: int, level: int, floor: float) -> bool:
    """Whether a polynomial may have both signs, by more than its rounding."""
    low = high = 0.0
    for i in range(levels.shape[2]):
        low, high = min(low, levels[part, level, i]), max(high, levels[part, level, i])
    return low < -floor and high > floor


@kernel
def _best_direction(
    levels: Array, part: int, floor: Array, cell: int, neighbours: Indices
) -> tuple[int, float]:
    """The direction with the largest ratio of least to greatest slope for its worst level."""
    best, best_ratio = 0, -2.0
    for direction in range(len(neighbours)):
        ratio = 1.0
        for level in range(levels.shape[1]):
            if ratio <= best_ratio or not _cuts(levels, part, level, floor[cell, level]):
                continue
            low, high = np.inf, -np.inf
            for k in range(neighbours.shape[1]):
                i, j = neighbours[direction, k, 0], neighbours[direction, k, 1]
                slope = levels[part, level, j] - levels[part, level, i]
                low, high = min(low, slope), max(high, slope)
            steepest = max(high, -low)
            ratio = min(
                ratio, max(low, -high) / steepest if steepest > floor[cell, level] else -1.0
            )
        if ratio > best_ratio:
            best, best_ratio = direction, ratio
    return best, best_ratio


@kernel
def _keep(
    levels: Array, part: int, floor: Array, cell: int, faces: Array, parts: Parts, n: int
) -> None:
    """Store the levels that cut a part, and those of their faces that are cut too."""
    cutting = on_faces = 0
    direction, kept, kept_faces = parts.direction[n], parts.levels, parts.faces
    for level in range(levels.shape[1]):
        if not _cuts(levels, part, level, floor[cell, level]):
            continue
        for i in range(levels.shape[2]):
            kept[n, cutting, i] = levels[part, level, i]
        cutting += 1
        for end in range(2):
            for b in range(faces.shape[2]):
                value = 0.0
                for i in range(levels.shape[2]):
                    value += faces[direction, end, b, i] * levels[part, level, i]
                kept_faces[n, on_faces, b] = value
            if _cuts(kept_faces, n, on_faces, floor[cell, level]):
                parts.face_floor[n, on_faces] = floor[cell, level]
                on_faces += 1
            else:
                for b in range(faces.shape[2]):
                    kept_faces[n, on_faces, b] = 0.0
    parts.cutting[n] = cutting


@kernel
def _child(
    levels: Array, maps: Array, part: int, new: int, halves: Array, transfers: Array, half: int
) -> None:
    """Fill the place `new` with one half of a part."""
    for level in range(levels.shape[1]):
        for i in range(levels.shape[2]):
            value = 0.0
            for j in range(levels.shape[2]):
                value += transfers[half, i, j] * levels[part, level, j]
            levels[new, level, i] = value
    for row in range(4):
        for axis in range(3):
            value = maps[part, 0, axis] if row == 0 else 0.0
            for k in range(3):
                value += halves[half, row, k] * maps[part, 1 + k, axis]
            maps[new, row, axis] = value


@kernel
def _halve(
    cells: Array,
    floor: Array,
    depths: Indices,
    ratios: Array,
    crowd: int,
    neighbours: Indices,
    faces: Array,
    halves: Array,
    transfers: Array,
    levels: Array,
    maps: Array,
    directions: Indices,
    qualities: Array,
    parts: Parts,
) -> int:
    """The number of parts, or -1 if there is no room. A cell is halved one depth at a time."""
    n, side = 0, len(levels) // 2  # Two generations lie in the two sides of the work arrays.
    for cell in range(len(cells)):
        for level in range(cells.shape[1]):
            for i in range(cells.shape[2]):
                levels[0, level, i] = cells[cell, level, i]
        for row in range(4):
            for axis in range(3):
                maps[0, row, axis] = row == axis + 1
        first, count, depth, share = 0, 1, 0, 1.0
        while count:
            poor = 0
            for part in range(first, first + count):
                directions[part], qualities[part] = _best_direction(
                    levels, part, floor, cell, neighbours
                )
                poor += qualities[part] < ratios[depth]
            go_on, born = depth < depths[cell] and poor <= crowd, 0
            for part in range(first, first + count):
                if go_on and qualities[part] < ratios[depth]:
                    for half in range(len(halves)):
                        _child(levels, maps, part, side - first + born, halves, transfers, half)
                        born += 1
                    continue
                if n == len(parts.parent):
                    return -1
                parts.parent[n], parts.share[n], parts.direction[n] = cell, share, directions[part]
                # A part that we give up on gets no care on its base either.
                parts.depth[n] = depths[cell] - depth if qualities[part] > 0 else -1
                for row in range(4):
                    for axis in range(3):
                        parts.maps[n, row, axis] = maps[part, row, axis]
                _keep(levels, part, floor, cell, faces, parts, n)
                n += 1
            first, count, depth, share = side - first, born, depth + 1, share / len(halves)
    return n
