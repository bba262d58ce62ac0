"""Polynomials at a *chunk* of points: rows of `CHUNK` values, of which the first `count` are used.

The polynomials are in the basis of `Products`, where each basis function costs one multiplication
at a point. The innermost loops run over the points, as vector instructions need.
"""

from ..arrays import Array, Indices
from .compiler import kernel, summing_kernel

# How many points a kernel takes at once. Their tables must fit the fastest cache.
CHUNK = 128


@kernel
def set_variables(points: Array, start: int, count: int, variables: Array) -> None:
    """Fill the rows of `variables` with those of `Products`, for `count` points from `start` on."""
    x, y, z = points[0, start:], points[1, start:], points[2, start:]
    for p in range(count):
        variables[0, p], variables[1, p], variables[2, p] = x[p], y[p], z[p]
    for p in range(count):
        variables[3, p], variables[4, p], variables[5, p] = 1 - x[p], 1 - y[p], 1 - z[p]
        variables[6, p] = 1 - x[p] - y[p] - z[p]


@kernel
def tabulate(variables: Array, count: int, steps: Indices, table: Array) -> None:
    """Fill row k of `table` with product k, given the variables. Row 0 must hold ones."""
    for k in range(1, len(steps)):
        earlier = table[steps[k, 0]]
        variable = variables[steps[k, 1]]
        row = table[k]
        for p in range(count):
            row[p] = earlier[p] * variable[p]


@summing_kernel
def evaluate(coefficients: Array, table: Array, count: int, values: Array) -> None:
    """Fill `values` with a polynomial whose basis is in the last rows of `table`.

    A single coefficient stands for a constant.
    """
    c, basis = coefficients, table[len(table) - len(coefficients) :]
    constant = c[0] if len(c) == 1 else 0.0
    for p in range(count):
        values[p] = constant
    if len(c) == 1:
        return
    # A pass takes three terms, since storing the sum costs more than the arithmetic.
    rest = len(c) % 3
    for i in range(rest, len(c), 3):
        c_0, c_1, c_2 = c[i], c[i + 1], c[i + 2]
        for p in range(count):
            values[p] += c_0 * basis[i, p] + c_1 * basis[i + 1, p] + c_2 * basis[i + 2, p]
    for i in range(rest):
        c_0 = c[i]
        for p in range(count):
            values[p] += c_0 * basis[i, p]


@summing_kernel
def add_products(basis: Array, weights: Array, count: int, sums: Array) -> None:
    """Add to `sums[i]` the sum of the weights times row i of `basis`, over the points."""
    rest = len(basis) % 3
    for i in range(rest, len(basis), 3):
        sum_0 = sum_1 = sum_2 = 0.0
        for p in range(count):
            sum_0 += weights[p] * basis[i, p]
            sum_1 += weights[p] * basis[i + 1, p]
            sum_2 += weights[p] * basis[i + 2, p]
        sums[i] += sum_0
        sums[i + 1] += sum_1
        sums[i + 2] += sum_2
    for i in range(rest):
        sum_0 = 0.0
        for p in range(count):
            sum_0 += weights[p] * basis[i, p]
        sums[i] += sum_0
