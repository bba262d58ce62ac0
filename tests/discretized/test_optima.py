"""The optima of discretized controls, against dense solves, SciPy and known truths."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from helpers import MUMPS, WORLD, boundary_dofs, bubble, function, integrate, tagged, unit_mesh
from ufl import div, ds, dx, exp, grad, inner, sym

import vardisc_dolfinx as vd


def setting(msh):
    V = fem.functionspace(msh, ("P", 1))
    bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    return V, fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh), bcs


def solved(F, y, bcs):
    a, L = ufl.system(ufl.replace(F, {y: ufl.TrialFunction(y.function_space)}))
    return LinearProblem(a, L, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="t_").solve()


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def solves(solution):
    return sum(step.pde_solves for step in solution.history)


@pytest.mark.serial
@pytest.mark.parametrize("where", ["cells", "facets", "region"])
def test_a_cost_on_the_gradient_against_bounded_least_squares(where):
    msh = unit_mesh(2, 6)
    V, y, v, x, _ = setting(msh)
    z, target = ufl.TrialFunction(V), function(msh, lambda x: np.sin(5 * x[0]) + x[1])
    measure = {"cells": dx, "facets": ds, "region": tagged(msh, 2, {1: lambda x: x[0] < 0.51})(1)}
    weight, reference = 1 + x[0], x[1] ** 2
    u = vd.Control(msh, alpha=1e-3, lower=-2, upper=3, space=V, reference=reference)
    u.cost_weight = weight
    J = ((y - target) ** 2 + 1e-4 * grad(u) ** 2) / 2 * dx
    F = (inner(grad(y), grad(v)) + y * v) * dx - u * v * measure[where]
    solution = vd.ControlProblem(J, F, y, u).solve()

    M, K, B = dense(z * v * dx), dense(inner(grad(z), grad(v)) * dx), dense(z * v * measure[where])
    S = np.linalg.solve(K + M, B)
    H = S.T @ M @ S + 1e-4 * K + 1e-3 * dense(weight * z * v * measure[where])
    own = fem.assemble_vector(fem.form(weight * reference * v * measure[where])).array
    b, L = S.T @ M @ target.x.array + 1e-3 * own, np.linalg.cholesky(H)
    best = scipy.optimize.lsq_linear(L.T, np.linalg.solve(L, b), (-2, 3), "bvls", tol=1e-14).x
    constant = integrate(target**2 * dx) + 1e-3 * integrate(weight * reference**2 * measure[where])
    assert np.ptp(best) == pytest.approx(5)
    assert solution.control.function.x.array == pytest.approx(best, abs=1e-7)
    assert solution.objective == pytest.approx(best @ H @ best / 2 - b @ best + constant / 2)
    assert not solution.certified


@pytest.mark.serial
def test_a_log_conductivity_against_lbfgsb():
    msh = unit_mesh(2, 4)
    _, y, v, x, bcs = setting(msh)
    Q = fem.functionspace(msh, ("DG", 0))
    u, w = vd.Control(msh, alpha=1e-4, lower=-0.2, upper=0.5, space=Q), fem.Function(Q)
    J, F = (
        (y - x[0] * bubble(msh) / 9) ** 2 * dx(degree=4),
        (exp(u) * inner(grad(y), grad(v)) - v) * dx,
    )
    solution = vd.ControlProblem(J, F, y, u, bcs=bcs).solve()
    a, L = ufl.system(ufl.replace(F, {u: w, y: ufl.TrialFunction(y.function_space)}))
    forward = LinearProblem(a, L, u=y, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="t_")
    objective = fem.form(J + 1e-4 / 2 * w**2 * dx)

    def cost(values):
        w.x.array[:] = values
        forward.solve()
        return fem.assemble_scalar(objective) / solution.objective

    best = scipy.optimize.minimize(
        cost, 0 * w.x.array, jac="3-point", bounds=[(-0.2, 0.5)] * 32, tol=1e-13
    )
    assert best.fun == pytest.approx(1, abs=1e-9)
    assert solution.control.function.x.array == pytest.approx(best.x, abs=1e-3)


@pytest.mark.parametrize("alpha", [0.0, 2e-10])
def test_with_a_cost_on_the_gradient_the_solves_do_not_grow_with_the_mesh(alpha):
    counts = []
    for n in (16, 64):
        V, y, v, x, bcs = setting(msh := unit_mesh(2, n))
        u = vd.Control(msh, alpha=alpha, lower=0, upper=1, space=V)
        J = 0.5 * (y - bubble(msh) * (1 + x[0] * x[1] / 2) / 40) ** 2 * dx(degree=4)
        F = (exp(u) * inner(grad(y), grad(v)) - v) * dx(degree=3)
        solution = vd.ControlProblem(J + 1e-8 * grad(u) ** 2 * dx, F, y, u, bcs=bcs).solve()
        counts.append(solves(solution))
        assert solution.control.set_sizes().upper > 0.01
    assert counts[1] <= 1.5 * counts[0] < 300


@pytest.mark.short
@pytest.mark.parametrize("start", [[2e11, 0.2], [1e9, 0.45]])
def test_a_modulus_and_a_poisson_ratio_are_fitted_together(start):
    msh = mesh.create_rectangle(WORLD, [[0, 0], [0.2, 0.1]], [8, 4])
    V = fem.functionspace(msh, ("P", 1, (2,)))
    y, v = fem.Function(V), ufl.TestFunction(V)
    wall = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    u = vd.Amplitudes(msh, 2, alpha=0, lower=[1e8, 0], upper=[None, 0.49])
    E, nu = u[0], u[1]
    work = inner(sym(grad(y)), sym(grad(v))) + nu / (1 - 2 * nu) * div(y) * div(v)
    F = (E / (1 + nu) * work - 1e9 * (v[0] + v[1] / 10)) * dx
    data = solved(ufl.replace(F, {u: fem.Constant(msh, [7e10, 0.3])}), y, wall)
    solution = vd.ControlProblem((y - data) ** 2 * dx, F, y, u, bcs=wall).solve(initial=start)
    assert solution.control == pytest.approx([7e10, 0.3], rel=1e-8)
    assert solution.iterations < 30


def test_many_amplitudes_of_many_sizes():
    _, y, v, x, bcs = setting(msh := unit_mesh(1, 24))
    u, units = vd.Amplitudes(msh, 12, alpha=0), 10.0 ** (3 * np.arange(12) - 15)
    F = (
        inner(grad(y), grad(v))
        - sum(units[i] * u[i] * ufl.sin((i + 1) * np.pi * x[0]) for i in range(12)) * v
    ) * dx(degree=4)
    data = solved(ufl.replace(F, {u: fem.Constant(msh, 1 / units)}), y, bcs)
    solution = vd.ControlProblem((y - data) ** 2 * dx, F, y, u, bcs=bcs).solve()
    assert solution.control * units == pytest.approx(np.ones(12), rel=1e-6)
    assert solves(solution) < 1000


def test_a_valley_that_bends_is_followed_in_few_steps():
    """A stronger source makes up for a higher conductivity, and only `alpha` tells them apart."""
    V, y, v, x, bcs = setting(msh := unit_mesh(2, 8))
    u, source = vd.Control(msh, alpha=1e-9, space=V), vd.Amplitudes(msh, 1, alpha=0)
    J = (y - bubble(msh) * (1 + x[0] * x[1] / 2) / 40) ** 2 * dx(degree=4) + 2e-8 * grad(
        u
    ) ** 2 * dx
    F = (exp(u) * inner(grad(y), grad(v)) - 1e-6 * source[0] * v) * dx(degree=3)
    solution = vd.ControlProblem(J, F, y, [u, source], bcs=bcs).solve()
    assert abs(solution.control.integral()) < 1e-4 * solution.control.norm()
    assert solution.iterations < 100


def test_an_optimum_at_zero_and_an_objective_without_one():
    V, y, v, _, bcs = setting(msh := unit_mesh(2, 4))
    u = vd.Control(msh, alpha=0, space=V)
    F, smoothness = (inner(grad(y), grad(v)) - ufl.sin(u) * v) * dx, 1e-3 * grad(u) ** 2 * dx
    solution = vd.ControlProblem(y**2 * dx + smoothness, F, y, u, bcs=bcs).solve(initial=0.5)
    assert solution.control.norm() < 1e-20
    with pytest.raises(vd.ConvergenceError, match="falls without end"):
        vd.ControlProblem(-y * dx, (y - u) * v * dx, y, u).solve()


def test_a_derivative_that_is_infinite_at_a_bound_is_named():
    _, y, v, x, _ = setting(msh := unit_mesh(1, 4))
    u = vd.Control(msh, alpha=1e-4, lower=0, upper=9, space=fem.functionspace(msh, ("DG", 0)))
    problem = vd.ControlProblem((y - x[0] + 0.5) ** 2 * dx, (y - ufl.sqrt(u)) * v * dx, y, u)
    with pytest.raises(vd.ConvergenceError, match="Keep the control away"):
        problem.solve(initial=1.0)
    u.lower = 1e-6
    assert problem.solve(initial=1.0).control.set_sizes().lower > 0


def test_alpha_may_go_to_zero_and_back():
    _, y, v, _, _ = setting(msh := unit_mesh(1, 4))
    u = vd.Amplitudes(msh, 1, alpha=1.0)
    problem = vd.ControlProblem((y - 3) ** 2 / 2 * dx, (y - u[0]) * v * dx, y, u)
    solution = None
    for u.alpha in (1.0, 0.0, 2.0):
        solution = problem.solve(initial=solution)
        assert solution.control == pytest.approx([3 / (1 + u.alpha)])
        assert solution.certified == (u.alpha > 0)


@pytest.mark.parametrize("order", [2, 1])
def test_a_capacity_and_an_initial_state_from_a_decay(order):
    """With the exact Hessian the last steps square the error, so this tests its terms in time."""
    _, y, v, _x, _ = setting(msh := unit_mesh(1, 4))
    u = vd.Amplitudes(msh, 2, alpha=0, lower=0.1, stationary=True)
    times = np.linspace(0, 1, 5)

    def problem(J, final_cost):
        return vd.ParabolicControlProblem(
            J, y * v * dx, y, u, times=times, capacity=u[0] ** 2 * (1 + y**2 / 9),
            initial_state=ufl.ln(u[1]) + 2, time_order=order, final_cost=final_cost,
        )  # fmt: skip

    decay = problem((y - 1) ** 2 * dx, (y * u[1] - 1) ** 2 * dx + (u[0] - 1) ** 2 * dx)
    solution = decay.solve(initial=[1.5, 2.0])
    relative = [step.error_bound / step.norm for step in solution.history]
    assert sum(1e-10 < bound < 1e-3 for bound in relative) <= 3

    def cost(values):
        u.lower = u.upper = list(values)
        return decay.solve().objective

    for step in 1e-4 * np.eye(2):
        above, below = cost(solution.control + step), cost(solution.control - step)
        assert abs(above - below) < 1e-2 * (above + below - 2 * solution.objective)


def test_a_field_on_a_submesh_of_facets():
    V, y, v, x, _ = setting(msh := unit_mesh(2, 6))
    msh.topology.create_connectivity(1, 2)
    edge, entity_map, *_ = mesh.create_submesh(msh, 1, mesh.exterior_facet_indices(msh.topology))
    found = []
    for Q, maps in ((fem.functionspace(edge, ("P", 1)), [entity_map]), (V, [])):
        u = vd.Control(Q.mesh, alpha=1e-3, upper=0.5, space=Q)
        F = (inner(grad(y), grad(v)) - v) * dx + exp(u) * y * v * ds(msh)
        J = (y - x[0] / 2) ** 2 * dx
        found.append(vd.ControlProblem(J, F, y, u, entity_maps=maps).solve())
    assert found[0].objective == pytest.approx(found[1].objective, rel=1e-10)
    assert found[0].control.integral() == pytest.approx(found[1].control.integral(), rel=1e-7)


def test_a_vector_field_beside_an_amplitude_with_multigrid():
    _V, y, v, x, bcs = setting(msh := unit_mesh(3, 4))
    Q = fem.functionspace(msh, ("P", 1, (3,)))
    wind, gain = (
        vd.Control(msh, alpha=1e-4, upper=[0.1, None, 9], space=Q),
        vd.Amplitudes(msh, 1, alpha=0),
    )
    F = (inner(grad(y), grad(v)) + (inner(wind, grad(y)) - exp(gain[0])) * v) * dx
    J = (y - x[0] * bubble(msh)) ** 2 * dx(degree=3) + 1e-5 * div(wind) ** 2 * dx
    exact, iterative = (
        vd.ControlProblem(J, F, y, [wind, gain], bcs=bcs, petsc_options=options).solve()
        for options in (None, {"ksp_type": "gmres", "pc_type": "gamg"})
    )
    assert iterative.objective == pytest.approx(exact.objective, rel=1e-10)
    assert iterative.control.l2_error(exact.control) < 1e-7 * exact.control.norm()
    given = {wind: exact.control.function, gain: fem.Constant(msh, exact.controls[1])}
    assert integrate((solved(ufl.replace(F, given), y, bcs) - exact.state) ** 2 * dx) < 1e-24
