"""Bounds on the state and on integrals."""

from collections import Counter

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from helpers import WORLD, bubble, integrate, poisson, tagged, unit_mesh, wave
from ufl import dx, grad, inner

import vardisc_dolfinx as vd
from vardisc_dolfinx.forms.compiled import CompiledForm


def total(f):
    return WORLD.allreduce(f.x.array[: f.function_space.dofmap.index_map.size_local].sum())


def disc(n):
    """A square, with a vertex at its centre, blown up to the unit disc."""
    msh = unit_mesh(2, n)
    x = 2 * msh.geometry.x[:, :2] - 1
    msh.geometry.x[:, :2] = x * np.sqrt(1 - x[:, ::-1] ** 2 / 2)
    return msh


def test_the_example_of_deckelnick_and_hinze():
    msh = disc(40)
    V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Control(msh, alpha=1.0)
    p, fine = x**2 / (4 * np.pi) - ufl.ln(x**2) / (4 * np.pi), dx(degree=12)
    F = (inner(grad(y), grad(v)) + (y - u) * v) * dx - (4 + p) * v * fine
    J = 0.5 * (y - 4 - 1 / np.pi + p) ** 2 * fine
    solution = vd.ControlProblem(J, F, y, u, constraints=[vd.Constraint(y, upper=4 + x**2)]).solve()
    assert solution.objective == pytest.approx(29 / (96 * np.pi), rel=5e-3)
    assert total(solution.multipliers[0]) == pytest.approx(1.0, rel=5e-3)
    assert solution.control.l2_error(-p) < 1e-2
    assert solution.violation < 1e-10
    assert not solution.certified


@pytest.mark.parametrize(
    "quantity", [pytest.param("control", marks=pytest.mark.short), "mean", "both", "square"]
)
def test_a_multiplier_is_minus_the_derivative_of_the_objective(quantity):
    msh = unit_mesh(2, 8)
    case = poisson(msh, bubble(msh), alpha=1e-3, lower=0.0, upper=12.0, sparsity=1e-3)
    form, size = {
        "control": (case.u * dx, 3.0),
        "mean": (case.y * tagged(msh, 2, {1: lambda x: x[0] < 0.51})(1), 0.05),
        "both": ((case.u + 10 * case.y) * dx, 4.0),
        "square": (case.y**2 * dx, 0.02),
    }[quantity]
    budget = vd.Constraint(form, upper=size)
    problem, objectives = case.problem(constraints=[budget]), []
    for budget.upper in size * np.array([0.999, 1.001, 1]):
        objectives.append((solution := problem.solve()).objective)
    assert solution.multipliers[0] == pytest.approx(
        (objectives[0] - objectives[1]) / (0.002 * size), rel=1e-4
    )
    assert integrate(ufl.replace(form, {case.u: solution.control.l2_projection})) == pytest.approx(
        size, rel=1e-9
    )


@pytest.mark.parametrize("mean", [0.0, 3.0])
def test_the_unit_of_a_budget_does_not_loosen_the_state_equation(mean):
    """No entry of the matrix joins the budget to the state, so their sizes cannot be compared."""
    msh = unit_mesh(2, 6)
    case, unit = poisson(msh, 3 * wave(msh), alpha=1e-4), fem.Constant(msh, 1.0)
    F = case.F + 50 * case.y**3 * case.F.arguments()[0] * dx
    budget, found = vd.Constraint(unit * case.u * dx, lower=mean, upper=mean), []
    problem = vd.ControlProblem(case.J, F, case.y, case.u, bcs=case.bcs, constraints=[budget])
    for size in (1.0, 1e20, 1e-20):
        unit.value = size
        budget.lower = budget.upper = mean * size
        case.y.x.array[:] = 0.0
        found.append(solution := problem.solve())
        assert solution.control.integral() == pytest.approx(mean, abs=1e-7)
        assert solution.objective == pytest.approx(found[0].objective, rel=1e-9)
        assert solution.iterations <= found[0].iterations + 2


@pytest.mark.parametrize("when", ["always", "end", "total"])
def test_constraints_in_time_agree_with_a_dense_solve(when):
    """The state is the sum of the amplitudes so far."""
    msh = unit_mesh(1, 3)
    V, t = fem.functionspace(msh, ("P", 1)), fem.Constant(msh, 0.0)
    y, u = fem.Function(V), vd.Amplitudes(msh, 1, alpha=0.1, lower=-0.5, upper=2)
    limits = [
        vd.Constraint(y, upper=1.5 + t / 10),
        vd.Constraint((y + u[0]) * dx, lower=1.2, upper=1.2, when=when),
    ]
    solution = vd.ParabolicControlProblem(
        0.5 * (y - t) ** 2 * dx, -u[0] * ufl.TestFunction(V) * dx, y, u, times=np.arange(5), time=t,
        initial_state=0, constraints=limits,
    ).solve()  # fmt: skip
    S, middles = np.tril(np.ones((4, 4))), np.arange(4) + 0.5
    G = {"always": S + np.eye(4), "end": (S + np.eye(4))[-1:], "total": (S + np.eye(4)).sum(0)}[
        when
    ]
    dense = scipy.optimize.minimize(
        lambda a: np.sum((S @ a - middles) ** 2) / 2 + 0.05 * a @ a,
        np.zeros(4),
        method="SLSQP",
        bounds=[(-0.5, 2)] * 4,
        constraints=[
            scipy.optimize.LinearConstraint(S, ub=1.5 + middles / 10),
            scipy.optimize.LinearConstraint(G, 1.2, 1.2),
        ],
        tol=1e-14,
    )
    assert solution.control[:, 0] == pytest.approx(dense.x, abs=1e-6)
    assert len(solution.multipliers[0]) == 4
    assert np.shape(solution.multipliers[1]) == ((4,) if when == "always" else ())


@pytest.mark.short
@pytest.mark.parametrize("zero", [0.0, 300.0])
def test_a_cap_on_a_region_holds_whatever_the_zero(zero):
    msh = unit_mesh(2, 12)
    case = poisson(msh, zero + wave(msh), alpha=1e-5, lower=-10, upper=10)
    case.bcs = [fem.dirichletbc(zero, case.bcs[0].dof_indices()[0], case.y.function_space)]
    left, x = tagged(msh, 2, {1: lambda x: x[0] < 0.51})(1), ufl.SpatialCoordinate(msh)
    cap = vd.Constraint(case.y, upper=zero + 0.02 + 0.01 * x[1], measure=left)
    solution = case.problem(constraints=[cap]).solve()
    nodes, (masses,) = case.y.function_space.tabulate_dof_coordinates().T, solution.multipliers
    gap = case.y.x.array - zero - 0.02 - 0.01 * nodes[1]
    assert gap[nodes[0] < 0.51].max(initial=0) < 1e-9
    assert (abs(gap[masses.x.array != 0]) < 1e-9).all()
    assert (masses.x.array >= 0).all()
    assert total(masses) > 0
    assert WORLD.allreduce(gap.max(initial=0)) > 1e-3


@pytest.mark.short
@pytest.mark.parametrize("kind", ["boundary value", "budget", "weak control", "contradiction"])
def test_constraints_that_cannot_be_met(kind):
    case = poisson(unit_mesh(2, 6), 1.0, alpha=1e-2, lower=1.0, upper=5.0)
    mean = case.y * dx
    constraints = {
        "boundary value": [vd.Constraint(case.y, upper=-0.1)],
        "budget": [vd.Constraint(case.u * dx, upper=0.99)],
        "weak control": [vd.Constraint(case.y, upper=0.01)],
        "contradiction": [vd.Constraint(mean, upper=0.05), vd.Constraint(mean, lower=0.06)],
    }[kind]
    with pytest.raises(vd.VardiscError, match=r"constraints\[.\]` cannot be met"):
        case.problem(constraints=constraints).solve()
    assert not case.y.x.array.any()


def test_a_cost_on_the_gradient_of_a_control():
    """With two free controls, the cost is the H¹ norm of w, so w - w'' = z - w."""
    msh = unit_mesh(1, 16)
    V, x = fem.functionspace(msh, ("P", 2)), ufl.SpatialCoordinate(msh)
    w, v, z = fem.Function(V), ufl.TestFunction(V), ufl.cos(ufl.pi * x[0])
    u = [vd.Control(msh, alpha=1.0), vd.Control(msh, alpha=1.0, shape=(1,))]
    F, J = ((w - u[0]) * v + inner(grad(w) - u[1], grad(v))) * dx, 0.5 * (w - z) ** 2 * dx
    vd.ControlProblem(J, F, w, u).solve()
    assert integrate((w - z / (2 + np.pi**2)) ** 2 * dx) < 1e-11
    solution = vd.ControlProblem(J, F, w, u, constraints=[vd.Constraint(w, upper=0.03)]).solve()
    assert solution.objective == pytest.approx(integrate(J + 0.5 * (w**2 + grad(w) ** 2) * dx))
    assert total(solution.multipliers[0]) > 0


def test_bad_constraints():
    case = poisson(unit_mesh(2, 3), 1.0, alpha=1.0)
    for message, options in [
        ("`quantity`", {"quantity": case.y - 273}),
        ("linear in the control", {"quantity": case.u**2 * dx}),
        ("where it does not act", {"quantity": case.u * ufl.ds}),
        ("`when`", {"quantity": case.y, "when": "end"}),
        ("above `upper`", {"quantity": case.y * dx, "lower": 2}),
        ("NaN", {"quantity": case.y, "lower": np.nan}),
    ]:
        with pytest.raises(vd.InputError, match=message):
            case.problem(constraints=[vd.Constraint(upper=1.0, **options)]).solve()


@pytest.mark.short
def test_a_linear_problem_is_not_assembled_again_in_each_step(monkeypatch):
    msh, calls = unit_mesh(2, 12), Counter()
    for name in ("matrix", "scalar"):

        def counted(*args, name=name, assemble=getattr(CompiledForm, name)):  # noqa: B008
            calls[name] += 1
            return assemble(*args)

        monkeypatch.setattr(CompiledForm, name, counted)
    case = poisson(msh, wave(msh), alpha=1e-5, lower=-10, upper=5)
    solution = case.problem(constraints=[vd.Constraint(case.y, lower=-0.03)]).solve()
    assert solution.iterations > 10
    assert calls == {"matrix": 3, "scalar": 2}  # K, M and B; the first and the last objective.


def test_a_concave_cost_is_allowed_under_a_constraint():
    """With y = u, the cost -y²/4 - y + u²/2 falls until u = 2, so the bound at 1 holds it."""
    msh = unit_mesh(1, 4)
    V = fem.functionspace(msh, ("P", 1))
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Control(msh, alpha=1.0)
    J, F = -(y**2 / 4 + y) * dx, (y - u) * v * dx
    solution = vd.ControlProblem(J, F, y, u, constraints=[vd.Constraint(u * dx, upper=1)]).solve()
    assert solution.objective == pytest.approx(-0.75, rel=1e-8)
    assert solution.multipliers[0] == pytest.approx(0.5, rel=1e-7)
