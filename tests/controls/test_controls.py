"""Where controls act, their kinds, and their bounds."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from helpers import (
    assert_optimal,
    boundary_dofs,
    bubble,
    clipped,
    function,
    integrate,
    manufactured,
    orders,
    poisson,
    tagged,
    unit_mesh,
    wave,
)
from scipy.optimize import lsq_linear
from ufl import dx, grad, inner

import vardisc_dolfinx as vd


def neumann(msh, degree=1):
    """A state, its test function, the form of -Δy + y, and a cost."""
    V = fem.functionspace(msh, ("Lagrange", degree))
    y, v = fem.Function(V), ufl.TestFunction(V)
    z = function(msh, lambda x: np.cos(4 * x[0] + 2 * x[1]) + x[2])
    return y, v, (inner(grad(y), grad(v)) + y * v) * dx, 0.5 * (y - z) ** 2 * dx


@pytest.mark.short
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("where", ["dx(3)", "dx((1, 3))", "ds", "ds(7)"])
def test_tagged_and_boundary_controls(dim, where):
    msh = unit_mesh(dim, 4)
    cells = tagged(msh, dim, {1: lambda x: x[1] < 0.26, 3: lambda x: x[1] > 0.49})
    facets = tagged(msh, dim - 1, {7: lambda x: np.isclose(x[1], 0)})
    measure = {"dx(3)": cells(3), "dx((1, 3))": cells((1, 3)), "ds": facets, "ds(7)": facets(7)}[
        where
    ]
    y, v, a, J = neumann(msh)
    u = vd.Control(msh, alpha=1e-2, lower=-1, upper=0.7)
    F = a - u * v * measure
    solution = vd.ControlProblem(J, F, y, u).solve()
    assert_optimal(solution, J, F, y, u, [], lambda p: clipped(-100 * p, -1, 0.7), 2e-3)
    assert sum(vars(solution.control.set_sizes()).values()) == pytest.approx(integrate(1 * measure))
    cost = integrate(J) + 0.005 * solution.control.norm() ** 2
    assert solution.objective == pytest.approx(cost, rel=1e-12)


@pytest.mark.long
@pytest.mark.parametrize(("dim", "sizes"), [(2, (16, 32, 64)), (3, (5, 10, 20))])
@pytest.mark.usefixtures("optimized_forms")
def test_robin_control_has_order_two(dim, sizes):
    errors = []
    for n in sizes:
        # y = 1 and p = -c, where c has no normal derivative.
        msh = unit_mesh(dim, n)
        x = ufl.SpatialCoordinate(msh)
        c = np.prod([ufl.cos(ufl.pi * x[i]) for i in range(dim)])
        exact, (y, v, _, _) = clipped(2 * c, -0.7, 1.1), neumann(msh)
        u = vd.Control(msh, alpha=1.0, lower=-0.7, upper=1.1)
        F = inner(grad(y), grad(v)) * dx + 2 * (y - u) * v * ufl.ds
        F -= 2 * (1 - exact) * v * ufl.ds(degree=15)
        J = 0.5 * (y - 1 - dim * np.pi**2 * c) ** 2 * dx - 2 * c * y * ufl.ds
        errors.append(vd.ControlProblem(J, F, y, u).solve().control.l2_error(exact))
    assert orders(errors)[-1] > 1.7


def test_a_control_at_the_ends_of_an_interval():
    msh = unit_mesh(1, 8)
    y, v, a, J = neumann(msh)
    u = vd.Control(msh, alpha=1e-2, lower=-0.5, upper=5)
    F = a - u * v * ufl.ds
    solution = vd.ControlProblem(J, F, y, u).solve()
    assert_optimal(solution, J, F, y, u, [], lambda p: clipped(-100 * p, -0.5, 5), 1e-9)


@pytest.mark.parametrize("alpha", [1e-2, 1e-8])
def test_amplitudes_agree_with_bounded_least_squares(alpha):
    def parts(comm):
        msh = unit_mesh(2, 6, comm)
        y, v, a, _ = neumann(msh)
        x, ds = ufl.SpatialCoordinate(msh), tagged(msh, 1, {1: lambda x: x[0] < 1e-9})
        loads = [x[0] ** 2 * v * dx, v * ds(1), v.dx(1) * dx, ufl.sin(5 * x[1]) * v * dx]
        return msh, y, v, a, loads, function(msh, lambda x: x[0] - x[1] ** 2)

    lower, upper = [-1, -0.2, -np.inf, 0], 1.5
    msh, y, v, a, loads, z = parts(MPI.COMM_WORLD)
    u = vd.Amplitudes(msh, 4, alpha=alpha, lower=lower, upper=upper)
    F = a - sum(ufl.replace(load, {v: u[i] * v}) for i, load in enumerate(loads))
    solution = vd.ControlProblem(0.5 * (y - z) ** 2 * dx, F, y, u).solve(initial=[0, 0, 1, 1])

    _, y, v, a, loads, z = parts(MPI.COMM_SELF)
    K, M = (fem.assemble_matrix(fem.form(ufl.derivative(f, y))).to_dense() for f in (a, y * v * dx))
    B, root = (
        np.array([fem.assemble_vector(fem.form(f)).array for f in loads]).T,
        np.linalg.cholesky(M).T,
    )
    A = np.vstack([root @ np.linalg.solve(K, B), np.sqrt(alpha) * np.eye(4)])
    dense = lsq_linear(A, np.r_[root @ z.x.array, np.zeros(4)], (lower, upper), "bvls", 1e-14)
    assert 0 < np.count_nonzero(dense.active_mask) < 4
    np.testing.assert_allclose(solution.control, dense.x, atol=1e-8)
    assert solution.objective == pytest.approx(dense.cost, rel=1e-9)


@pytest.mark.parametrize("megabytes", [0, 512])
def test_many_amplitudes_with_a_tiny_alpha_need_the_subspace_or_continuation(megabytes):
    n, m, alpha = 64, 25, 1e-15
    msh, nodes = unit_mesh(1, n), np.linspace(0, 1, n + 1)[None]
    shapes = [lambda x, i=i: np.exp(-400 * (x[0] - (i + 0.5) / m) ** 2) for i in range(m)]

    def target(x):
        return np.sign(np.sin(9 * x[0])) / 50

    case, u = (
        poisson(msh, function(msh, target), alpha=1.0),
        vd.Amplitudes(msh, m, alpha=alpha, lower=-50, upper=50),
    )
    F = ufl.replace(case.F, {case.u: sum(u[i] * function(msh, f) for i, f in enumerate(shapes))})
    solution = vd.ControlProblem(case.J, F, case.y, u, bcs=case.bcs).solve(
        subspace_megabytes=megabytes
    )
    assert megabytes or any(step.error_bound == np.inf for step in solution.history)

    one, beside = np.eye(n + 1), np.eye(n + 1, k=1) + np.eye(n + 1, k=-1)
    K, M = n * (2 * one - beside), (4 * one + beside) / (6 * n)
    M[0, 0] = M[n, n] = 2 / (6 * n)
    S = one[:, 1:-1] @ np.linalg.solve(
        K[1:-1, 1:-1], M[1:-1] @ np.array([f(nodes) for f in shapes]).T
    )
    root = np.linalg.cholesky(M).T
    A, b = np.vstack([root @ S, alpha**0.5 * np.eye(m)]), np.r_[root @ target(nodes), np.zeros(m)]
    np.testing.assert_allclose(
        solution.control, lsq_linear(A, b, (-50, 50), "bvls", 1e-20, max_iter=999).x, atol=1e-3
    )


@pytest.mark.parametrize(("sign", "alpha"), [(1, 1e-2), (-1, 1e-2), (1, 1e-6)])
def test_several_controls_with_weights_and_references(sign, alpha):
    msh = unit_mesh(2, 8)
    y, v, a, J = neumann(msh)
    x = ufl.SpatialCoordinate(msh)
    c = function(msh, lambda x: np.where(x[0] < 0.5, 2.0, -0.5) * (x[1] > 0.25), ("DG", 0))
    u = [
        vd.Control(msh, alpha=alpha, lower=-30, upper=0.5, reference=x[0]),
        vd.Control(msh, alpha=0.1, lower=-0.1, upper=0.1),
        vd.Amplitudes(msh, 2, alpha=0.05, lower=[None, 3.0]),
    ]
    F = sign * (a - c * u[0] * v * dx - 3 * u[1] * v * ufl.ds - inner(u[2], x) * v * dx)
    solution = vd.ControlProblem(J, F, y, u).solve()

    def law(p):
        free = -sign * integrate(x[0] * p * dx) / 0.05
        assert solution.controls[2] == pytest.approx([free, 3.0], rel=1e-10)
        field = clipped(x[0] - sign * c * p / alpha, -30, 0.5)
        return [field, clipped(-sign * 30 * p, -0.1, 0.1), fem.Constant(msh, solution.controls[2])]

    assert_optimal(solution, J, F, y, u, [], law, 2e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_elasticity_with_bounds_for_each_component(dim):
    msh = unit_mesh(dim, 4)
    V = fem.functionspace(msh, ("Lagrange", 1, (dim,)))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    lower, upper = [-0.3, None, -0.1][:dim], [0.2, 0.1 + x[0], 0.1][:dim]
    u = vd.Control(msh, alpha=1e-3, lower=lower, upper=upper, shape=(dim,))
    stress = 2 * ufl.sym(grad(y)) + 3 * ufl.div(y) * ufl.Identity(dim)
    F = inner(stress, grad(v)) * dx - inner(u, v) * dx
    J = 0.5 * (y - 0.1 * ufl.as_vector([x[1] - 0.5, x[0] ** 2, x[0] - x[1]][:dim])) ** 2 * dx
    bcs = [fem.dirichletbc(np.zeros(dim), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    solution = vd.ControlProblem(J, F, y, u, bcs=bcs).solve()

    def law(p):
        return ufl.as_vector([clipped(-1e3 * p[i], lower[i] or -1e9, upper[i]) for i in range(dim)])

    assert_optimal(solution, J, F, y, u, bcs, law, 2e-3)
    assert solution.control.eval(np.full((3, dim), 0.4)).shape == (3, dim)


@pytest.mark.parametrize("alpha", [1e-3, 1e-7])
def test_one_control_in_two_equations_of_a_mixed_space(alpha):
    msh = unit_mesh(2, 8)
    P1 = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([P1, P1]))
    y, v, u = fem.Function(W), ufl.TestFunction(W), vd.Control(msh, alpha=alpha, lower=-2, upper=2)
    F = (inner(grad(y), grad(v)) + inner(y, v) - 5 * y[0] * v[1] - u * (v[0] - 0.5 * v[1])) * dx
    J = 0.5 * (y[1] - wave(msh)) ** 2 * dx
    bcs = [fem.dirichletbc(0.1, boundary_dofs(W.sub(0)), W.sub(0))]
    problem = vd.ControlProblem(J, F, y, u, bcs=bcs)
    solution = problem.solve()
    assert_optimal(
        solution, J, F, y, u, bcs, lambda p: clipped((p[1] / 2 - p[0]) / alpha, -2, 2), 1e-2
    )
    assert problem.solve(initial=solution).iterations <= 1


BOUNDS = {
    "int": lambda msh: 1,
    "float32": lambda msh: np.float32(1),
    "array": lambda msh: np.array(1.0),
    "Constant": lambda msh: fem.Constant(msh, 1.0),
    "P1": lambda msh: function(msh, lambda x: 1 + 0 * x[0]),
    "P2": lambda msh: function(msh, lambda x: 1 + 0 * x[0], ("Lagrange", 2)),
    "UFL": lambda msh: ufl.exp(0 * fem.Constant(msh, 1.0)) * ufl.cos(fem.Constant(msh, 0.0)),
    "callable": lambda msh: lambda x: np.ones(x.shape[1]),
}


@pytest.mark.parametrize("kind", BOUNDS)
@pytest.mark.parametrize("lower", [None, -np.inf])
def test_every_type_of_bound(kind, lower):
    msh = unit_mesh(2, 4)
    found, expected = (
        poisson(msh, bubble(msh), alpha=2e-2, lower=a, upper=b).solve()
        for a, b in ((lower, BOUNDS[kind](msh)), (-1e3, 1.0))
    )
    assert found.control.set_sizes().upper > 0
    assert found.objective == pytest.approx(expected.objective, rel=1e-12)


def test_a_bound_keeps_its_jumps_and_equal_bounds_pin_the_control():
    msh = unit_mesh(2, 8)
    upper = function(msh, lambda x: np.where(x[0] < 0.5, 0.2, 1.0), ("DG", 0))
    case = poisson(msh, bubble(msh), alpha=2e-2, lower=0.2, upper=upper)
    solution = case.solve()
    assert_optimal(solution, *vars(case).values(), lambda p: clipped(-50 * p, 0.2, upper))
    assert solution.control.eval([[0.499, 0.5], [0.501, 0.5]]) == pytest.approx([0.2, 1.0])


def test_perturbed_bounds_move_the_control_in_proportion():
    # The paper's lemma: ‖u - u'‖ ≤ (‖S‖² / alpha + 1) (‖a - a'‖ + ‖b - b'‖).
    msh = unit_mesh(2, 16)
    case, _ = manufactured(msh)
    problem, bump = case.problem(), function(msh, lambda x: np.cos(9 * x[0] * x[1]))
    base, size = problem.solve().control, np.sqrt(integrate(bump**2 * dx))
    for epsilon in (1e-1, 1e-3, 1e-6):
        case.u.lower, case.u.upper = 0.3 + epsilon * bump, 1 - epsilon * bump
        ratio = problem.solve().control.l2_error(base) / (2 * epsilon * size)
        assert 0.1 < ratio < 1 / (4 * np.pi**4 * 1e-2) + 1


def test_a_curved_bound_is_interpolated_and_a_projected_one_is_used_as_it_is():
    msh = unit_mesh(2, 6)
    x = ufl.SpatialCoordinate(msh)
    curved = 0.5 + ufl.sin(3 * x[0]) ** 2
    interpolant = function(msh, lambda x: 0.5 + np.sin(3 * x[0]) ** 2)
    w, v = (
        ufl.TrialFunction(interpolant.function_space),
        ufl.TestFunction(interpolant.function_space),
    )
    projection = LinearProblem(w * v * dx, curved * v * dx, petsc_options_prefix="l2_").solve()
    for given, used in ((curved, interpolant), (projection, projection)):
        control = poisson(msh, -9.0, alpha=1.0, lower=given).solve().control
        assert control.max_error(used) < 1e-14
