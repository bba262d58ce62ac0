"""Find the roots on the line through each point of a base, and put Gauss points between them."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .bernstein import Products, Sweeps
from .compiler import kernel
from .halving import Parts


class Work(NamedTuple):
    """Room for one part and one line."""

    on_base: Array
    start: Array
    along: Array
    variables: Array
    products: Array
    powers: Array
    knots: Array

    @classmethod
    def of(cls, parts: Parts, sweeps: Sweeps, base_basis: Products) -> "Work":
        """Enough for these parts."""
        levels, (orders, size) = parts.levels.shape[1], sweeps.lines.shape[1:3]
        shapes: tuple[Any, ...] = (
            (levels, orders, size),
            (3, 3),
            (3, 3),
            7,
            len(base_basis.steps),
            orders,
            levels + 2,
        )
        return cls._make(np.ones(shape) for shape in shapes)


@kernel
def sweep(
    parts: Parts,
    sweeps: Sweeps,
    base_basis: Products,
    base_parent: Indices,
    base_points: Array,
    base_weights: Array,
    nodes: Array,
    gauss: Array,
    parent: Indices,
    points: Array,
    weights: Array,
    work: Work,
) -> int:
    """Fill `parent`, `points` and `weights` with the rule, and return its number of segments."""
    steps, factors, lines = base_basis.steps, base_basis.factors, sweeps.lines
    tdim, orders, size = sweeps.start.shape[1], lines.shape[1], lines.shape[2]
    on_base, start, along, variables, products, powers, knots = work
    found, last, group = 0, -1, len(base_weights) // len(base_parent)
    cell = cutting = 0
    constant = by_s = by_t = 0.0
    for line in range(len(base_weights)):
        part = base_parent[line // group]
        if part != last:
            _prepare(parts, sweeps, factors, part, on_base, start, along)
            last, cell, cutting = part, parts.parent[part], parts.cutting[part]
            density, share = sweeps.density[parts.direction[part]], parts.share[part]
            constant = share * density[0]
            by_s = share * density[1] if tdim > 1 else 0.0
            by_t = share * density[2] if tdim > 2 else 0.0
        s, t = base_points[0, line], base_points[1, line]
        weight = base_weights[line] * (constant + by_s * s + by_t * t)

        variables[0], variables[1], variables[3], variables[4] = s, t, 1 - s, 1 - t
        variables[6] = 1 - s - t
        for k in range(1, len(steps) if cutting else 0):
            products[k] = products[steps[k, 0]] * variables[steps[k, 1]]
        knots[0], count = 0.0, 1
        for level in range(cutting):
            for k in range(orders):
                value = 0.0
                for b in range(size):
                    value += on_base[level, k, b] * products[len(steps) - size + b]
                powers[k] = value
            root, place = _root(powers), count
            if root < 1:
                while knots[place - 1] > root:
                    knots[place], place = knots[place - 1], place - 1
                knots[place], count = root, count + 1
        knots[count] = 1.0

        x, y, z = _mapped(start, s, t)
        dx, dy, dz = _mapped(along, s, t)
        for segment in range(count):
            a, length = knots[segment], knots[segment + 1] - knots[segment]
            parent[found] = cell
            for k in range(len(nodes)):
                at, p = a + length * nodes[k], found * len(nodes) + k
                points[0, p], points[1, p], points[2, p] = x + at * dx, y + at * dy, z + at * dz
                weights[p] = weight * length * gauss[k]
            found += 1
    return found


@kernel
def _mapped(m: Array, s: float, t: float) -> tuple[float, float, float]:
    """The image of `[1, s, t]`."""
    return (
        m[0, 0] + s * m[1, 0] + t * m[2, 0],
        m[0, 1] + s * m[1, 1] + t * m[2, 1],
        m[0, 2] + s * m[1, 2] + t * m[2, 2],
    )


@kernel
def _prepare(
    parts: Parts,
    sweeps: Sweeps,
    factors: Array,
    part: int,
    on_base: Array,
    start: Array,
    along: Array,
) -> None:
    """A part's levels as polynomials on its lines, and those lines in the cell's coordinates."""
    direction, tdim = parts.direction[part], sweeps.start.shape[1]
    for level in range(parts.cutting[part]):
        for k in range(on_base.shape[1]):
            for b in range(on_base.shape[2]):
                value = 0.0
                for i in range(parts.levels.shape[2]):
                    value += sweeps.lines[direction, k, b, i] * parts.levels[part, level, i]
                on_base[level, k, b] = value * factors[b]
    for row in range(3):
        for axis in range(3):
            start[row, axis], along[row, axis] = (row == 0) * parts.maps[part, 0, axis], 0.0
            for k in range(tdim if row < tdim else 0):
                start[row, axis] += sweeps.start[direction, row, k] * parts.maps[part, 1 + k, axis]
                along[row, axis] += sweeps.along[direction, row, k] * parts.maps[part, 1 + k, axis]


@kernel
def _root(powers: Array) -> float:
    """A root in (0, 1) of a polynomial whose ends differ in sign, else 1."""
    first, last = powers[0], 0.0
    for k in range(len(powers)):
        last += powers[k]
    if not (first < 0 < last or last < 0 < first):
        return 1.0
    t, low, high = first / (first - last), 0.0, 1.0
    if len(powers) == 2:
        return t
    if len(powers) == 3:  # Exactly one of the two roots lies inside. Neither form cancels.
        a, b, c = powers[2] / (last - first), powers[1] / (last - first), first / (last - first)
        root = np.sqrt(max(b * b - 4 * a * c, 0.0))
        return min(max(-2 * c / (b + root) if b > 0 else (root - b) / (2 * a), 0.0), 1.0)
    for _ in range(60):  # Newton's method, kept inside a shrinking bracket.
        value, slope = powers[len(powers) - 1], 0.0
        for k in range(len(powers) - 2, -1, -1):
            value, slope = value * t + powers[k], slope * t + value
        if (value < 0) == (first < 0):
            low = t
        else:
            high = t
        step = value / slope
        if low <= t - step <= high:
            t -= step
            if abs(step) < 1e-9:  # The next step would be at rounding.
                break
        else:
            t = (low + high) / 2
    return t
