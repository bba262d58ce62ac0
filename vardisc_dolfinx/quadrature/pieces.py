"""Integrate a law over cut cells, point by point, given a rule that follows its kinks.

The kernels take one cell's points in the chunks of `tables`.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .compiler import summing_kernel
from .pointwise import INACTIVE, LOWER, SET_COUNT, label
from .tables import CHUNK, add_products, evaluate, set_variables, tabulate
from .whole import ABSOLUTE, DISTANCE, SIZES, SQUARE, integrand


class Polynomials(NamedTuple):
    """One polynomial on each cell of a batch.

    Attributes:
        coefficients: Of shape `(cells, size)`. They multiply the last `size` products.
        steps: How to build these products, as in `Products`.
    """

    coefficients: Array
    steps: Indices


def pieces_work(*steps: Indices) -> Array:
    """Return the argument `work` of `integrate_pieces`, for the bases that these steps build.

    It has five tables: the products of three bases, the seven variables, and eight values at each
    point. It starts with ones, since product 0 is 1 and is never written.
    """
    return np.ones((5, max(8, *map(len, steps)), CHUNK))


@summing_kernel
def integrate_pieces(
    parent: Indices, points: Array, weights: Array, steps: Indices,
    q: Array, lower: Array, upper: Array, other: Array, gamma: float, excess: bool, task: int,
    density: Polynomials, volume: Polynomials,
    moments: Array, blocks: Array, totals: Array, work: Array,
) -> None:  # fmt: skip
    """Integrate over a batch of cut cells: the integrand f of a task, or else χ φ_i φ_j.

    Here φ is the basis of products, and χ marks the inactive set.

    Args:
        parent, points, weights: The `Rule` of the batch.
        steps: How to build φ, as in `Products`.
        q, lower, upper, other: Their coefficients in φ, of shape `(cells, size)` or `(cells, 1)`.
        gamma, excess: The parameters of the `Law`.
        task: `VALUE` or `DEFECT`.
        density: The weight of all integrals.
        volume: The weight of the sets' sizes. If it has no cells, `density` serves for them too.
        moments: Is increased by ∫ f φ_i, with shape `(cells, size)`.
        blocks: Is increased by ∫ χ φ_i φ_j, with shape `(cells, size, size)`. Unless it is empty,
            this is all that is computed, and `moments` and `totals` stay as they are.
        totals: Is increased by the integrals over all cells of the batch.
        work: From `pieces_work`.
    """
    table = work[0][: len(steps)]
    density_table = work[1][: len(density.steps)]
    volume_table = work[2][: len(volume.steps)]
    variables = work[3]
    u = work[4, 0]  # It holds q at first.
    lowers, uppers, others = work[4, 1], work[4, 2], work[4, 3]
    f = work[4, 4]
    density_weights = work[4, 5]
    volume_weights = work[4, 6]
    sets = work[4, 7]
    basis = table[len(steps) - q.shape[1] :]

    group_size = len(weights) // len(parent)
    stop = 0
    while stop < len(parent):
        # The groups of points from `first` to before `stop` are those of one cell.
        first = stop
        cell = parent[first]
        while stop < len(parent) and parent[stop] == cell:
            stop += 1
        for start in range(first * group_size, stop * group_size, CHUNK):
            count = min(CHUNK, stop * group_size - start)
            set_variables(points, start, count, variables)
            tabulate(variables, count, steps, table)
            tabulate(variables, count, density.steps, density_table)
            evaluate(q[cell], table, count, u)
            evaluate(lower[cell], table, count, lowers)
            evaluate(upper[cell], table, count, uppers)
            evaluate(other[cell], table, count, others)
            evaluate(density.coefficients[cell], density_table, count, density_weights)
            integrand(u, lowers, uppers, others, count, gamma, excess, task, f)
            rule_weights = weights[start:]
            for p in range(count):
                density_weights[p] *= rule_weights[p]
                sets[p] = label(u[p], lowers[p], uppers[p], gamma)
            if len(blocks):
                _add_block(basis, density_weights, sets, count, f, blocks[cell])
                continue
            if len(volume.coefficients):
                tabulate(variables, count, volume.steps, volume_table)
                evaluate(volume.coefficients[cell], volume_table, count, volume_weights)
                for p in range(count):
                    volume_weights[p] *= rule_weights[p]
            size_weights = volume_weights if len(volume.coefficients) else density_weights
            _add_sizes(size_weights, sets, count, totals)
            _add_moments(basis, density_weights, f, others, count, moments[cell], totals)


@summing_kernel
def _add_sizes(weights: Array, sets: Array, count: int, totals: Array) -> None:
    """Add the weight of each point to the size of its set in `totals`."""
    for k in range(SET_COUNT):
        size = 0.0
        for p in range(count):
            size += weights[p] if sets[p] == k + LOWER else 0.0
        totals[SIZES + k] += size


@summing_kernel
def _add_moments(
    basis: Array, weights: Array, f: Array, other: Array, count: int, moments: Array, totals: Array
) -> None:
    """Add a chunk's ∫ f φ_i to `moments`, and its ∫ f², ∫ |f| and ∫ (f - other)² to `totals`.

    This multiplies `weights` by f, in place.
    """
    square = absolute = distance = 0.0
    for p in range(count):
        distance += weights[p] * (f[p] - other[p]) ** 2
        weights[p] *= f[p]
        square += weights[p] * f[p]
        absolute += abs(weights[p])
    totals[SQUARE] += square
    totals[ABSOLUTE] += absolute
    totals[DISTANCE] += distance
    add_products(basis, weights, count, moments)


@summing_kernel
def _add_block(
    basis: Array, weights: Array, sets: Array, count: int, scratch: Array, block: Array
) -> None:
    """Add a chunk's ∫ χ φ_i φ_j to `block`, which stays exactly symmetric."""
    for i in range(len(basis)):
        for p in range(count):
            scratch[p] = weights[p] * basis[i, p] if sets[p] == INACTIVE else 0.0
        add_products(basis[: i + 1], scratch, count, block[i])
        for j in range(i):
            block[j, i] = block[i, j]
