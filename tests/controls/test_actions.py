"""Every linear action of a control, against plain DOLFINx."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from helpers import (
    MUMPS,
    assert_solves,
    boundary_dofs,
    clipped,
    integrate,
    orders,
    perturb,
    tagged,
    unit_mesh,
)
from ufl import avg, curl, div, dot, ds, dx, grad, inner

import vardisc_dolfinx as vd

ALPHA = 1e-3


def grid(dim=2, cell=None, n=4, rough=True):
    options = {"cell_type": getattr(mesh.CellType, cell)} if cell else {}
    msh = unit_mesh(dim, n, ghost_mode=mesh.GhostMode.shared_facet, **options)
    return perturb(msh, n) if rough else msh


def case(msh, star, measure=dx, element=("P", 1), a=None, shape=()):
    """`star(v)` is B*v, and `a` the operator's integrand."""
    a = a or (lambda y, v: inner(grad(y), grad(v)))
    return SimpleNamespace(**locals())


def interface(dim, cell=None):
    msh = grid(dim, cell, 4 if dim < 3 else 2, rough=False)
    facets = tagged(msh, dim - 1, {3: lambda x: np.isclose(x[0], 0.5)}).subdomain_data()
    dS = ufl.Measure("dS", domain=msh, subdomain_data=facets)
    return case(msh, avg, dS(3), ("P", 1 + (cell is None)))


def supg():
    msh, wind = grid(), ufl.as_vector([1.0, 0.5])
    return case(msh, lambda v: v + 0.3 * ufl.CellDiameter(msh) * dot(wind, grad(v)))


def pressure():
    msh = grid(3, n=2)
    return case(msh, lambda v: dot(v, ufl.FacetNormal(msh)), ds, ("P", 2, (3,)))


def manifold():
    cube = unit_mesh(3, 2)
    skin = mesh.locate_entities_boundary(cube, 2, lambda x: x[0] == x[0])
    return case(mesh.create_submesh(cube, 2, skin)[0], lambda v: v)


ACTIONS = {
    "supg": supg,
    "flux": lambda: case(grid(), grad, element=("P", 2), shape=(2,)),
    "flux on boxes": lambda: case(grid(2, "quadrilateral", rough=False), grad, shape=(2,)),
    "pressure": pressure,
    "interface 1D": lambda: interface(1),
    "interface 2D": lambda: interface(2),
    "interface 3D": lambda: interface(3),
    "interface of hexahedra": lambda: interface(3, "hexahedron"),
    "all interior facets": lambda: case(grid(), lambda v: v("+"), ufl.dS),
    "nedelec": lambda: case(
        grid(3, n=2), lambda v: v, dx, ("N1curl", 1), lambda y, v: inner(curl(y), curl(v)), (3,)
    ),
    "raviart-thomas": lambda: case(
        grid(), lambda v: v, dx, ("RT", 2), lambda y, v: div(y) * div(v), (2,)
    ),
    "crouzeix-raviart": lambda: case(grid(), lambda v: v, dx, ("CR", 1)),
    "manifold": manifold,
}


def stated(c, **control):
    V, x = fem.functionspace(c.msh, c.element), ufl.SpatialCoordinate(c.msh)
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = vd.Control(c.msh, alpha=ALPHA, shape=c.shape, **control)
    wave = 4 * (x[0] - 0.4) * (1 + x[c.msh.geometry.dim - 1])
    target = wave * (x - ufl.as_vector([0.3] * len(x))) if V.value_shape else wave
    F = (c.a(y, v) + inner(y, v)) * dx - inner(u, c.star(v)) * c.measure
    return 0.5 * inner(y - target, y - target) * dx, F, y, u, target


@pytest.mark.parametrize("name", ACTIONS)
def test_an_action(name):
    c = ACTIONS[name]()
    J, F, y, u, target = stated(c)
    problem = vd.ControlProblem(J, F, y, u)
    free = problem.solve()
    spaces = y.function_space, y.function_space.clone()
    (w, p), (v, q) = ([f(V) for V in spaces] for f in (ufl.TrialFunction, ufl.TestFunction))
    a = [
        [(c.a(w, v) + inner(w, v)) * dx, inner(c.star(p), c.star(v)) / ALPHA * c.measure],
        [-inner(w, q) * dx, (c.a(q, p) + inner(p, q)) * dx],
    ]
    L = [ufl.ZeroBaseForm((v,)), -inner(target, q) * dx]
    w, p = LinearProblem(a, L, kind="mpi", petsc_options=MUMPS, petsc_options_prefix="c_").solve()
    assert integrate((y - w) ** 2 * dx) < 1e-16 * integrate(w**2 * dx)
    miss = (
        free.control.expr("+")
        if c.measure.integral_type() == "interior_facet"
        else free.control.expr
    )
    assert integrate((miss + c.star(p) / ALPHA) ** 2 * c.measure) < 1e-14 * free.control.norm() ** 2

    size = free.control.max_error(0.0)
    u.lower, u.upper, u.sparsity = -0.3 * size, 0.4 * size, 0.05 * ALPHA * size
    bounded = problem.solve()
    assert bounded.certified
    assert bounded.control.set_sizes().inactive < free.control.set_sizes().inactive
    assert_solves(F, u, bounded.control)


@pytest.mark.short
@pytest.mark.parametrize("name", ["interface 2D", "flux"])
def test_an_action_in_time(name):
    J, F, y, u, _ = stated(ACTIONS[name](), lower=-1, upper=2)
    solution = vd.ParabolicControlProblem(J, F, y, u, times=[0, 1, 1.5], initial_state=0).solve()
    rate = (y - solution.state[0]) / 0.5 * F.arguments()[0] * dx
    assert_solves(F + rate, u, solution.control[1])


def test_both_sides_of_an_interface_see_the_control():
    c = interface(2)
    control = vd.ControlProblem(*stated(c)[:4]).solve().control
    for side in "+-":
        assert integrate(control.expr(side) * c.measure) == pytest.approx(control.integral())


@pytest.mark.parametrize("weighted", [False, True])
def test_a_weight_that_is_no_polynomial_keeps_the_order(weighted):
    errors = []
    for n in (8, 16, 32):
        msh = grid(n=n)
        V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)
        y, v, c = fem.Function(V), ufl.TestFunction(V), ufl.exp(x[0] * x[1])
        weight = 2 + ufl.cos(x[0]) if weighted else None
        u = vd.Control(msh, alpha=1e-2, lower=0.3, upper=1, cost_weight=weight)
        s = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        exact = clipped(2 * c * s / (weight if weighted else 1), 0.3, 1)
        F = inner(grad(y), grad(v)) * dx - c * u * v * dx
        F -= (2 * np.pi**2 * s - c * exact) * v * dx(degree=10)
        J = 0.5 * (y - (1 + 0.04 * np.pi**2) * s) ** 2 * dx(degree=6)
        bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
        control = vd.ControlProblem(J, F, y, u, bcs=bcs).solve().control
        errors.append(control.l2_error(exact))
    assert_solves(F, u, control, bcs)
    assert orders(errors).mean() > 1.9


@pytest.mark.short
def test_an_axisymmetric_problem():
    msh = grid()
    V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)
    y, v, r = fem.Function(V), ufl.TestFunction(V), x[0]
    u = vd.Control(msh, alpha=0.02, lower=-1, upper=2, sparsity=2e-3, cost_weight=r)
    F, J = (inner(grad(y), grad(v)) + (y - u) * v) * r * dx, (y - x[1] + r) ** 2 * r * dx
    solution = vd.ControlProblem(J, F, y, u).solve()
    q, fine = -solution.adjoint / 0.02, dx(degree=60)
    law = clipped(q - clipped(q, -0.1, 0.1), -1, 2)
    assert solution.control.l2_error(law) < 1e-12
    assert solution.control.norm() ** 2 == pytest.approx(integrate(law**2 * r * fine), rel=1e-4)
    assert solution.control.integral() == pytest.approx(integrate(law * fine), rel=1e-3)
    cost = integrate(J + (0.02 / 2 * law**2 + 2e-3 * abs(law)) * r * fine)
    assert solution.objective == pytest.approx(cost, rel=1e-5)
    assert sum(vars(solution.control.set_sizes()).values()) == pytest.approx(1.0)
    assert_solves(F, u, solution.control)


def test_a_reference_for_amplitudes():
    msh = grid()
    V = fem.functionspace(msh, ("P", 1))
    y, u = fem.Function(V), vd.Amplitudes(msh, 2, alpha=1.0, upper=[9, 1], reference=[3, 8])
    F = (y - u[0] - u[1]) * ufl.TestFunction(V) * dx
    solution = vd.ControlProblem(0.5 * y**2 * dx, F, y, u).solve()
    assert solution.control == pytest.approx([1, 1])
    assert solution.objective == pytest.approx((4 + 4 + 49) / 2)


@pytest.mark.short
@pytest.mark.parametrize("dim", [1, 2])
def test_a_control_and_a_coefficient_on_a_submesh(dim):
    msh, inside = grid(rough=False), lambda x: x[0] < (0.51 if dim == 2 else 0.01)
    V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)
    y, v, measure = fem.Function(V), ufl.TestFunction(V), tagged(msh, dim, {1: inside})(1)
    part, entity_map = mesh.create_submesh(msh, dim, measure.subdomain_data().find(1))[:2]
    objectives = []
    for host, maps in ((msh, None), (part, [entity_map])):
        c = fem.Function(fem.functionspace(host, ("P", 1)))
        c.interpolate(lambda x: 1 + x[1])
        u = vd.Control(host, alpha=ALPHA, lower=-1, upper=c)
        F = (inner(grad(y), grad(v)) + y * v) * dx - c * u * v * measure
        solution = vd.ControlProblem((y - x[1] + 0.3) ** 2 * dx, F, y, u, entity_maps=maps).solve()
        objectives.append(solution.objective)
        assert_solves(F, u, solution.control, entity_maps=maps or [])
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-10)
