"""The cuts on reference cells, against closed forms and brute force."""

import tracemalloc
from fractions import Fraction
from math import prod

import basix
import numpy as np
import pytest

from vardisc_dolfinx.quadrature.clipped import Clipped
from vardisc_dolfinx.quadrature.density import Density
from vardisc_dolfinx.quadrature.element import lagrange
from vardisc_dolfinx.quadrature.law import Law
from vardisc_dolfinx.quadrature.pointwise import control, defect
from vardisc_dolfinx.quadrature.whole import DEFECT

pytestmark = pytest.mark.serial
Cell = basix.CellType
CELLS = [Cell.interval, Cell.triangle, Cell.tetrahedron]


def clipped(cell, q, lower=0.0, upper=1.0, degree=1, gamma=0.0):
    unit = Density(lagrange(cell, 0), np.ones((1, q.shape[1])))
    fields = [q, np.atleast_2d(lower), np.atleast_2d(upper)]
    return Clipped(lagrange(cell, degree), unit, unit, Law(gamma), fields)


def share_above(values, level):
    """The closed form for distinct vertex values, a divided difference, in exact arithmetic."""
    v = [Fraction(x) - Fraction(level) for x in values]
    return sum(max(a, 0) ** (len(v) - 1) / prod(a - b for b in v if b != a) for a in v)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("scale", [1.0, 1e12])
def test_inactive_share_has_its_closed_form(cell, scale):
    q = scale * np.random.default_rng(1).normal(size=(lagrange(cell, 1).size, 200))
    exact = [float(share_above(c, 0) - share_above(c, 1)) for c in q.T]
    found = [clipped(cell, c[:, None]).integrals().sizes[1] for c in q.T]
    np.testing.assert_allclose(found, exact, rtol=1e-11, atol=0)


@pytest.mark.parametrize("cell", CELLS)
def test_degenerate_cuts_keep_the_volume_and_the_moments(cell):
    element = lagrange(cell, 1)
    values = [0.0, 1.0, 0.0, 1.0, 0.5, -1.0, 2.0, 1e-17, -1e-300, 1 + 2e-16, 1e12, -1e12]
    q = np.random.default_rng(2).choice(values, size=(element.size, 3000))
    masses = np.zeros((q.shape[1], element.size, element.size))
    for cells, rule in clipped(cell, q).rules(np.arange(q.shape[1]), 2):
        assert (rule.weights >= 0).all()
        basis = element.tabulate(rule.points[: element.tdim].T)
        parent = cells[rule.parent].repeat(len(basis) // len(rule.parent))
        np.add.at(masses, parent, np.einsum("p,pi,pj->pij", rule.weights, basis, basis))
    np.testing.assert_allclose(masses.sum(axis=(1, 2)), 1.0, rtol=1e-14)
    assert np.abs(masses - element.mass).max() < 1e-15


def test_a_sliver_keeps_its_relative_accuracy():
    found = clipped(Cell.triangle, np.array([[-1e-20], [0.5], [0.25]])).integrals()
    assert found.sizes[0] == pytest.approx(8e-40, rel=1e-14, abs=0)


@pytest.mark.parametrize(("degree", "gamma"), [(1, 0.0), (1, 0.3), (3, 0.0), (2, 0.3)])
def test_the_integrals_agree_with_brute_force(degree, gamma):
    n, element, rng = 1000, lagrange(Cell.triangle, degree), np.random.default_rng(3)
    x, y = (np.mgrid[:n, :n].reshape(2, -1) + 0.5) / n
    # The square maps to the triangle by (x, y) -> (x, (1 - x) y).
    basis, weights = element.tabulate(np.c_[x, (1 - x) * y]), 2 * (1 - x) / n**2
    for _ in range(5):
        q, other, lower = rng.normal(size=(3, element.size, 1)) * [[[2]], [[2]], [[0.3]]]
        u = clipped(Cell.triangle, q, lower, lower + 1, degree, gamma)
        a, z = basis @ lower[:, 0], basis @ other[:, 0]
        values, found = control(basis @ q[:, 0], a, a + 1, gamma), u.integrals()
        assert found.moments[:, 0] == pytest.approx((weights * values) @ basis, abs=3e-6)
        assert not gamma or found.absolute == pytest.approx(weights @ abs(values), abs=3e-6)
        assert u.integrals(other).distance == pytest.approx(weights @ (values - z) ** 2, abs=3e-5)
        inside = weights * (values > a) * (values < a + 1) * (values != 0)
        mass = u.inactive_mass()
        block = mass.blocks_of(mass.changed_cells()).sum(axis=0)
        assert block == pytest.approx((basis.T * inside) @ basis, abs=1e-4)
        brute = weights @ defect(values, z, a, a + 1, gamma) ** 2
        assert 0.998 * brute <= u.defect_squared(other) <= (1.002 if degree == 1 else 1.3) * brute


@pytest.mark.long
@pytest.mark.parametrize(
    ("cell", "degree"), [(Cell.tetrahedron, 2), (Cell.hexahedron, 1), (Cell.tetrahedron, 3)]
)
@pytest.mark.parametrize("steepness", [1.0, 1e3])
@pytest.mark.parametrize("change", [1.0, 1e-6])
def test_the_cheap_rule_of_the_bound_stays_above_the_fine_one(cell, degree, steepness, change):
    element, rng = lagrange(cell, degree), np.random.default_rng(5)
    for _ in range(12):  # Each is a few cells of a coarse mesh, with strongly curved levels.
        plane = (element.nodes - 0.3) @ rng.normal(size=(3, 4))
        q = steepness * (plane + 0.2 * rng.normal(size=plane.shape))
        other = q + change * steepness * rng.normal(size=q.shape)
        u = clipped(cell, q, degree=degree)
        fine = u._integrals(DEFECT, other).square
        assert fine <= u.defect_squared(other) <= 1.5 * fine


def test_the_memory_does_not_grow_with_the_cut_cells():
    element = lagrange(Cell.tetrahedron, 2)
    q = (element.nodes @ [3.0, 1, 0.5] + element.nodes[:, 0] ** 2 - 1)[:, None]

    def peak(n):
        u = clipped(Cell.tetrahedron, q.repeat(n, axis=1), degree=2)
        tracemalloc.start()
        u.integrals()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size - 2 * u.arguments[0].nbytes

    peak(1)
    assert peak(4000) < 1.2 * peak(400)
