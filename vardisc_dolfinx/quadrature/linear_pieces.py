"""Integrate a law over cut simplices on which its arguments are linear, and the weight constant.

Each piece then needs only the values at its vertices, and no rule has to be stored. That is the
most common case, and several times as fast as `pieces`.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Indices
from .compiler import kernel
from .element import select
from .law import Law
from .planar import Levels, split_first
from .pointwise import INACTIVE, LOWER, control, defect, label
from .whole import ABSOLUTE, DEFECT, DISTANCE, SIZES, SQUARE, TOTAL_COUNT

#: The task of integrating χ φ_i φ_j, beside those of `whole`.
MASS = DEFECT + 1


def integrate_linear_pieces(
    law: Law,
    functions: Sequence[Array],
    levels: Levels,
    cells: Indices,
    task: int,
    densities: Array,
    volumes: Array,
) -> tuple[Array, Array]:
    """Return the integrals of a task on each of some cells, and their `totals` as in `whole`.

    The integrals are ∫ f φ_i with shape `(cells, nodes, 1)`, or for the task `MASS` the blocks
    ∫ χ φ_i φ_j with shape `(cells, nodes, nodes)`.

    Args:
        law: The law.
        functions: The nodal arrays of its `level_functions`, and last that of `other`.
        levels: The pairs of these along which the cells are cut.
        cells: The cells.
        task: `VALUE`, `DEFECT` or `MASS`.
        densities: The integral of the weight over each of the `cells`.
        volumes: The same for the weight of the sets' sizes.
    """
    vertices = len(functions[0])
    nodal = np.empty((len(functions), vertices, len(cells)))
    for target, function in zip(nodal, functions, strict=True):
        target[:] = select(function, cells)
    capacity = 64  # A guess of the most pieces of one cell, which grows until they fit.
    while True:
        results = np.zeros((len(cells), vertices, vertices if task == MASS else 1))
        totals = np.zeros(TOTAL_COUNT)
        share, values = np.empty(capacity), np.empty((capacity, vertices, len(nodal) + vertices))
        if _integrate(
            nodal, np.array(levels, dtype=np.int64), law.gamma, law.excess, task,
            densities, volumes, results, totals, share, values, np.empty((2, vertices)),
            (0,) * vertices, (0,) * len(nodal),
        ):  # fmt: skip
            return results, totals
        capacity *= 4


@kernel
def _integrate(
    nodal: Array, levels: Indices, gamma: float, excess: bool, task: int,
    densities: Array, volumes: Array, results: Array, totals: Array,
    share: Array, values: Array, work: Array,
    each_vertex: tuple[int, ...], each_function: tuple[int, ...],
) -> bool:  # fmt: skip
    """Add to `results` and `totals`. Return whether all pieces fitted into `share` and `values`.

    The basis functions φ ride along behind the functions of `nodal`. Of the two tuples only the
    lengths count: Numba compiles for these, and so unrolls the short loops.
    """
    functions, vertices = len(each_function), len(each_vertex)
    # The rule of degree 2 has a point near each vertex. Its barycentric coordinates are `far` for
    # all other vertices, and by `extra` more for that one.
    extra = 1 / np.sqrt(vertices + 1)
    far = (1 - extra) / vertices
    sums, weighted = work[0], work[1]
    for cell in range(nodal.shape[2]):
        for vertex in range(vertices):
            for k in range(functions):
                values[0, vertex, k] = nodal[k, vertex, cell]
            for i in range(vertices):
                values[0, vertex, functions + i] = i == vertex
        count = split_first(levels, share, values, vertices, functions + vertices)
        if count < 0:
            return False
        for piece in range(count):
            v = values[piece]
            q = lower = upper = other = 0.0
            for vertex in range(vertices):
                q += far * v[vertex, 0]
                lower += far * v[vertex, 1]
                upper += far * v[vertex, 2]
                other += far * v[vertex, functions - 1]
            # One set holds the whole piece, so any of its points gives the label.
            lower_0, upper_0 = lower + extra * v[0, 1], upper + extra * v[0, 2]
            u_0 = control(q + extra * v[0, 0], lower_0, upper_0, gamma)
            set_label = label(u_0, lower_0, upper_0, gamma)
            totals[SIZES + set_label - LOWER] += share[piece] * volumes[cell]
            weight = share[piece] * densities[cell] / vertices
            if task == MASS:
                if set_label == INACTIVE:
                    _add_block(v, vertices, functions, weight / (vertices + 1), sums, results[cell])
                continue
            integral = square = distance = 0.0
            for p in range(vertices):
                q_p, other_p = q + extra * v[p, 0], other + extra * v[p, functions - 1]
                lower_p, upper_p = lower + extra * v[p, 1], upper + extra * v[p, 2]
                f = control(q_p, lower_p, upper_p, gamma)
                if task == DEFECT:
                    f = defect(f, other_p, lower_p, upper_p, gamma)
                elif excess:
                    f = q_p - f
                weighted[p] = weight * f
                integral += weight * f
                square += weight * f * f
                distance += weight * (f - other_p) ** 2
            totals[SQUARE] += square
            totals[ABSOLUTE] += abs(integral)
            totals[DISTANCE] += distance
            for vertex in range(vertices):
                factor = far * integral + extra * weighted[vertex]
                for i in range(vertices):
                    results[cell, i, 0] += factor * v[vertex, functions + i]
    return True


@kernel
def _add_block(
    v: Array, vertices: int, first: int, factor: float, sums: Array, block: Array
) -> None:
    """Add a piece's ∫ φ_i φ_j, which is `factor` times Σ φ_i φ_j + Σ φ_i Σ φ_j over its vertices.

    The values of φ are the columns of `v` from `first` on.
    """
    for i in range(vertices):
        sums[i] = 0.0
        for vertex in range(vertices):
            sums[i] += v[vertex, first + i]
        for j in range(i + 1):
            entry = sums[i] * sums[j]
            for vertex in range(vertices):
                entry += v[vertex, first + i] * v[vertex, first + j]
            block[i, j] += factor * entry
            block[j, i] = block[i, j]
