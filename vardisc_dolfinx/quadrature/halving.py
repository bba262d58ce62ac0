"""Halve cells until each level that cuts a part is monotone along one direction there.

Halving a cell halves all its edges, which gives 2^tdim children. The *slope ratio* of a level is
its least slope along a direction over its greatest one, as bounded by its Bernstein coefficients.
It is 1 for a linear level, and positive if the level is strictly monotone.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .bernstein import Bernstein
from .compiler import kernel

# The demand on the slopes falls with each halving: a small part may have a larger relative error.
_RELAXATION = 0.7
# By dimension: halving ends once more parts of one cell than this are undecided. That limits the
# work on a level that touches zero along a curve.
_MAX_UNDECIDED = (0, 16, 48, 64)
# On an interval, any slope of one sign gives the root to rounding.
_INTERVAL_RATIO = 1e-3
# Halving an interval is cheap, so the base of a plane cell may do so this much more often.
_INTERVAL_DEPTH = 8
# While the kernel runs, this marks an unused place in `face_rounding`, and a part that it has
# given up on in `depth`.
_UNSET = -1


class Parts(NamedTuple):
    """The `m` parts into which some cells are halved, in the order of their cells.

    Attributes:
        parent: The cell of each part.
        maps: The affine map from `[1, x, y, z]` in the part to the cell, of shape `(m, 4, 3)`.
        share: The part's share of the cell's volume.
        direction: The family of `Lines` along which its levels are monotone.
        cutting: How many levels cut it.
        levels: The coefficients of those, in the first rows of an array `(m, levels, size)`.
        faces: Their coefficients on the two faces where the lines end, as far as they cut these,
            filled up with zeros. They are the levels of the base: `(m, face levels, base size)`.
        face_rounding: The size of the rounding errors of those, of shape `(m, face levels)`.
        depth: How often the base may be halved.
    """

    parent: Indices
    maps: Array
    share: Array
    direction: Indices
    cutting: Indices
    levels: Array
    faces: Array
    face_rounding: Array
    depth: Indices


def monotone_parts(
    basis: Bernstein, levels: Array, rounding: Array, depths: Indices, ratio: float
) -> Parts:
    """Return parts of `n` cells on which the levels are monotone, as far as halving finds them.

    Args:
        basis: The basis of the levels.
        levels: Their coefficients, of shape `(n, levels, size)`.
        rounding: The size of their rounding errors, of shape `(n, levels)`.
        depths: How often each cell may be halved.
        ratio: The slope ratio at which a cell needs no halving.
    """
    n, level_count, size = levels.shape
    lines = basis.lines
    child_maps, child_transfers = basis.children
    ratios = ratio * _RELAXATION ** np.arange(depths.max() + 1)
    if basis.tdim == 1:
        ratios = np.full_like(ratios, _INTERVAL_RATIO)
    max_undecided = _MAX_UNDECIDED[basis.tdim]
    slots = 2 * max_undecided * len(child_maps)  # For two generations of one cell's parts.
    slot_levels = np.empty((slots, level_count, size))
    slot_maps = np.empty((slots, 4, 3))
    slot_directions = np.empty(slots, np.int64)
    slot_ratios = np.empty(slots)

    capacity = 2 * n + 64  # A guess, which grows until the parts fit.
    while True:
        parts = _empty_parts(capacity, level_count, size, base_size=lines.faces.shape[2])
        found = _halve(
            levels, rounding, depths, ratios, max_undecided,
            lines.neighbours, lines.faces, child_maps, child_transfers,
            slot_levels, slot_maps, slot_directions, slot_ratios, parts,
        )  # fmt: skip
        if found >= 0:
            break
        capacity *= 4

    parts = Parts._make(array[:found] for array in parts)
    face_levels = max(1, int((parts.face_rounding >= 0).sum(axis=1).max()))
    extra_depth = _INTERVAL_DEPTH if basis.tdim == 2 else 0
    return parts._replace(
        faces=np.ascontiguousarray(parts.faces[:, :face_levels]),
        face_rounding=np.abs(parts.face_rounding[:, :face_levels]),
        depth=np.where(parts.depth == _UNSET, 0, parts.depth + extra_depth),
    )


def _empty_parts(capacity: int, level_count: int, size: int, base_size: int) -> Parts:
    """Return room for `capacity` parts. Each level may cut both faces of a part."""
    parent, direction, cutting, depth = np.empty((4, capacity), np.int64)
    return Parts(
        parent=parent,
        maps=np.empty((capacity, 4, 3)),
        share=np.empty(capacity),
        direction=direction,
        cutting=cutting,
        levels=np.empty((capacity, level_count, size)),
        faces=np.zeros((capacity, 2 * level_count, base_size)),
        face_rounding=np.full((capacity, 2 * level_count), float(_UNSET)),
        depth=depth,
    )


@kernel
def _may_cut(levels: Array, part: int, level: int, rounding: float) -> bool:
    """Return whether a level's coefficients on a part have both signs, by more than `rounding`."""
    low = high = 0.0
    for i in range(levels.shape[2]):
        low, high = min(low, levels[part, level, i]), max(high, levels[part, level, i])
    return low < -rounding and high > rounding


@kernel
def _best_direction(
    levels: Array, slot: int, rounding: Array, cell: int, neighbours: Indices
) -> tuple[int, float]:
    """Return the best direction for the part in a slot, and its slope ratio.

    The ratio of a direction is the least one of all levels that cut the part, and lies in [-1, 1].
    A level that is constant along the direction, up to rounding, counts as -1.
    """
    best = 0
    best_ratio = -2.0
    for direction in range(len(neighbours)):
        ratio = 1.0
        for level in range(levels.shape[1]):
            if ratio <= best_ratio or not _may_cut(levels, slot, level, rounding[cell, level]):
                continue
            low, high = np.inf, -np.inf
            for k in range(neighbours.shape[1]):
                i, j = neighbours[direction, k, 0], neighbours[direction, k, 1]
                slope = levels[slot, level, j] - levels[slot, level, i]
                low, high = min(low, slope), max(high, slope)
            steepest = max(high, -low)
            level_ratio = max(low, -high) / steepest if steepest > rounding[cell, level] else -1.0
            ratio = min(ratio, level_ratio)
        if ratio > best_ratio:
            best, best_ratio = direction, ratio
    return best, best_ratio


@kernel
def _store_levels(
    levels: Array, slot: int, rounding: Array, cell: int, to_faces: Array, parts: Parts, part: int
) -> None:
    """Copy the levels that cut the part in a slot to `parts`, with those that cut its two faces."""
    cutting = on_faces = 0
    direction = parts.direction[part]
    stored = parts.levels
    faces = parts.faces
    for level in range(levels.shape[1]):
        if not _may_cut(levels, slot, level, rounding[cell, level]):
            continue
        for i in range(levels.shape[2]):
            stored[part, cutting, i] = levels[slot, level, i]
        cutting += 1
        for end in range(2):
            for b in range(to_faces.shape[2]):
                value = 0.0
                for i in range(levels.shape[2]):
                    value += to_faces[direction, end, b, i] * levels[slot, level, i]
                faces[part, on_faces, b] = value
            if _may_cut(faces, part, on_faces, rounding[cell, level]):
                parts.face_rounding[part, on_faces] = rounding[cell, level]
                on_faces += 1
            else:
                for b in range(to_faces.shape[2]):
                    faces[part, on_faces, b] = 0.0
    parts.cutting[part] = cutting


@kernel
def _make_child(
    levels: Array, maps: Array, slot: int, new_slot: int,
    child_maps: Array, child_transfers: Array, child: int,
) -> None:  # fmt: skip
    """Fill `new_slot` of `levels` and `maps` with one child of the part in `slot`."""
    for level in range(levels.shape[1]):
        for i in range(levels.shape[2]):
            value = 0.0
            for j in range(levels.shape[2]):
                value += child_transfers[child, i, j] * levels[slot, level, j]
            levels[new_slot, level, i] = value
    # The child's map to the part, followed by the part's map to the cell.
    for row in range(4):
        for axis in range(3):
            value = maps[slot, 0, axis] if row == 0 else 0.0
            for k in range(3):
                value += child_maps[child, row, k] * maps[slot, 1 + k, axis]
            maps[new_slot, row, axis] = value


@kernel
def _halve(
    cell_levels: Array, rounding: Array, depths: Indices, needed_ratios: Array, max_undecided: int,
    neighbours: Indices, to_faces: Array, child_maps: Array, child_transfers: Array,
    levels: Array, maps: Array, directions: Indices, ratios: Array, parts: Parts,
) -> int:  # fmt: skip
    """Fill `parts` and return their number, or -1 if there is no room for them.

    Each cell is halved one generation at a time. A part is *undecided* if its best slope ratio is
    below the needed one. Such parts give the next generation, and the others go to `parts`. Once
    the cell's depth is used up, or too many parts are undecided, these go to `parts` as they are.

    Args:
        cell_levels, rounding, depths: As in `monotone_parts`.
        needed_ratios: For each depth, the slope ratio at which a part needs no halving.
        max_undecided: The most parts of one generation that are halved.
        neighbours, to_faces: The `neighbours` and `faces` of the basis's `Lines`.
        child_maps, child_transfers: The `children` of the basis.
        levels, maps, directions, ratios: Work arrays, with a *slot* for each part. One half of
            the slots holds the present generation, and the other half receives the next.
        parts: The result.
    """
    found = 0
    half = len(levels) // 2
    for cell in range(len(cell_levels)):
        # The first generation is the cell itself, with the identity as its map.
        for level in range(cell_levels.shape[1]):
            for i in range(cell_levels.shape[2]):
                levels[0, level, i] = cell_levels[cell, level, i]
        for row in range(4):
            for axis in range(3):
                maps[0, row, axis] = 1.0 if row == axis + 1 else 0.0
        first = 0  # The generation fills `count` slots from this one on.
        count = 1
        depth = 0
        share = 1.0
        while count:
            undecided = 0
            for slot in range(first, first + count):
                directions[slot], ratios[slot] = _best_direction(
                    levels, slot, rounding, cell, neighbours
                )
                undecided += ratios[slot] < needed_ratios[depth]
            may_halve = depth < depths[cell] and undecided <= max_undecided
            next_first = half - first
            next_count = 0
            for slot in range(first, first + count):
                if may_halve and ratios[slot] < needed_ratios[depth]:
                    for child in range(len(child_maps)):
                        new_slot = next_first + next_count
                        _make_child(
                            levels, maps, slot, new_slot, child_maps, child_transfers, child
                        )
                        next_count += 1
                    continue
                if found == len(parts.parent):
                    return -1
                parts.parent[found] = cell
                parts.share[found] = share
                parts.direction[found] = directions[slot]
                # A part that is not even monotone gets no care on its base either.
                parts.depth[found] = depths[cell] - depth if ratios[slot] > 0 else _UNSET
                for row in range(4):
                    for axis in range(3):
                        parts.maps[found, row, axis] = maps[slot, row, axis]
                _store_levels(levels, slot, rounding, cell, to_faces, parts, found)
                found += 1
            first, count = next_first, next_count
            depth += 1
            share /= len(child_maps)
    return found
