"""Find the roots on the line through each point of a base, and put Gauss points between them.

A point of the base has the coordinates (s, t), of which those beyond its dimension are zero. Its
line has a parameter from 0 to 1, and the roots of the levels divide it into *segments*. The
kernels take one part's lines in the chunks of `tables`.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .bernstein import VARIABLE_COUNT, Lines, Products
from .compiler import kernel
from .halving import Parts
from .tables import CHUNK, evaluate, set_variables, tabulate

# Enough steps for bisection alone to find a root to rounding.
_ROOT_STEPS = 60
# After a step of Newton's method as short as this, the next one would be at rounding.
_LAST_STEP = 1e-9


class LineWork(NamedTuple):
    """The work arrays of `fill_rule`. The first three describe one part, the rest a chunk.

    Attributes:
        on_base: For each level and each power of the line's parameter, its factor as a polynomial
            on the base, in the basis of `products`.
        start: The affine map from `[1, s, t]` to the start of the line, in the cell's coordinates.
        along: The same to the vector from the line's start to its end.
        variables: The variables of `Products` at each (s, t).
        products: The products of the base's basis there.
        powers: One level on each line, as the factors of rising powers of its parameter.
        knots: The ends of each line's segments: its sorted roots, filled up with ones.
    """

    on_base: Array
    start: Array
    along: Array
    variables: Array
    products: Array
    powers: Array
    knots: Array


def line_work(parts: Parts, lines: Lines, base_basis: Products) -> LineWork:
    """Return work arrays for these parts, filled with ones: product 0 is never written."""
    level_count = parts.levels.shape[1]
    power_count, base_size = lines.powers.shape[1:3]
    return LineWork(
        on_base=np.ones((level_count, power_count, base_size)),
        start=np.ones((3, 3)),
        along=np.ones((3, 3)),
        variables=np.ones((VARIABLE_COUNT, CHUNK)),
        products=np.ones((len(base_basis.steps), CHUNK)),
        powers=np.ones((power_count, CHUNK)),
        knots=np.ones((level_count + 1, CHUNK)),
    )


@kernel
def fill_rule(
    parts: Parts, lines: Lines, base_basis: Products,
    base_parent: Indices, base_points: Array, base_weights: Array,
    gauss_points: Array, gauss_weights: Array,
    parent: Indices, points: Array, weights: Array, work: LineWork,
) -> int:  # fmt: skip
    """Extend a rule on the bases of parts to one on their cells, and return its number of segments.

    Args:
        parts: The parts, with their levels and directions.
        lines: The families of lines of the levels' basis.
        base_basis: The products of the basis on the base.
        base_parent, base_points, base_weights: The `Rule` on the bases, whose parents are parts.
            Each of its points gives one line.
        gauss_points, gauss_weights: The rule on [0, 1] that each segment gets.
        parent, points, weights: Are filled with the new `Rule`, whose groups are the segments.
        work: From `line_work`.
    """
    tdim = lines.start.shape[1]
    on_base, start, along, variables, products, powers, knots = work
    group_size = len(base_weights) // len(base_parent)
    found = stop = 0
    while stop < len(base_parent):
        # The groups of lines from `first` to before `stop` are those of one part.
        first = stop
        part = base_parent[first]
        while stop < len(base_parent) and base_parent[stop] == part:
            stop += 1
        _prepare_part(parts, lines, base_basis.factors, part, on_base, start, along)
        cell, cutting, share = parts.parent[part], parts.cutting[part], parts.share[part]
        # A line's share of the cell's volume is constant + by_s * s + by_t * t.
        jacobian = lines.jacobian[parts.direction[part]]
        constant = share * jacobian[0]
        by_s = share * jacobian[1] if tdim > 1 else 0.0
        by_t = share * jacobian[2] if tdim > 2 else 0.0

        for first_line in range(first * group_size, stop * group_size, CHUNK):
            count = min(CHUNK, stop * group_size - first_line)
            if cutting:
                set_variables(base_points, first_line, count, variables)
                tabulate(variables, count, base_basis.steps, products)
            _find_knots(on_base[:cutting], products, count, powers, knots)

            # Put the Gauss rule on each segment.
            for line in range(count):
                s, t = base_points[0, first_line + line], base_points[1, first_line + line]
                weight = base_weights[first_line + line] * (constant + by_s * s + by_t * t)
                x, y, z = _mapped(start, s, t)
                dx, dy, dz = _mapped(along, s, t)
                left = 0.0
                for segment in range(cutting + 1):
                    right = knots[segment, line]
                    parent[found] = cell
                    for k in range(len(gauss_points)):
                        at = left + (right - left) * gauss_points[k]
                        p = np.uint64(found * len(gauss_points) + k)  # It needs no test of sign.
                        points[0, p] = x + at * dx
                        points[1, p] = y + at * dy
                        points[2, p] = z + at * dz
                        weights[p] = weight * (right - left) * gauss_weights[k]
                    found += 1
                    left = right
                    if not right < 1:
                        break
    return found


@kernel
def _find_knots(on_base: Array, products: Array, count: int, powers: Array, knots: Array) -> None:
    """Fill `knots` for a chunk of lines and the levels `on_base`. All are as in `LineWork`."""
    for level in range(len(on_base)):
        for k in range(len(powers)):
            evaluate(on_base[level, k], products, count, powers[k])
        roots = knots[level]
        if len(powers) == 3:
            for line in range(count):
                roots[line] = _quadratic_root(powers[0, line], powers[1, line], powers[2, line])
        else:
            for line in range(count):
                roots[line] = _root(powers[:, line])
        for place in range(level, 0, -1):  # Insertion keeps the roots sorted.
            before, after = knots[place - 1], knots[place]
            for line in range(count):
                a, b = before[line], after[line]
                before[line], after[line] = min(a, b), max(a, b)
    for line in range(count):
        knots[len(on_base), line] = 1.0


@kernel
def _mapped(matrix: Array, s: float, t: float) -> tuple[float, float, float]:
    """Return `[1, s, t] @ matrix`, the image of (s, t) under an affine map."""
    return (
        matrix[0, 0] + s * matrix[1, 0] + t * matrix[2, 0],
        matrix[0, 1] + s * matrix[1, 1] + t * matrix[2, 1],
        matrix[0, 2] + s * matrix[1, 2] + t * matrix[2, 2],
    )


@kernel
def _prepare_part(
    parts: Parts, lines: Lines, factors: Array, part: int,
    on_base: Array, start: Array, along: Array,
) -> None:  # fmt: skip
    """Fill the arrays `on_base`, `start` and `along` of `LineWork` for one part."""
    direction = parts.direction[part]
    tdim = lines.start.shape[1]
    for level in range(parts.cutting[part]):
        for k in range(on_base.shape[1]):
            for b in range(on_base.shape[2]):
                value = 0.0
                for i in range(parts.levels.shape[2]):
                    value += lines.powers[direction, k, b, i] * parts.levels[part, level, i]
                on_base[level, k, b] = value * factors[b]
    # The maps from the base to the part, followed by the part's map to the cell. The shift of the
    # latter, its row 0, moves the start of a line but not its vector.
    for row in range(3):
        for axis in range(3):
            start[row, axis] = parts.maps[part, 0, axis] if row == 0 else 0.0
            along[row, axis] = 0.0
            if row < tdim:
                for k in range(tdim):
                    to_cell = parts.maps[part, 1 + k, axis]
                    start[row, axis] += lines.start[direction, row, k] * to_cell
                    along[row, axis] += lines.along[direction, row, k] * to_cell


@kernel
def _quadratic_root(at_0: float, linear: float, quadratic: float) -> float:
    """Return the `_root` for three powers, without a branch."""
    at_1 = at_0 + linear + quadratic
    # Scaled so that it rises, a t² + b t + c has exactly one root inside. Of the two formulas for
    # it, take the one that does not cancel.
    rise = at_1 - at_0
    a, b, c = quadratic / rise, linear / rise, at_0 / rise
    radical = np.sqrt(max(b * b - 4 * a * c, 0.0))
    t = (-2 * c if b > 0 else radical - b) / (b + radical if b > 0 else 2 * a)
    changes_sign = (min(at_0, at_1) < 0) & (max(at_0, at_1) > 0)
    return min(max(t, 0.0), 1.0) if changes_sign else 1.0


@kernel
def _root(powers: Array) -> float:
    """Return a root in (0, 1) of Σ powers[k] tᵏ if its ends differ in sign, or else 1."""
    at_0 = powers[0]
    at_1 = 0.0
    for k in range(len(powers)):
        at_1 += powers[k]
    if not (at_0 < 0 < at_1 or at_1 < 0 < at_0):
        return 1.0
    t = at_0 / (at_0 - at_1)  # The root of the secant.
    if len(powers) == 2:
        return t
    # Newton's method, which bisects a shrinking bracket where a step would leave it.
    low, high = 0.0, 1.0
    for _ in range(_ROOT_STEPS):
        value = powers[len(powers) - 1]
        slope = 0.0
        for k in range(len(powers) - 2, -1, -1):  # Horner's scheme.
            slope = slope * t + value
            value = value * t + powers[k]
        if (value < 0) == (at_0 < 0):
            low = t
        else:
            high = t
        step = value / slope
        if low <= t - step <= high:
            t -= step
            if abs(step) < _LAST_STEP:
                break
        else:
            t = (low + high) / 2
    return t
