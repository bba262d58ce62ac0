"""Products with many vectors at once."""

import numpy as np
import pytest
from helpers import WORLD

from vardisc_dolfinx.linalg.matrices import from_rows, multiply_rows
from vardisc_dolfinx.linalg.scope import Scope


@pytest.mark.short
@pytest.mark.parametrize("transpose", [False, True])
def test_rows_are_multiplied_as_by_a_dense_matrix(transpose):
    """The last of several ranks owns nothing."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(7, 5)) * (rng.random((7, 5)) < 0.6)

    def owned(size):
        return [*np.array_split(np.arange(size), max(WORLD.size - 1, 1)), np.arange(0)][WORLD.rank]

    own = A[owned(7)]
    csr = (own != 0).sum(axis=1), np.nonzero(own)[1].copy(), own[own != 0]
    dense = A.T if transpose else A
    with Scope() as scope:
        matrix = scope.own(from_rows(*csr, len(owned(5)), WORLD))
        for count in (1, 2, 9):
            x = rng.normal(size=(count, dense.shape[1]))
            found = multiply_rows(matrix, x[:, owned(dense.shape[1])], transpose)
            np.testing.assert_allclose(found, (x @ dense.T)[:, owned(len(dense))], atol=1e-14)


@pytest.mark.short
@pytest.mark.parametrize("transpose", [False, True])
def test_a_rank_may_own_entries_of_the_product_but_none_of_the_factor(transpose):
    inputs = 3 * (WORLD.rank == 0)
    height, width = (inputs, 2) if transpose else (2, inputs)
    columns = WORLD.allreduce(width)
    csr = np.full(height, columns), np.tile(np.arange(columns), height), np.ones(height * columns)
    with Scope() as scope:
        matrix = scope.own(from_rows(*csr, width, WORLD))
        found = multiply_rows(matrix, np.ones((9, inputs)), transpose)
    np.testing.assert_array_equal(found, np.full((9, 2), 3.0))
