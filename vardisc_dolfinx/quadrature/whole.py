"""Cells on which the law is one polynomial. Mass matrices integrate it, with no quadrature.

The kernels take the cells in chunks, with the cells on the last axis, as vector instructions need.
"""

import numpy as np

from ..arrays import Array, Indices, Mask
from .compiler import kernel, summing_kernel
from .pointwise import INACTIVE, LOWER, control, defect, label

CHUNK = 128
# The label of a cell that is not whole.
CUT = 3
# What f is: the law's function, or its defect against `other`.
VALUE, DEFECT = range(2)
# The places of the totals: ∫ f², ∫ |f|, ∫ (f - other)², and the sizes of the four sets.
SQUARE, ABSOLUTE, DISTANCE, SIZES = range(4)


def work_arrays(tensor: Array) -> tuple[Array, Array]:
    """Room for the chunks of seven fields and of the density, for this mass tensor."""
    return np.zeros((7, tensor.shape[1], CHUNK)), np.zeros((len(tensor), CHUNK))


@kernel
def take(field: Array, start: int, count: int, chunk: Array) -> None:
    """Copy `count` cells of a field, either axis of which may have length 1."""
    for i in range(len(chunk)):
        row, target = field[i if len(field) > 1 else 0], chunk[i]
        if len(row) > 1:
            source = row[start : start + count]
            for e in range(count):
                target[e] = source[e]
        else:
            for e in range(count):
                target[e] = row[0]


@kernel
def _take_bernstein(
    field: Array, start: int, count: int, conversion: Array, nodal: Array, chunk: Array
) -> None:
    """As `take`, in the Bernstein basis. A constant stays exact."""
    if len(conversion) == 0 or len(field) == 1:
        take(field, start, count, chunk)
        return
    take(field, start, count, nodal)
    for i in range(len(chunk)):
        for e in range(count):
            chunk[i, e] = nodal[0, e]
        for j in range(1, len(chunk)):
            factor = conversion[i, j]
            for e in range(count if factor else 0):
                chunk[i, e] += factor * (nodal[j, e] - nodal[0, e])


@kernel
def sort_cells(
    q: Array, lower: Array, upper: Array, other: Array, gamma: float, task: int, conversion: Array,
    labels: Indices, work: Array, regions: Indices,
) -> None:  # fmt: skip
    """Label each cell with its set, or with `CUT`.

    The law is linear on convex regions of its arguments. If one of them holds all Bernstein
    coefficients of a cell, it holds all values. `conversion` is empty for linear simplices.
    """
    Q, A, B, Z, nodal = work[0], work[1], work[2], work[3], work[4]
    for start in range(0, len(labels), CHUNK):
        count = min(CHUNK, len(labels) - start)
        _take_bernstein(q, start, count, conversion, nodal, Q)
        _take_bernstein(lower, start, count, conversion, nodal, A)
        _take_bernstein(upper, start, count, conversion, nodal, B)
        if task == DEFECT:
            _take_bernstein(other, start, count, conversion, nodal, Z)
        for i in range(len(q)):
            for e in range(count):
                Q[i, e] = control(Q[i, e], A[i, e], B[i, e], gamma)
                regions[i, e] = label(Q[i, e], A[i, e], B[i, e], gamma) - LOWER
            for e in range(count if task == DEFECT else 0):
                zeta = defect(Q[i, e], Z[i, e], A[i, e], B[i, e], gamma)
                resting = regions[i, e] != INACTIVE - LOWER
                regions[i, e] += resting * (4 * _side(zeta) + 12 * (A[i, e] == B[i, e]))
            for e in range(count if gamma else 0):
                regions[i, e] += 24 * (_side(Q[i, e]) + 3 * _side(A[i, e]) + 9 * _side(B[i, e]))
        for e in range(count):
            same = True
            for i in range(1, len(q)):
                same &= regions[i, e] == regions[0, e]
            labels[start + e] = regions[0, e] % 4 + LOWER if same else CUT


@kernel
def _side(x: float) -> int:
    return (x > 0) + 2 * (x < 0)


@kernel
def integrand(
    Q: Array,
    A: Array,
    B: Array,
    Z: Array,
    count: int,
    gamma: float,
    excess: bool,
    task: int,
    f: Array,
) -> None:
    """What a task integrates, from values of q, the bounds and `other`. Q becomes the control."""
    for e in range(count):
        u = control(Q[e], A[e], B[e], gamma)
        f[e], Q[e] = Q[e] - u if excess else u, u
    for e in range(count if task == DEFECT else 0):
        f[e] = defect(Q[e], Z[e], A[e], B[e], gamma)


@summing_kernel
def _times_mass(
    tensor: Array, density: Array, f: Array, count: int, result: Array, row: Array
) -> None:
    """∫ f φ_i on a chunk, from the nodal values of f and of the density."""
    for i in range(len(f)):
        for e in range(count):
            result[i, e] = 0.0
        for k in range(len(tensor)):
            for e in range(count):
                row[e] = 0.0
            for j in range(len(f)):
                entry = tensor[k, i, j]
                for e in range(count):
                    row[e] += entry * f[j, e]
            for e in range(count):
                result[i, e] += density[k, e] * row[e]


@summing_kernel
def integrate_whole(
    q: Array, lower: Array, upper: Array, other: Array, gamma: float, excess: bool, task: int,
    labels: Indices, tensor: Array, density: Array, volumes: Array, moments: Array, totals: Array,
    work: Array, weight: Array,
) -> None:  # fmt: skip
    """Set the moments ∫ f φ_i, which are zero on cut cells, and add to the totals."""
    Q, A, B, Z, f, b, row = work[0], work[1], work[2], work[3], work[4], work[5], work[6, 0]
    for start in range(0, len(labels), CHUNK):
        count = min(CHUNK, len(labels) - start)
        sets, sizes = labels[start : start + count], volumes[start : start + count]
        take(q, start, count, Q)
        take(lower, start, count, A)
        take(upper, start, count, B)
        take(other, start, count, Z)
        take(density, start, count, weight)
        for i in range(len(q)):
            integrand(Q[i], A[i], B[i], Z[i], count, gamma, excess, task, f[i])
            for e in range(count):
                f[i, e] = 0.0 if sets[e] == CUT else f[i, e]
        _times_mass(tensor, weight, f, count, b, row)
        square = absolute = 0.0
        for e in range(count):
            row[e] = 0.0
        for i in range(len(q)):
            target = moments[i, start : start + count]
            for e in range(count):
                target[e] = b[i, e]
                square += f[i, e] * b[i, e]
                row[e] += b[i, e]
        for e in range(count):
            absolute += abs(row[e])
        totals[SQUARE] += square
        totals[ABSOLUTE] += absolute
        if task == VALUE and (other.size > 1 or other[0, 0] != 0):
            for i in range(len(q)):
                for e in range(count):
                    f[i, e] = 0.0 if sets[e] == CUT else f[i, e] - Z[i, e]
            _times_mass(tensor, weight, f, count, b, row)
            square = 0.0
            for i in range(len(q)):
                for e in range(count):
                    square += f[i, e] * b[i, e]
        totals[DISTANCE] += square
        for k in range(4):
            size = 0.0
            for e in range(count):
                size += sizes[e] if sets[e] == k + LOWER else 0.0
            totals[SIZES + k] += size


@kernel
def apply_masses(
    inside: Mask,
    tensor: Array,
    density: Array,
    cut: Indices,
    blocks: Array,
    x: Array,
    work: Array,
    weight: Array,
) -> None:
    """Multiply x by the mass matrix on cells `inside`, by a block on `cut` ones, or else by 0."""
    f, b, row, next_cut = work[0], work[1], work[2, 0], 0
    for start in range(0, len(inside), CHUNK):
        count = min(CHUNK, len(inside) - start)
        take(x, start, count, f)
        take(density, start, count, weight)
        _times_mass(tensor, weight, f, count, b, row)
        kept = inside[start : start + count]
        for i in range(len(x)):
            target = x[i, start : start + count]
            for e in range(count):
                target[e] = b[i, e] if kept[e] else 0.0
        while next_cut < len(cut) and cut[next_cut] < start + count:
            for i in range(len(x)):
                for j in range(len(x)):
                    x[i, cut[next_cut]] += blocks[next_cut, i, j] * f[j, cut[next_cut] - start]
            next_cut += 1
