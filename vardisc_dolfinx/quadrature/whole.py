"""Find the cells on which the law is one polynomial, and integrate it there by mass matrices.

The kernels take the cells in *chunks*: work arrays of shape `(nodes, CHUNK)`, of which the first
`count` columns are in use. The innermost loops run over these cells, as vector instructions need.
"""

import numpy as np

from ..arrays import Array, Indices, Mask
from .compiler import kernel, summing_kernel
from .pointwise import INACTIVE, LOWER, SET_COUNT, control, defect, label

# How many cells a kernel takes at once.
CHUNK = 128
# The label of a cell that is not whole.
CUT = 3
# The *task* says what the integrand f is: the law's function, or its defect against `other`.
VALUE, DEFECT = range(2)
# Indices into `totals`: ∫ f², ∫ |f|, ∫ (f - other)², and the first of the sets' sizes.
SQUARE, ABSOLUTE, DISTANCE, SIZES = range(4)
TOTAL_COUNT = SIZES + SET_COUNT


def sorting_work(nodes: int) -> tuple[Array, Indices]:
    """Return the arguments `work` and `regions` of `sort_cells`, for this many nodes in a cell."""
    return np.empty((5, nodes, CHUNK)), np.empty((nodes, CHUNK), np.int64)


def mass_work(tensor: Array) -> tuple[Array, Array]:
    """Return the arguments `work` and `densities` of the kernels that take this mass tensor."""
    return np.zeros((7, tensor.shape[1], CHUNK)), np.zeros((len(tensor), CHUNK))


@kernel
def _load(nodal: Array, start: int, count: int, chunk: Array) -> None:
    """Copy `count` cells of a nodal array into a chunk. An axis of length 1 is broadcast."""
    for i in range(len(chunk)):
        row = nodal[i if len(nodal) > 1 else 0]
        target = chunk[i]
        if len(row) > 1:
            source = row[start : start + count]
            for e in range(count):
                target[e] = source[e]
        else:
            for e in range(count):
                target[e] = row[0]


@kernel
def _is_loaded(nodal: Array, start: int) -> bool:
    """Return whether the chunk before has left these data behind: they are alike on all cells."""
    return start > 0 and nodal.shape[1] == 1


@kernel
def _load_bernstein(
    nodal: Array, start: int, count: int, conversion: Array, scratch: Array, chunk: Array
) -> None:
    """Fill a chunk with the Bernstein coefficients of `count` cells of a nodal array.

    The rows of `conversion` sum to 1, so it may be applied to the differences from the first node.
    In that way a constant stays exact.
    """
    if _is_loaded(nodal, start):
        return
    if len(conversion) == 0 or len(nodal) == 1:
        _load(nodal, start, count, chunk)
        return
    _load(nodal, start, count, scratch)
    for i in range(len(chunk)):
        for e in range(count):
            chunk[i, e] = scratch[0, e]
        for j in range(1, len(chunk)):
            factor = conversion[i, j]
            if factor:
                for e in range(count):
                    chunk[i, e] += factor * (scratch[j, e] - scratch[0, e])


@kernel
def sort_cells(
    q: Array, lower: Array, upper: Array, other: Array, gamma: float, task: int,
    conversion: Array, labels: Indices, work: Array, regions: Indices,
) -> None:  # fmt: skip
    """Fill `labels` with the set of each whole cell, and with `CUT` for the others.

    The integrand is linear on convex regions of its arguments q, lower, upper and other. If one
    region holds all Bernstein coefficients of a cell, it holds all values, and the cell is whole.
    A region's number has these digits, of which the later ones are 0 where they do not matter:

        weight         digit
        1              the set, from 0 to 3
        4              for the defect, outside the inactive set: the sign of ζ
        12             for the defect, outside the inactive set: whether the bounds are equal
        24 · (1, 3, 9) with sparsity: the signs of u, lower and upper

    Args:
        q, lower, upper, other: Nodal arrays.
        gamma: The parameter of the `Law`.
        task: `VALUE` or `DEFECT`.
        conversion: The matrix from nodal values to Bernstein coefficients. It is empty for linear
            simplices, where the two are the same.
        labels: The result, with one entry for each cell.
        work, regions: From `sorting_work`.
    """
    u = work[0]  # It holds q at first.
    lowers, uppers, others = work[1], work[2], work[3]
    scratch = work[4]
    for start in range(0, len(labels), CHUNK):
        count = min(CHUNK, len(labels) - start)
        _load_bernstein(q, start, count, conversion, scratch, u)
        _load_bernstein(lower, start, count, conversion, scratch, lowers)
        _load_bernstein(upper, start, count, conversion, scratch, uppers)
        if task == DEFECT:
            _load_bernstein(other, start, count, conversion, scratch, others)
        for i in range(len(q)):
            for e in range(count):
                u[i, e] = control(u[i, e], lowers[i, e], uppers[i, e], gamma)
                regions[i, e] = label(u[i, e], lowers[i, e], uppers[i, e], gamma) - LOWER
            if task == DEFECT:
                for e in range(count):
                    zeta = defect(u[i, e], others[i, e], lowers[i, e], uppers[i, e], gamma)
                    active = regions[i, e] != INACTIVE - LOWER
                    equal_bounds = lowers[i, e] == uppers[i, e]
                    regions[i, e] += active * (4 * _sign_digit(zeta) + 12 * equal_bounds)
            if gamma:
                for e in range(count):
                    regions[i, e] += 24 * (
                        _sign_digit(u[i, e])
                        + 3 * _sign_digit(lowers[i, e])
                        + 9 * _sign_digit(uppers[i, e])
                    )
        for i in range(1, len(q)):
            for e in range(count):
                regions[0, e] = regions[0, e] if regions[i, e] == regions[0, e] else -1
        sets = labels[start : start + count]
        for e in range(count):
            sets[e] = CUT if regions[0, e] < 0 else regions[0, e] % SET_COUNT + LOWER


@kernel
def _sign_digit(x: float) -> int:
    """Return 0 if x is zero, 1 if it is positive, and 2 if it is negative."""
    return (x > 0) + 2 * (x < 0)


@kernel
def integrand(
    q: Array, lower: Array, upper: Array, other: Array, count: int,
    gamma: float, excess: bool, task: int, f: Array,
) -> None:  # fmt: skip
    """Fill `f` with the integrand of a task at `count` points, and overwrite `q` with the control.

    All arrays have one value for each point. `gamma` and `excess` are those of the `Law`.
    """
    for p in range(count):
        u = control(q[p], lower[p], upper[p], gamma)
        f[p] = q[p] - u if excess else u
        q[p] = u
    if task == DEFECT:
        for p in range(count):
            f[p] = defect(q[p], other[p], lower[p], upper[p], gamma)


@summing_kernel
def _times_mass(
    tensor: Array, densities: Array, f: Array, count: int, moments: Array, row: Array
) -> None:
    """Fill a chunk with the moments ∫ f φ_i = Σ_k densities[k] Σ_j tensor[k, i, j] f[j].

    `f` and `densities` are chunks of nodal values. `row` is room for the inner sum.
    """
    last = len(f) - 1
    for i in range(len(f)):
        for k in range(len(tensor)):
            # The first and the last term share their loops with the work before and after them.
            entry = tensor[k, i, 0] if last else 0.0
            for e in range(count):
                row[e] = entry * f[0, e]
            for j in range(1, last):
                entry = tensor[k, i, j]
                for e in range(count):
                    row[e] += entry * f[j, e]
            entry = tensor[k, i, last]
            for e in range(count):
                earlier = moments[i, e] if k else 0.0
                moments[i, e] = earlier + densities[k, e] * (row[e] + entry * f[last, e])


@summing_kernel
def integrate_whole(
    q: Array, lower: Array, upper: Array, other: Array, gamma: float, excess: bool, task: int,
    labels: Indices, tensor: Array, density: Array, volumes: Array,
    moments: Array, totals: Array, work: Array, densities: Array,
) -> None:  # fmt: skip
    """Integrate the integrand f of a task over the whole cells, where it equals its interpolant.

    Args:
        q, lower, upper, other: Nodal arrays.
        gamma, excess: The parameters of the `Law`.
        task: `VALUE` or `DEFECT`.
        labels: The result of `sort_cells` for this task.
        tensor: The `mass_tensor` of the elements of q and of the density.
        density: The nodal array of the density.
        volumes: Each cell's contribution to the size of its set.
        moments: Is set to ∫ f φ_i, with shape `(nodes, n)`, and to zero on cut cells.
        totals: Is increased by the integrals over all whole cells.
        work, densities: From `mass_work`.
    """
    u = work[0]  # It holds q at first.
    lowers, uppers, others = work[1], work[2], work[3]
    f = work[4]
    f_moments = work[5]
    row = work[6, 0]
    for start in range(0, len(labels), CHUNK):
        count = min(CHUNK, len(labels) - start)
        sets = labels[start : start + count]
        sizes = volumes[start : start + count]
        _load(q, start, count, u)
        for nodal, chunk in ((lower, lowers), (upper, uppers), (other, others)):
            if not _is_loaded(nodal, start):
                _load(nodal, start, count, chunk)
        _load(density, start, count, densities)
        for i in range(len(q)):
            integrand(u[i], lowers[i], uppers[i], others[i], count, gamma, excess, task, f[i])
            for e in range(count):
                f[i, e] = 0.0 if sets[e] == CUT else f[i, e]
        _times_mass(tensor, densities, f, count, f_moments, row)

        # ∫ f² = Σ f_i ∫ f φ_i. `row` gathers ∫ f = Σ ∫ f φ_i on each cell, which gives ∫ |f|
        # where f keeps its sign.
        square = absolute = 0.0
        for e in range(count):
            row[e] = 0.0
        for i in range(len(q)):
            target = moments[i, start : start + count]
            for e in range(count):
                target[e] = f_moments[i, e]
                square += f[i, e] * f_moments[i, e]
                row[e] += f_moments[i, e]
        for e in range(count):
            absolute += abs(row[e])
        totals[SQUARE] += square
        totals[ABSOLUTE] += absolute

        # The same for f - other. If `other` is zero, `square` is its integral already.
        if task == VALUE and (other.size > 1 or other[0, 0] != 0):
            for i in range(len(q)):
                for e in range(count):
                    f[i, e] = 0.0 if sets[e] == CUT else f[i, e] - others[i, e]
            _times_mass(tensor, densities, f, count, f_moments, row)
            square = 0.0
            for i in range(len(q)):
                for e in range(count):
                    square += f[i, e] * f_moments[i, e]
        totals[DISTANCE] += square

        for k in range(SET_COUNT):
            size = 0.0
            for e in range(count):
                size += sizes[e] if sets[e] == k + LOWER else 0.0
            totals[SIZES + k] += size


@kernel
def apply_masses(
    inside: Mask, tensor: Array, density: Array, cut: Indices, blocks: Array, x: Array,
    work: Array, densities: Array,
) -> None:  # fmt: skip
    """Multiply the nodal array `x` in place by a matrix with one block for each cell.

    On the cells `inside`, the block is the mass matrix that `tensor` and `density` give. On the
    sorted cells `cut`, it is the one in `blocks`. On all others it is zero. `work` and `densities`
    come from `mass_work`.
    """
    original = work[0]
    product = work[1]
    row = work[2, 0]
    next_cut = 0
    for start in range(0, len(inside), CHUNK):
        count = min(CHUNK, len(inside) - start)
        _load(x, start, count, original)
        _load(density, start, count, densities)
        _times_mass(tensor, densities, original, count, product, row)
        kept = inside[start : start + count]
        for i in range(len(x)):
            target = x[i, start : start + count]
            for e in range(count):
                target[e] = product[i, e] if kept[e] else 0.0
        while next_cut < len(cut) and cut[next_cut] < start + count:
            cell = cut[next_cut]
            for i in range(len(x)):
                for j in range(len(x)):
                    x[i, cell] += blocks[next_cut, i, j] * original[j, cell - start]
            next_cut += 1
