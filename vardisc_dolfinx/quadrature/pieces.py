"""Integrate a law over cut cells, point by point, given a rule that follows its kinks."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .compiler import kernel, summing_kernel
from .pointwise import INACTIVE, LOWER, label
from .whole import ABSOLUTE, CHUNK, DISTANCE, SIZES, SQUARE, integrand


class Polynomials(NamedTuple):
    """One for each cell: coefficients `(cells, size)` of the last products that `steps` builds."""

    coefficients: Array
    steps: Indices


def work_for(*steps: Indices) -> Array:
    """Room for the chunks of these bases, of the variables, and of eight values."""
    return np.ones((5, max(8, *map(len, steps)), CHUNK))


@kernel
def _tabulate(variables: Array, count: int, steps: Indices, table: Array) -> None:
    for k in range(1, len(steps)):
        earlier, variable, row = table[steps[k, 0]], variables[steps[k, 1]], table[k]
        for p in range(count):
            row[p] = earlier[p] * variable[p]


@summing_kernel
def _evaluate(coefficients: Array, cell: int, table: Array, count: int, values: Array) -> None:
    """A single coefficient stands for a constant."""
    size = coefficients.shape[1]
    for p in range(count):
        values[p] = coefficients[cell, 0] if size == 1 else 0.0
    for i in range(size if size > 1 else 0):
        coefficient, row = coefficients[cell, i], len(table) - size + i
        for p in range(count):
            values[p] += coefficient * table[row, p]


@summing_kernel
def integrate_pieces(
    parent: Indices, points: Array, weights: Array, steps: Indices,
    q: Array, lower: Array, upper: Array, other: Array, gamma: float, excess: bool, task: int,
    density: Polynomials, volume: Polynomials, moments: Array, blocks: Array, totals: Array,
    work: Array,
) -> None:  # fmt: skip
    """Add to the totals and the `moments`, or with room for `blocks` to ∫ χ φ_i φ_j alone.

    The first three arguments are the rule. Fields and results are in the basis of the products
    that `steps` builds. A `volume` without cells is the `density`.
    """
    table, of_density, of_volume, variables = work[0], work[1], work[2], work[3]
    Q, A, B, Z, f, w = work[4, 0], work[4, 1], work[4, 2], work[4, 3], work[4, 4], work[4, 5]
    v, sets = work[4, 6], work[4, 7]
    table, of_density = table[: len(steps)], of_density[: len(density.steps)]
    of_volume = of_volume[: len(volume.steps)]
    size, group, stop = q.shape[1], len(weights) // len(parent), 0
    basis = table[len(steps) - size :]
    while stop < len(parent):
        first, cell = stop, parent[stop]
        while stop < len(parent) and parent[stop] == cell:
            stop += 1
        for start in range(first * group, stop * group, CHUNK):
            count = min(CHUNK, stop * group - start)
            x, y, z = points[0, start:], points[1, start:], points[2, start:]
            for p in range(count):
                variables[0, p], variables[1, p], variables[2, p] = x[p], y[p], z[p]
            for p in range(count):
                variables[3, p], variables[4, p], variables[5, p] = 1 - x[p], 1 - y[p], 1 - z[p]
                variables[6, p] = 1 - x[p] - y[p] - z[p]
            _tabulate(variables, count, steps, table)
            _tabulate(variables, count, density.steps, of_density)
            _evaluate(q, cell, table, count, Q)
            _evaluate(lower, cell, table, count, A)
            _evaluate(upper, cell, table, count, B)
            _evaluate(other, cell, table, count, Z)
            _evaluate(density.coefficients, cell, of_density, count, w)
            integrand(Q, A, B, Z, count, gamma, excess, task, f)
            gauss = weights[start:]
            for p in range(count):
                w[p] *= gauss[p]
                sets[p] = label(Q[p], A[p], B[p], gamma)
            if len(blocks):
                _add_block(basis, w, sets, count, f, blocks[cell])
                continue
            if len(volume.coefficients):
                _tabulate(variables, count, volume.steps, of_volume)
                _evaluate(volume.coefficients, cell, of_volume, count, v)
                for p in range(count):
                    v[p] *= gauss[p]
            _add_sizes(v if len(volume.coefficients) else w, sets, count, totals)
            _add_moments(basis, w, f, Z, count, moments[cell], totals)


@summing_kernel
def _add_sizes(weights: Array, sets: Array, count: int, totals: Array) -> None:
    for k in range(4):
        size = 0.0
        for p in range(count):
            size += weights[p] if sets[p] == k + LOWER else 0.0
        totals[SIZES + k] += size


@summing_kernel
def _add_moments(
    basis: Array, w: Array, f: Array, other: Array, count: int, moments: Array, totals: Array
) -> None:
    square = absolute = distance = 0.0
    for p in range(count):
        distance += w[p] * (f[p] - other[p]) ** 2
        w[p] *= f[p]
        square += w[p] * f[p]
        absolute += abs(w[p])
    totals[SQUARE] += square
    totals[ABSOLUTE] += absolute
    totals[DISTANCE] += distance
    for i in range(len(basis)):
        moment = 0.0
        for p in range(count):
            moment += w[p] * basis[i, p]
        moments[i] += moment


@summing_kernel
def _add_block(basis: Array, w: Array, sets: Array, count: int, row: Array, block: Array) -> None:
    for i in range(len(basis)):
        for p in range(count):
            row[p] = w[p] * basis[i, p] if sets[p] == INACTIVE else 0.0
        for j in range(i + 1):
            entry = 0.0
            for p in range(count):
                entry += row[p] * basis[j, p]
            block[i, j] += entry
            block[j, i] = block[i, j]
