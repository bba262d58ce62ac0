"""Numbers are reported for the control itself, and not for what stands in for it."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import integrate, poisson, reaction, unit_mesh, wave
from ufl import dx, grad, inner

import vardisc_dolfinx as vd
from vardisc_dolfinx.optimize import methods

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def weighted_integral(u, g):
    """∫ g u, by polarization from distances, which follow the kinks."""
    return (u.l2_error(-g) ** 2 - u.l2_error(g) ** 2) / 4


WEIGHTS = {
    "radius": lambda x: x[0] + 0.01,
    "steep": lambda x: ufl.exp(8 * x[0]) / 50,
    "vanishing": lambda x: x[0] ** 2 * x[1] + 1e-4,
}


@pytest.mark.parametrize(
    "weight, cell, measure",
    [
        pytest.param("radius", "triangle", "dx", marks=pytest.mark.short),
        ("steep", "triangle", "dx"),
        ("vanishing", "triangle", "dx"),
        ("radius", "quadrilateral", "dx"),
        ("radius", "triangle", "ds"),
    ],
)
def test_a_budget_binds_a_control_with_a_cost_weight(weight, cell, measure):
    p = reaction(unit_mesh(2, 4, cell_type=getattr(mesh.CellType, cell)), lower=-1, upper=2)
    v, measure = p.F.arguments()[0], getattr(ufl, measure)
    p.F = (inner(grad(p.y), grad(v)) + p.y * v) * dx - p.u * v * measure
    p.u.cost_weight = WEIGHTS[weight](ufl.SpatialCoordinate(p.u.msh))
    budget = vd.Constraint(p.u * measure, upper=0.1)
    problem = p.problem(constraints=[budget])
    for budget.lower, budget.upper in ((None, 0.1), (0.6, None), (0.3, 0.3)):
        solution = problem.solve()
        assert solution.control.integral() == pytest.approx(budget.lower or budget.upper, rel=1e-9)
        assert solution.violation < 1e-9
    with pytest.raises(vd.ConvergenceError) as stopped:
        problem.solve(max_iterations=2)
    unfinished = stopped.value.solution
    assert unfinished.violation == pytest.approx(abs(unfinished.control.integral() - 0.3))


def test_a_budget_is_met_as_well_as_rounding_allows():
    """On one wall alpha times the weight is 1e-7, so rounding moves the integral by about 1e-9."""
    p = reaction(lower=-1, upper=2)
    v, x = p.F.arguments()[0], ufl.SpatialCoordinate(p.u.msh)
    p.F = (inner(grad(p.y), grad(v)) + p.y * v) * dx - p.u * v * ufl.ds
    p.u.cost_weight = WEIGHTS["vanishing"](x)
    solution = p.problem(constraints=[vd.Constraint(p.u * ufl.ds, upper=0.1)]).solve()
    assert solution.control.integral() == pytest.approx(0.1, abs=1e-8)
    assert solution.violation == pytest.approx(max(solution.control.integral() - 0.1, 0), abs=1e-13)


@pytest.mark.parametrize("factor", ["cubic", "exponential", "state"])
def test_a_constraint_may_weigh_the_control_by_more_than_its_moments_hold(factor):
    p = reaction(lower=-1, upper=2, element=("Lagrange", 1))
    x = ufl.SpatialCoordinate(p.u.msh)
    g = {"cubic": x[0] ** 2 * x[1], "exponential": ufl.exp(2 * x[0]), "state": x[0] * p.y}[factor]
    free = weighted_integral(p.solve().control, g)
    found = p.problem(constraints=[vd.Constraint(g * p.u * dx, upper=free / 2)]).solve()
    assert weighted_integral(found.control, g) == pytest.approx(free / 2, rel=2e-8)


@pytest.mark.parametrize("when", ["total", "always", "end"])
@pytest.mark.parametrize("stationary", [False, True])
def test_a_budget_binds_it_in_time(when, stationary):
    p = reaction(lower=-1, upper=2, stationary=stationary)
    p.u.cost_weight = WEIGHTS["radius"](ufl.SpatialCoordinate(p.u.msh))
    budget = vd.Constraint(p.u * dx, upper=0.01, when=when)
    control = p.in_time(times=[0, 0.2, 1], constraints=[budget]).solve().control
    spent = np.array([u.integral() for u in ([control] * 2 if stationary else control)])
    bounded = {"total": spent @ [0.2, 0.8], "always": spent.max(), "end": spent[-1]}[when]
    assert bounded == pytest.approx(0.01, rel=1e-7)


def test_the_norm_of_a_step_under_lavrentiev_is_that_of_the_control():
    solution = reaction().problem(state_constraint=vd.Lavrentiev(epsilon=1e-2, upper=0.3)).solve()
    assert solution.history[-1].norm == pytest.approx(solution.control.norm())


def test_an_unfinished_objective_has_the_users_alpha(monkeypatch):
    for name in ("_PATIENCE", "_PATIENCE_IF_FAR"):  # The continuation in alpha begins at once.
        monkeypatch.setattr(methods, name, 1)
    monkeypatch.setattr(methods, "_SHORT", 2)
    msh = unit_mesh(2, 8)
    p = poisson(msh, wave(msh), alpha=1e-11, lower=-8, upper=5, sparsity=1e-11)
    problem = p.problem()
    bounds = [step.error_bound for step in problem.solve().history]
    with pytest.raises(vd.ConvergenceError) as stopped:  # A larger alpha shows an infinite bound.
        problem.solve(max_iterations=bounds.index(np.inf) + 1)
    last = stopped.value.solution
    u, J = last.control, ufl.replace(p.J, {p.y: last.state})
    cost = 1e-11 / 2 * u.norm() ** 2 + 1e-11 * integrate(abs(u.expr) * dx(degree=60))
    assert last.error_bound == np.inf
    assert last.objective - integrate(J) == pytest.approx(cost, rel=1e-3, abs=0)
