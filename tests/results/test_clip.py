"""`vd.clip` on meshes."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, clipped, function, integrate, perturb, reaction, tagged, unit_mesh

import vardisc_dolfinx as vd


@pytest.mark.short
@pytest.mark.parametrize(("dim", "n"), [(1, 1), (1, 7), (2, 1), (2, 5), (3, 3)])
def test_a_ramp_has_its_closed_forms(dim, n):
    msh = perturb(unit_mesh(dim, n), n)
    u = vd.clip(function(msh, lambda x: x[0]), 0.25, 0.6)
    assert u.integral() == pytest.approx(0.25**2 + (0.36 - 0.0625) / 2 + 0.24, rel=1e-13)
    assert u.norm() ** 2 == pytest.approx(0.25**3 + (0.6**3 - 0.25**3) / 3 + 0.144, rel=1e-13)
    assert list(vars(u.set_sizes()).values())[:3] == pytest.approx([0.25, 0.35, 0.4], rel=1e-13)
    x = ufl.SpatialCoordinate(msh)[0]
    assert u.l2_error(x) ** 2 == pytest.approx((0.25**3 + 0.4**3) / 3, rel=1e-13)
    assert u.max_error(x) == pytest.approx(0.4, rel=1e-13)
    assert u.l2_error(u) < 1e-15
    assert u.load_vector().sum() == pytest.approx(u.integral(), rel=1e-13)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("scale", [1.0, 1e12])
def test_the_inactive_mass_matrix_is_the_derivative_of_the_load(dim, scale):
    msh = perturb(unit_mesh(dim, 4), 4)
    q = function(msh, lambda x: scale * np.sin(11 * x[0] + 5 * x[1] - 7 * x[2] + 1))
    d = function(msh, lambda x: np.cos(3 * x[0] + x[1]))

    def load(t):
        # A strip between bounds 1e12 apart in q is too thin for a difference: one bound there.
        moved = fem.Function(q.function_space)
        moved.x.array[:] = q.x.array + t * d.x.array
        return vd.clip(moved, -0.2, 0.3 if scale == 1 else None)

    h = 1e-6 * scale
    difference = (load(h).load_vector() - load(-h).load_vector()) / (2 * h)
    product = load(0).inactive_mass_matrix() @ d.x.petsc_vec
    assert (difference - product).norm() < 1e-7 * product.norm()


def test_huge_values_give_a_step_function():
    u = vd.clip(function(unit_mesh(2, 5), lambda x: 1e12 * (x[0] - 0.3)), -1, 2)
    assert u.integral() == pytest.approx(-0.3 + 1.4, abs=1e-11)
    assert u.set_sizes().inactive == pytest.approx(3e-12, rel=1e-10, abs=0)


def test_a_function_on_its_bound_is_active():
    u = vd.clip(function(unit_mesh(2, 4), lambda x: np.clip(x[0], 0.25, 0.75)), 0.25, 0.75)
    assert list(vars(u.set_sizes()).values())[:3] == pytest.approx([0.25, 0.5, 0.25])


def test_the_maximum_error_is_found_on_a_kink_inside_a_cell():
    msh = unit_mesh(2, 3)
    u = vd.clip(function(msh, lambda x: 0 * x[0]), None, None)
    assert u.max_error(lambda x: 2 - abs(x[0] - 0.4321) - abs(x[1] - 0.123)) == pytest.approx(2)


@pytest.mark.short
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_each_rank_gets_the_values_at_its_points(dim):
    u = vd.clip(function(unit_mesh(dim, 3), lambda x: x[0] - x[1] + x[2]), 0.1, 0.5)
    points = np.random.default_rng(WORLD.rank).random((40 * (1 - WORLD.rank % 2), dim))
    exact = np.clip(points @ [1, -1, 1][:dim], 0.1, 0.5)
    np.testing.assert_allclose(u.eval(points), exact, atol=1e-14)
    with pytest.raises(vd.InputError, match="not in the mesh"):
        u.eval(np.full((1, dim), 1.5))


def test_the_expression_works_in_forms():
    msh = unit_mesh(2, 4)
    q = function(msh, lambda x: np.sin(5 * x[0]) * x[1])
    u = vd.clip(q, -0.2, 0.3)
    assert integrate((u.expr - clipped(q, -0.2, 0.3)) ** 2 * ufl.dx) < 1e-30
    before = u.integral()
    q.x.array[:] = 7.0
    assert u.integral() == before


@pytest.mark.parametrize(
    "build",
    [
        lambda x, f: ufl.exp(x[0]) * ufl.cos(x[1]) / (2 + f),
        lambda x, f: ufl.dot(ufl.grad(f), x) + ufl.tr(ufl.outer(x, x)),
        lambda x, f: ufl.conditional(ufl.And(x[0] > 0.5, ufl.Not(x[1] > 0.5)), f, abs(x[1] + 1)),
        lambda x, f: ufl.CellDiameter(f.function_space.mesh) * ufl.sqrt(1 + f**2),
    ],
)
def test_errors_agree_with_the_form_compiler(build):
    msh = unit_mesh(2, 8)
    f = function(msh, lambda x: x[0] * x[1], ("Lagrange", 2))
    q = function(msh, lambda x: x[0])
    expr = build(ufl.SpatialCoordinate(msh), f)
    exact = integrate((q - expr) ** 2 * ufl.dx(degree=14))
    assert vd.clip(q, None, None).l2_error(expr) ** 2 == pytest.approx(exact, rel=1e-11)


@pytest.mark.short
def test_the_extremes_are_found_between_the_nodes_and_on_kinks():
    msh = unit_mesh(2, 3)
    q = function(msh, lambda x: 5 - (x[0] - 0.41) ** 2 - (x[1] - 0.23) ** 2, ("Lagrange", 2))
    u = vd.clip(q, 4.5, None)
    assert (u.min(), u.max()) == pytest.approx((4.5, 5.0), abs=1e-12)
    # The ridge min(x, 0.9 - x) has its top at x = 0.45, inside a cell.
    ridge = vd.clip(function(msh, lambda x: x[0]), None, lambda x: 0.9 - x[0])
    assert (ridge.min(), ridge.max()) == pytest.approx((-0.1, 0.45), abs=1e-7)
    pair = function(msh, lambda x: [x[0] + 1, -x[1] - 1], ("Lagrange", 1, (2,)))
    on_wall = vd.clip(pair, None, 1.5, measure=tagged(msh, 1, {1: lambda x: x[1] < 0.01})(1))
    assert np.allclose([on_wall.min(), on_wall.max()], [[1, -1], [1.5, -1]])
    in_time = reaction(lower=0.2, upper=0.9).in_time().solve().control
    assert (in_time.min(), in_time.max()) == (0.2, 0.9)
