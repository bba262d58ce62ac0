"""Treat successive stages with equal data as one control field, on their cells in space and time.

On a wall or on a coarse mesh, Python's work for a single stage would exceed the arithmetic.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..linalg.block_matrices import block_diagonal
from ..linalg.matrices import submatrix
from ..linalg.scope import Scope
from ..parallel import total
from ..quadrature.density import Density
from .component_patch import ComponentPatch
from .coupling import MatrixCoupling
from .field import FieldOperator
from .timeline import Timeline

# A group has at most so many nodal values on a rank, so that they stay in the processor's cache.
_NODAL_VALUES = 1 << 18


def grouped(
    timeline: Timeline, stages: Sequence[FieldOperator]
) -> tuple[Timeline, list[FieldOperator]]:
    """Return the timeline of the groups, and the operator of each. Equal groups share theirs."""
    comm = timeline.comm
    nodal_values = total(comm, sum(math.prod(part.shape) for part in stages[0].parts), MPI.MAX)
    longest = _NODAL_VALUES // nodal_values
    # Under a cross term, the coupling changes with the state.
    alike = [timeline.trajectories == 1 and _have_same_data(*pair) for pair in pairwise(stages)]
    # Stages have equal data if they are in one run.
    runs = np.cumsum([0, *(1 - total(comm, alike, MPI.MIN))])
    firsts = [0]
    for k in range(1, len(stages)):
        if runs[k] != runs[k - 1] or k - firsts[-1] >= longest:
            firsts.append(k)

    groups = []
    couplings: dict[tuple[int, int], MatrixCoupling] = {}
    distinct: dict[tuple[float, bytes], FieldOperator] = {}
    for first, stop in pairwise([*firsts, len(stages)]):
        u, weights = stages[first], timeline.weights[first:stop] / timeline.weights[first]
        key = runs[first], weights.tobytes()
        if key not in distinct and len(weights) > 1:
            of_coupling = id(u.P.transpose), len(weights)
            if of_coupling not in couplings:
                couplings[of_coupling] = _repeated_coupling(u, len(weights))
            parts = [_repeated_part(part, weights) for part in u.parts]
            u = replace(u, parts=parts, coupling=couplings[of_coupling])
        groups.append(distinct.setdefault(key, u))
    return timeline.grouped(firsts), groups


def _have_same_data(a: FieldOperator, b: FieldOperator) -> bool:
    """Return whether two stages have one coupling, and on this rank equal bounds and costs."""
    pairs = zip(a.data(), b.data(), strict=True)
    return a.P.transpose is b.P.transpose and all(x is y or np.array_equal(x, y) for x, y in pairs)


def _repeated_part(part: ComponentPatch, weights: Array) -> ComponentPatch:
    """Return the part with the entities of one stage after another, given the stages' weights."""

    def tiled(nodal: Array) -> Array:
        return nodal if nodal.shape[1] == 1 else np.tile(nodal, len(weights))

    def weighted(density: Density) -> Density:
        return Density(density.element, np.hstack([w * density.nodal for w in weights]))

    volume = weighted(part.volume)
    return replace(
        part,
        volume=volume,
        density=volume if part.density is part.volume else weighted(part.density),
        reference=tiled(part.reference),
        bounds=[tiled(bound) for bound in part.bounds],
    )


def _repeated_coupling(u: FieldOperator, count: int) -> MatrixCoupling:
    """Return the coupling of `count` stages. Its rows run by part, node, stage and entity."""
    transpose = u.P.transpose
    assert transpose is not None
    size, rows = transpose.getLocalSize()
    by_stage = np.arange(count * rows).reshape(count, rows)
    order, start = [np.zeros(0, int)], 0
    for part in u.parts:
        stop = start + math.prod(part.shape)
        order.append(by_stage[:, start:stop].reshape(count, *part.shape).transpose(1, 0, 2).ravel())
        start = stop
    with Scope() as scope:
        blocks = scope.own(block_diagonal([transpose] * count, transpose))
        repeated = submatrix(blocks, np.arange(count * size), np.concatenate(order))
    return MatrixCoupling(repeated, np.tile(u.P.term_sizes, count), u.P.norm)
