"""The state constraint lower ≤ epsilon u + y ≤ upper."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    boundary_dofs,
    bubble,
    clipped,
    orders,
    poisson,
    tagged,
    unit_mesh,
    vector,
    wave,
)
from ufl import dx, grad, inner

import vardisc_dolfinx as vd


@pytest.mark.parametrize(
    ("epsilon", "sign", "degree"), [(1e-1, 1, 1), (1e-4, 1, 1), (1e-3, -1, 1), (1e-2, 1, 2)]
)
def test_the_optimality_system(epsilon, sign, degree):
    msh, alpha = unit_mesh(2, 12 // degree), 1e-4
    V = fem.functionspace(msh, ("Lagrange", degree))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    u, upper = vd.Control(msh, alpha=alpha, reference=x[1]), 0.2 + 0.1 * x[0]
    where = dx if sign > 0 else tagged(msh, 2, {1: lambda x: x[1] < 0.76})(1)
    a = sign * (inner(grad(y), grad(v)) + 3 * y.dx(0) * v - ufl.exp(x[0]) * v) * dx
    J, bcs = 0.5 * (y - 10 * wave(msh)) ** 2 * dx, [fem.dirichletbc(0.1, boundary_dofs(V), V)]
    constraint = vd.Lavrentiev(epsilon=epsilon, lower=-0.3, upper=upper)
    solution = vd.ControlProblem(
        J, a - 2 * sign * u * v * where, y, u, bcs=bcs, state_constraint=constraint
    ).solve()
    control, p, mu = solution.control, solution.adjoint, solution.multiplier

    expected = clipped(x[1] - 2 * sign * p / alpha, (-0.3 - y) / epsilon, (upper - y) / epsilon)
    assert control.l2_error(expected) < 1e-11 * control.norm()
    assert mu.l2_error(-(alpha * (expected - x[1]) + 2 * sign * p) / epsilon) < 1e-10 * mu.norm()
    assert min(list(vars(control.set_sizes()).values())[:3]) > 0
    slope, adjoint = ufl.derivative(J, y, v), ufl.derivative(ufl.replace(a, {v: p}), y, v)
    for form, load in (
        (a, control.load_vector()),
        (adjoint - slope, mu.load_vector() / (2 * sign)),
    ):
        assert vector(form, bcs, load).norm() < 1e-8 * load.norm()

    points = np.random.default_rng(0).random((2000, 2)) * [1, 0.75]
    w = epsilon * control.eval(points) + vd.clip(y, None, None).eval(points)
    assert w.min() == pytest.approx(-0.3, abs=1e-14)
    assert (w - 0.2 - 0.1 * points[:, 0]).max() == pytest.approx(0, abs=1e-14)


def test_order_two():
    errors, alpha, epsilon = [], 1e-2, 0.05
    for n in (16, 32, 64):
        # y = s and p = -20 alpha s. Then epsilon q + y = 2 s, which is cut at 0.3 and 1.2.
        msh = unit_mesh(2, n)
        s = bubble(msh)
        exact = (clipped(2 * s, 0.3, 1.2) - s) / epsilon
        mu = alpha / epsilon * (20 * s - exact)
        case = poisson(msh, 0.0, 2 * np.pi**2 * s - exact, alpha=alpha)
        case.J = 0.5 * (case.y - (1 + 40 * np.pi**2 * alpha) * s - mu) ** 2 * dx(degree=10)
        problem = case.problem(
            state_constraint=vd.Lavrentiev(epsilon=epsilon, lower=0.3, upper=1.2)
        )
        errors.append(problem.solve().control.l2_error(exact))
    assert (orders(errors) > 1.9).all()


@pytest.mark.parametrize("alpha", [1e-2, 1e-6])
def test_the_violation_of_the_pure_bound_shrinks_and_the_error_bound_holds(alpha):
    msh, violations = unit_mesh(2, 16), []
    case = poisson(msh, 1.0, source=20 * bubble(msh), alpha=alpha)
    constraint = vd.Lavrentiev(epsilon=1.0, lower=-0.1, upper=0.1)
    problem = case.problem(state_constraint=constraint)
    for constraint.epsilon in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5):
        steps = []
        solution = problem.solve(callback=steps.append)
        assert solution.error_bound < 1e-5 * solution.control.norm()
        for step in steps[-3:-1]:
            assert (
                step.controls[0].l2_error(solution.control)
                <= step.error_bound + solution.error_bound
            )
        violations.append(vd.clip(case.y, -0.1, 0.1).max_error(case.y))
    assert violations == sorted(violations, reverse=True)
    assert violations[-1] < 1e-2 * violations[0]


@pytest.mark.short
def test_what_is_not_supported_says_so():
    msh, constraint = unit_mesh(2, 4), vd.Lavrentiev(epsilon=0.1, upper=1.0)
    with pytest.raises(vd.InputError, match="control bounds"):
        poisson(msh, 1.0, alpha=1.0, lower=0.0).problem(state_constraint=constraint)
    case = poisson(msh, 1.0, alpha=1.0)
    J, _, y, u, _ = vars(case).values()
    v = case.F.arguments()[0]
    with pytest.raises(vd.InputError, match="boundary control"):
        vd.ControlProblem(J, y * v * dx - u * v * ufl.ds, y, u, state_constraint=constraint)
    with pytest.raises(vd.InputError, match="nonlinear"):
        vd.ControlProblem(J, case.F + y**3 * v * dx, y, u, state_constraint=constraint)
    with pytest.raises(vd.InputError, match="in time"):
        vd.ParabolicControlProblem(
            J, case.F, y, u, times=[0, 1], initial_state=0, state_constraint=constraint
        )
    with pytest.raises(vd.InputError, match="`epsilon`"):
        vd.Lavrentiev(epsilon=0.0, upper=1.0)
