"""The cuts on reference cells, against closed forms and brute force."""

from fractions import Fraction
from math import prod

import basix
import numpy as np
import pytest

from vardisc_dolfinx.quadrature.element import lagrange
from vardisc_dolfinx.quadrature.partition import partition

pytestmark = pytest.mark.serial
CELLS = [basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron]
LEVELS = [(0, 1), (0, 2)]


def cut(cell, q, lower=0.0, upper=1.0):
    fields = [q, np.full((1, 1), lower), np.full((1, 1), upper)]
    return partition(lagrange(cell, 1), fields, LEVELS, 2)


def share(result, where):
    """The part of each cell on which `where(signs)` holds."""
    pieces = result.pieces
    weights = pieces.weights.sum(axis=0) * where(pieces.signs)
    return np.bincount(pieces.parent, weights, len(result.whole)) + result.whole * where(
        result.signs
    )


def share_above(values, level):
    """The closed form for distinct vertex values, a divided difference, in exact arithmetic."""
    v = [Fraction(x) - Fraction(level) for x in values]
    return sum(max(a, 0) ** (len(v) - 1) / prod(a - b for b in v if b != a) for a in v)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("scale", [1.0, 1e12])
def test_inactive_share_has_its_closed_form(cell, scale):
    q = scale * np.random.default_rng(1).normal(size=(lagrange(cell, 1).size, 200))
    exact = [float(share_above(c, 0) - share_above(c, 1)) for c in q.T]
    found = share(cut(cell, q), lambda s: (s[0] > 0) & (s[1] < 0))
    np.testing.assert_allclose(found, exact, rtol=1e-11, atol=0)


@pytest.mark.parametrize("cell", CELLS)
def test_degenerate_cuts_keep_the_volume_and_the_moments(cell):
    element = lagrange(cell, 1)
    values = [0.0, 1.0, 0.0, 1.0, 0.5, -1.0, 2.0, 1e-17, -1e-300, 1 + 2e-16, 1e12, -1e12]
    q = np.random.default_rng(2).choice(values, size=(element.size, 3000))
    result = cut(cell, q)
    pieces = result.pieces
    assert (pieces.weights >= 0).all()
    np.testing.assert_allclose(share(result, lambda s: s[0] < 2), 1.0, rtol=1e-14)
    basis = element.tabulate(pieces.points)
    masses = np.zeros((q.shape[1], element.size, element.size))
    np.add.at(masses, pieces.parent, np.einsum("pm,pmi,pmj->mij", pieces.weights, basis, basis))
    assert np.abs(masses[~result.whole] - element.mass).max() < 1e-15
    for k, bound in enumerate((0.0, 1.0)):
        assert ((pieces.values[0] - bound) * pieces.signs[k] >= -1e-15).all()


def test_a_sliver_keeps_its_relative_accuracy():
    result = cut(basix.CellType.triangle, np.array([[-1e-20], [0.5], [0.25]]))
    assert share(result, lambda s: s[0] < 0)[0] == pytest.approx(8e-40, rel=1e-14, abs=0)


def test_the_integral_agrees_with_brute_force():
    n = 1500
    x, y = (np.mgrid[:n, :n].reshape(2, -1) + 0.5) / n
    for q in np.random.default_rng(3).normal(0.5, 2.0, size=(5, 3)) - [9, 0, -9]:
        # The square maps to the triangle by (x, y) -> (x, (1 - x) y).
        values = q[0] + (q[1] - q[0]) * x + (q[2] - q[0]) * (1 - x) * y
        brute = np.mean(2 * (1 - x) * np.clip(values, 0, 1) * x)
        pieces = cut(basix.CellType.triangle, q[:, None]).pieces
        found = (pieces.weights * np.clip(pieces.values[0], 0, 1) * pieces.points[..., 0]).sum()
        assert found == pytest.approx(brute, abs=1e-6)
