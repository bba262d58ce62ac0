"""Nonlinear state equations and costs."""

import basix.ufl
import numpy as np
import pytest
import semilinear
import ufl
from dolfinx import fem, mesh
from helpers import assert_optimal, clipped, function, orders, poisson, unit_mesh, wave
from ufl import dx, grad, inner

import vardisc_dolfinx as vd


def test_the_cubic_has_order_two_and_converges_superlinearly_on_every_mesh():
    errors, steps = [], []
    for n in (8, 16, 32, 64):
        problem, exact = semilinear.example(unit_mesh(2, n))
        solution = problem.solve()
        errors.append(solution.control.l2_error(exact))
        steps.append(solution.iterations)
    bounds = np.array([step.error_bound for step in solution.history])
    assert orders(errors)[1:] == pytest.approx(2, abs=0.1)
    assert np.ptp(steps) <= 1
    assert (bounds[1:] / bounds[:-1])[-2:].max() < 1e-2
    assert not solution.certified
    assert "not certified" in repr(solution)
    assert poisson(unit_mesh(1, 4), 1.0, alpha=1.0).solve().certified


def test_radiation_has_order_two():
    errors = []
    for n in (16, 32, 64):
        # y = 1 and p = -2 c, where c has no normal derivative.
        msh = unit_mesh(2, n)
        V = fem.functionspace(msh, ("Lagrange", 1))
        y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
        c = ufl.cos(ufl.pi * x[0]) * ufl.cos(ufl.pi * x[1])
        u, exact = vd.Control(msh, alpha=1.0, lower=-0.7, upper=1.1), clipped(2 * c, -0.7, 1.1)
        F = (
            inner(grad(y), grad(v)) * dx
            + (y**4 - u) * v * ufl.ds
            - (1 - exact) * v * ufl.ds(degree=15)
        )
        J = 0.5 * (y - 1 - 4 * np.pi**2 * c) ** 2 * dx - 8 * c * y * ufl.ds
        with pytest.raises(vd.InputError, match="first guess"):
            vd.ControlProblem(J, F, y, u).solve()
        y.x.array[:] = 2.0
        errors.append(vd.ControlProblem(J, F, y, u).solve().control.l2_error(exact))
    assert orders(errors).mean() > 1.85


TERMS = {
    "cubic": lambda y, v: 50 * y**3 * v,
    "exponential": lambda y, v: ufl.exp(5 * y) * v,
    "ignition": lambda y, v: -ufl.exp(y) * v,
    "conductivity": lambda y, v: 5 * y**2 * inner(grad(y), grad(v)),
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("alpha", [1e-3, 1e-6])
def test_optimality_from_poor_starts(name, alpha):
    msh = unit_mesh(2, 12)
    case = poisson(msh, 8 * wave(msh), alpha=alpha, lower=-40, upper=15)
    case.F += TERMS[name](case.y, case.F.arguments()[0]) * dx(degree=6)
    problem, values = case.problem(), []
    for initial in (-40.0, 15.0, function(msh, lambda x: 15 * np.sin(99 * x[0] * x[1]))):
        case.y.x.array[:] = 0.0
        solution = problem.solve(initial=initial)
        assert solution.iterations <= 15
        values.append(solution.objective)
    assert values == pytest.approx([values[0]] * 3, rel=1e-9)
    assert_optimal(solution, *vars(case).values(), lambda p: clipped(-p / alpha, -40, 15), 2e-2)
    assert problem.solve(initial=solution).iterations <= 1


@pytest.mark.parametrize(
    "cost", [lambda e: e**4, lambda e: ufl.sqrt(0.01 + e**2), lambda e: 1 - ufl.cos(4 * e)]
)
def test_costs_that_are_not_quadratic(cost):
    msh = unit_mesh(2, 8)
    case = poisson(msh, 0.0, alpha=1e-4, lower=-20, upper=10)
    case.J = cost(case.y - 6 * wave(msh)) * dx(degree=6)
    assert_optimal(case.solve(), *vars(case).values(), lambda p: clipped(-1e4 * p, -20, 10), 2e-2)


def test_a_step_to_a_control_without_a_state_is_shortened():
    # -Δy = exp(y) + u has no solution for large u, which the first model asks for.
    msh = unit_mesh(1, 32)
    case = poisson(msh, 1.6, alpha=1e-3, lower=2.0)
    case.F -= ufl.exp(case.y) * case.F.arguments()[0] * dx(degree=6)
    solution = case.solve()
    assert min(step.step_length for step in solution.history[1:]) < 1
    assert_optimal(solution, *vars(case).values(), lambda p: clipped(-1e3 * p, 2, 1e9), 1e-3)
    with pytest.raises(vd.ConvergenceError, match="first control"):
        case.solve(initial=1e3)


def test_navier_stokes():
    msh = unit_mesh(2, 6)
    P2, P1 = (
        basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)),
        basix.ufl.element("Lagrange", "triangle", 1),
    )
    W = fem.functionspace(msh, basix.ufl.mixed_element([P2, P1]))
    y, (v, q), x = fem.Function(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
    (w, p), V = ufl.split(y), W.sub(0).collapse()[0]
    walls = mesh.locate_entities_boundary(
        msh, 1, lambda x: (x[0] < 1e-9) | (abs(x[1] - 0.5) > 0.499)
    )
    inflow = fem.Function(V)
    inflow.interpolate(lambda x: np.array([4 * x[1] * (1 - x[1]), 0 * x[1]]))
    bcs = [fem.dirichletbc(inflow, fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0))]
    u = vd.Control(msh, alpha=1e-2, lower=-0.5, upper=0.5, shape=(2,))
    F = (
        inner(grad(w), grad(v)) / 40 + inner(grad(w) * w - u, v) - p * ufl.div(v) - q * ufl.div(w)
    ) * dx
    J = 0.5 * (w - ufl.as_vector([2 * x[1], 0])) ** 2 * dx
    solution = vd.ControlProblem(J, F, y, u, bcs=bcs).solve()
    assert_optimal(
        solution,
        J,
        F,
        y,
        u,
        bcs,
        lambda p: ufl.as_vector([clipped(-100 * p[i], -0.5, 0.5) for i in range(2)]),
        2e-3,
    )
