"""The L¹ cost."""

import numpy as np
import pytest
import ufl
from helpers import assert_optimal, clipped, function, integrate, orders, poisson, unit_mesh, wave
from vtk_files import read

import vardisc_dolfinx as vd


def shrunk(q, gamma):
    return q - clipped(q, -gamma, gamma)


@pytest.mark.parametrize(("degree", "least"), [(1, 1.9), (2, 2.8)])
def test_orders(degree, least):
    errors = []
    for n in (16, 32):
        msh = unit_mesh(2, n)
        x, k = ufl.SpatialCoordinate(msh), 5 * np.pi**2
        s = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        exact = clipped(shrunk(3 * s, 1.0), -1.5, 1.0)
        case = poisson(
            msh,
            (1 + 0.3 * k) * s,
            k * s - exact,
            degree,
            alpha=0.1,
            lower=-1.5,
            upper=1.0,
            sparsity=0.1,
        )
        errors.append(case.solve().control.l2_error(exact))
    assert orders(errors)[0] > least


BOUNDS = {
    "around zero": lambda x: (-2.0, 1.5),
    "positive": lambda x: (0.5, 2.0),
    "negative": lambda x: (-2.0, -0.5),
    "from zero": lambda x: (0.0, 2.0),
    "changing sign": lambda x: (3 * x[1] - 2.2, 3 * x[1] - 0.7),
}


@pytest.mark.parametrize(
    ("name", "measure", "degree"),
    [*((n, "dx", 1) for n in BOUNDS), ("around zero", "ds", 1), ("changing sign", "dx", 2)],
)
def test_optimality_objective_and_error_bound(name, measure, degree):
    msh, alpha, beta = unit_mesh(2, 6), 1e-3, 5e-4
    x, d = ufl.SpatialCoordinate(msh), getattr(ufl, measure)
    lower, upper = BOUNDS[name](x)
    case = poisson(
        msh,
        3 * wave(msh),
        degree=degree,
        alpha=alpha,
        lower=lower,
        upper=upper,
        sparsity=beta,
        reference=0.2,
    )
    if measure == "ds":
        v = case.F.arguments()[0]
        case.F = ufl.replace(case.F, {case.u: -30 * case.y}) - case.u * v * d
        case.bcs = []
    steps = []
    solution = case.solve(initial=upper, callback=steps.append)
    u = solution.control
    assert_optimal(
        solution,
        *vars(case).values(),
        lambda p: clipped(shrunk(0.2 - p / alpha, 0.5), lower, upper),
        2e-3,
    )
    cost = integrate((alpha / 2 * (u.expr - 0.2) ** 2 + beta * abs(u.expr)) * d(degree=100))
    assert solution.objective - integrate(case.J) == pytest.approx(cost, rel=1e-3)
    for step in steps[:-1]:
        assert step.controls[0].l2_error(u) <= step.error_bound + solution.error_bound


@pytest.mark.short
def test_the_control_is_exactly_zero_from_the_threshold_on():
    msh = unit_mesh(2, 8)
    p = poisson(msh, wave(msh), alpha=1.0, lower=0, upper=0).solve().adjoint
    threshold = vd.clip(p, None, None).max_error(0.0)
    for factor, initial in ((1.0, None), (1.001, 5.0), (0.99, None)):
        case = poisson(msh, wave(msh), alpha=1e-5, lower=-5, upper=5, sparsity=factor * threshold)
        u = case.solve(initial=initial).control
        assert (u.norm() == 0) == (factor >= 1)
        assert u.set_sizes().zero == pytest.approx(1, abs=0 if factor >= 1 else 0.01, rel=1e-14)


def test_closed_form_and_output(shared_path):
    # With y = u and a linear cost, p = 1 - 2 x is given.
    msh = unit_mesh(2, 3)
    case = poisson(msh, 0.0, alpha=1.0, upper=0.5, sparsity=0.2)
    v, p = case.F.arguments()[0], function(msh, lambda x: 1 - 2 * x[0])
    solution = vd.ControlProblem(
        p * case.y * ufl.dx, (case.y - case.u) * v * ufl.dx, case.y, case.u
    ).solve()
    assert list(vars(solution.control.set_sizes()).values()) == pytest.approx([0, 0.65, 0.15, 0.2])
    assert solution.objective == pytest.approx(-(0.8**3 + 0.5**3) / 12 + 0.15 * (0.125 - 0.325))
    solution.control.write(shared_path / "u.pvd")
    data = read(shared_path / "u.pvd")
    assert data["volume"] @ (data["active"] == 2) == pytest.approx(0.2)
    with pytest.raises(vd.InputError, match="`sparsity`"):
        vd.Control(msh, alpha=1.0, sparsity=-1.0)
