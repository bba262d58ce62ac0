"""Matrices that are joined on several ranks multiply as their blocks do."""

import numpy as np
import pytest
from helpers import WORLD

from vardisc_dolfinx.linalg.block_matrices import block_matrix
from vardisc_dolfinx.linalg.matrices import from_entries, multiply
from vardisc_dolfinx.linalg.scope import Scope


@pytest.mark.short
def test_rows_of_blocks_with_gaps_and_an_empty_rank():
    rng, is_empty = np.random.default_rng(WORLD.rank), WORLD.rank == 1
    heights, widths = (rng.integers(1, 6, count) * (not is_empty) for count in (2, 3))

    def random(height, width):
        dense = rng.normal(size=(height, WORLD.allreduce(width)))
        rows, columns = np.nonzero(dense > 0)
        return from_entries(rows[::-1], columns[::-1], dense[rows, columns], (height, width), WORLD)

    with Scope() as scope:
        blocks = [[scope.own(random(height, width)) for width in widths] for height in heights]
        blocks[0][1] = blocks[1][2] = None
        x = [rng.normal(size=width) for width in widths]
        expected = [
            sum(multiply(A, part) for A, part in zip(row, x, strict=True) if A is not None)
            for row in blocks
        ]
        found = multiply(scope.own(block_matrix(blocks, WORLD)), np.concatenate(x))
    np.testing.assert_allclose(found, np.concatenate(expected), atol=1e-14)
