"""Higher degrees, boxes and curved geometry."""

import basix.ufl
import high_order
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    WORLD,
    assert_optimal,
    clipped,
    function,
    orders,
    perturb,
    poisson,
    unit_mesh,
    wave,
)
from vtk_files import read

import vardisc_dolfinx as vd

PI = np.pi


def grid(cell, n, distorted=False):
    dim = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell, 3)
    msh = unit_mesh(dim, n, **({"cell_type": getattr(mesh.CellType, cell)} if dim > 1 else {}))
    return perturb(msh, n) if distorted else msh


def radius_squared(msh, centre, degree=2):
    centre = np.array(centre)[:, None]
    return function(
        msh, lambda x: ((x[: len(centre)] - centre) ** 2).sum(axis=0), ("Lagrange", degree)
    )


def bent(n):
    """The unit square with second-order geometry, its top edge bent to 1 + x (1 - x) / 2."""
    x, y = np.mgrid[: 2 * n + 1, : 2 * n + 1].reshape(2, -1) / (2 * n)
    corner = 2 * (np.arange(n)[:, None] * (2 * n + 1) + np.arange(n)).reshape(-1, 1)
    X, Y = 2 * n + 1, 1
    shapes = (
        [0, 2 * X, 2 * X + 2 * Y, 2 * X + Y, X + Y, X],
        [0, 2 * Y, 2 * X + 2 * Y, X + 2 * Y, X + Y, Y],
    )
    cells, points = np.vstack([corner + s for s in shapes]), np.c_[x, y * (1 + x * (1 - x) / 2)]
    keep = slice(None if WORLD.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    return mesh.create_mesh(WORLD, cells[keep], domain, points[keep])


@pytest.mark.parametrize(
    ("cell", "degree", "distorted"),
    [("triangle", 2, False), ("triangle", 3, True), ("quadrilateral", 2, True)],
)
def test_discs_and_annuli(cell, degree, distorted):
    msh, rng = grid(cell, 5, distorted), np.random.default_rng(4)
    # Tangent to mesh lines, through vertices, inside one cell, across one edge twice, and random.
    cases = [
        ((0.5, 0.5), 0.1, 0.3),
        ((0.4, 0.4), 0.2, 0.08**0.5),
        ((0.55, 0.44), 0.001, 0.02),
        ((0.5, 0.42), 0.01, 0.03),
    ]
    cases += [(rng.uniform(0.4, 0.6, 2), *np.sort(rng.uniform(0, 0.4, 2))) for _ in range(12)]
    for centre, inner, outer in cases:
        a, b = inner**2, outer**2
        u = vd.clip(radius_squared(msh, centre, degree), a, b)
        assert u.set_sizes().lower == pytest.approx(PI * a, abs=1e-10)
        assert u.set_sizes().inactive == pytest.approx(PI * (b - a), abs=1e-10)
        assert u.integral() == pytest.approx(b - PI * (b * b - a * a) / 2, abs=1e-10)


@pytest.mark.parametrize(
    ("centre", "r"), [((0.5, 0.5, 0.5), 0.3), ((0.47, 0.52, 0.44), 0.37), ((0.3, 0.45, 0.52), 0.02)]
)
def test_balls(centre, r):
    u = vd.clip(radius_squared(grid("tetrahedron", 5), centre), None, r * r)
    assert u.set_sizes().inactive == pytest.approx(4 / 3 * PI * r**3, abs=1e-8)
    assert u.integral() == pytest.approx(r * r - 8 / 15 * PI * r**5, abs=1e-8)


@pytest.mark.short
def test_curved_cuts_on_intervals_facets_and_hexahedra():
    assert vd.clip(
        radius_squared(grid("interval", 1), [0.4], 3), 0.01, 9
    ).set_sizes().lower == pytest.approx(0.2, 1e-13)
    cap = vd.clip(radius_squared(grid("tetrahedron", 3), [0.45, 0.5, 0.1]), 0.1, 9, measure=ufl.ds)
    assert cap.set_sizes().lower == pytest.approx(PI * 0.09, abs=1e-10)
    product = vd.clip(function(grid("hexahedron", 3), lambda x: x[0] * x[1] * x[2]), 0.2, None)
    assert product.set_sizes().lower == pytest.approx(
        0.2 * (1 - np.log(0.2) + np.log(0.2) ** 2 / 2), abs=1e-8
    )
    plane = vd.clip(function(grid("hexahedron", 3, True), lambda x: x.sum(axis=0)), 0.9, None)
    assert plane.set_sizes().lower == pytest.approx(0.9**3 / 6, abs=1e-8)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_saddles_tangencies_and_plateaus_end(cell):
    msh = grid(cell, 2)

    def cut(f):
        return vd.clip(function(msh, f, ("Lagrange", 2)), 0.0, None)

    saddle = cut(lambda x: (x[0] - 0.31) * (x[1] - 0.43))
    assert saddle.integral() == pytest.approx((0.31**2 * 0.43**2 + 0.69**2 * 0.57**2) / 4, abs=1e-8)
    assert cut(lambda x: (x[0] + x[1] / 2 - 0.6) ** 2).integral() == pytest.approx(
        5 / 48 + 0.0225, abs=1e-12
    )
    assert cut(lambda x: (x[0] > 0.501) * (x[0] - 0.5) ** 2).set_sizes().lower == pytest.approx(0.5)


@pytest.mark.parametrize("degree", [1, 2])
def test_second_order_geometry(degree):
    msh = bent(3)
    q = function(msh, lambda x: x[0], ("Lagrange", degree))
    u = vd.clip(q, 0.4, None)
    assert u.set_sizes().lower == pytest.approx(0.4 + 0.04 - 0.064 / 6, rel=1e-12)
    edge = vd.clip(q, None, None, measure=ufl.ds).set_sizes().inactive
    assert edge == pytest.approx(3 + np.sqrt(1.25) / 2 + np.arcsinh(0.5), rel=1e-11)
    assert u.eval([[0.45, 1.123], [0.1, 0.2]]) == pytest.approx([0.45, 0.4], rel=1e-12)


@pytest.mark.parametrize(
    ("cell", "degree", "sizes", "least"),
    [
        ("interval", 3, (16, 32), 3.7),
        ("triangle", 2, (16, 32), 2.8),
        ("triangle", 3, (16, 32), 3.7),
        ("quadrilateral", 1, (16, 32), 1.85),
        ("quadrilateral", 2, (16, 32), 2.8),
    ],
)
def test_orders(cell, degree, sizes, least):
    errors = []
    for n in sizes:
        problem, exact = high_order.example(grid(cell, n), degree)
        solution = problem.solve()
        assert solution.iterations <= 5
        errors.append(solution.control.l2_error(exact))
    assert orders(errors)[0] >= least


@pytest.mark.parametrize(
    "make", [lambda: bent(3), lambda: grid("quadrilateral", 4, True), lambda: grid("triangle", 4)]
)
@pytest.mark.parametrize("measure", ["dx", "ds"])
def test_optimality_with_a_polynomial_weight(make, measure):
    msh = make()
    V = fem.functionspace(msh, ("Lagrange", 2))
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Control(msh, alpha=1e-3, lower=-1, upper=0.5)
    c = 1 + ufl.SpatialCoordinate(msh)[0]
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx(degree=8) - c * u * v * getattr(
        ufl, measure
    )
    J = (y - wave(msh)) ** 2 * ufl.dx
    problem = vd.ControlProblem(J, F, y, u)
    solution = problem.solve()
    assert_optimal(solution, J, F, y, u, [], lambda p: clipped(-1e3 * c * p, -1, 0.5), 2e-3)
    processed = problem.solve(method="post-processing")
    assert processed.control.l2_error(solution.control) <= processed.error_bound + 1e-9


@pytest.mark.long
@pytest.mark.parametrize(("cell", "degree"), [("tetrahedron", 2), ("hexahedron", 1)])
def test_optimality_in_three_dimensions(cell, degree):
    msh = grid(cell, 3, True) if cell == "hexahedron" else grid(cell, 2)
    case = poisson(msh, function(msh, lambda x: 1 + x[0]), degree=degree, alpha=0.1, upper=0.6)
    assert_optimal(case.solve(), *vars(case).values(), lambda p: clipped(-10 * p, -9, 0.6), 1e-3)


@pytest.mark.parametrize(
    ("method", "alpha"),
    [("newton", 1e-7), ("undamped", 1e-3), ("armijo", 1e-4), ("fixed-point", 1e-2)],
)
def test_every_method_obeys_the_bounds_and_its_error_bound(method, alpha):
    problem, _ = high_order.example(grid("triangle", 6), 2, alpha)
    steps = []
    u = problem.solve(method=method, callback=steps.append).control
    for step in steps[:-1]:
        assert step.controls[0].l2_error(u) <= step.error_bound + steps[-1].error_bound
    values = u.eval(np.random.default_rng(0).random((100_000, 2)))
    assert (values.min(), values.max()) == (0.3, 1.0)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_output_follows_the_curves(cell, shared_path):
    u = vd.clip(radius_squared(grid(cell, 5), (0.5, 0.5)), 0.09, None)
    u.write(shared_path / "u.pvd")
    data = read(shared_path / "u.pvd")
    assert data["volume"] @ (data["active"] == -1) == pytest.approx(PI * 0.09, rel=1e-2)
    assert data["volume"].sum() == pytest.approx(1)
