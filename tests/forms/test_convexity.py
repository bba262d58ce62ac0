"""A solution is certified only if the cost is proved to be convex."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import reaction, unit_mesh
from ufl import ds, dx, grad, inner

import vardisc_dolfinx as vd
from vardisc_dolfinx.models import objective


def pair(unit=1.0):
    """y = u in two components. The second has another unit."""
    msh = unit_mesh(2, 4, ghost_mode=mesh.GhostMode.shared_facet)
    V = fem.functionspace(msh, ("P", 1, (2,)))
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = vd.Control(msh, alpha=1e-6, lower=-2, upper=2, shape=(2,))
    w = ufl.as_vector([y[0], y[1] / fem.Constant(msh, unit)])
    return w, (inner(grad(w), grad(v)) + inner(w - u, v)) * dx, y, u


@pytest.mark.parametrize("unit", [pytest.param(1.0, marks=pytest.mark.short), 1e-9, 1e9])
@pytest.mark.parametrize("where", ["stationary", "running", "final"])
def test_a_saddle_at_the_start_is_not_certified(unit, where):
    w, F, y, u = pair(unit)
    square, mixed = fem.Constant(u.msh, 1.0), fem.Constant(u.msh, 0.0)
    J = (square * inner(w, w) + mixed * w[0] * w[1]) * dx
    problem = vd.ControlProblem(J, F, y, u)
    if where != "stationary":
        running, final = (J, None) if where == "running" else (None, J)
        options = {"times": [0, 1], "initial_state": 0.0, "final_cost": final}
        problem = vd.ParabolicControlProblem(running, F, y, u, **options)
    for square.value, mixed.value in ((0, 1), (1, 3), (1, -2.00001)):
        with pytest.warns(UserWarning, match="may be a saddle point"):
            assert not problem.solve().certified
    square.value, mixed.value = 1, 2
    assert problem.solve().certified


@pytest.mark.short
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_cost_that_is_convex_only_as_a_whole_is_decided_by_its_pivots():
    """With zero boundary values at x₀ = 0, ∫ |∇y|² ≥ λ ∫ y² for a λ just above π²/4 = 2.467."""
    p = reaction(unit_mesh(2, 8))
    V, c = p.y.function_space, fem.Constant(p.u.msh, 2.46)
    p.bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    p.J = (inner(grad(p.y), grad(p.y)) - c * p.y**2) * dx
    problem = p.problem()
    assert problem.solve().certified
    c.value = 2.49
    for stated in (problem, p.problem(state_constraint=vd.Lavrentiev(epsilon=10.0, upper=1.0))):
        # It is an error if the solver happens to meet the one direction of negative curvature.
        with pytest.raises((UserWarning, vd.InputError), match="convex in the state"):
            stated.solve()


@pytest.mark.parametrize("kind", ["tracking", "elastic", "window", "wall", "lumped", "jumps"])
def test_usual_costs_are_proved_without_a_factorization(kind, monkeypatch):
    w, F, y, u = pair()
    x, strain = ufl.SpatialCoordinate(u.msh), ufl.sym(grad(w))
    J = {
        "tracking": inner(w - x, w - x) * dx,
        "elastic": inner(2 * strain + ufl.tr(strain) * ufl.Identity(2), strain) * dx,
        "window": ufl.conditional(x[0] < 0.3, ufl.exp(x[1]), 0) * (w[0] - w[1] - 1) ** 2 * dx,
        "wall": (ufl.dot(w, ufl.FacetNormal(u.msh)) - 1) ** 2 * ds,
        "lumped": (w[0] - 1) ** 2 * dx(scheme="vertex", degree=1),
        "jumps": ufl.jump(w[0].dx(0)) ** 2 * ufl.dS + (w[0] - 1) ** 2 * dx,
    }[kind]
    factored, test = [], objective.is_semidefinite
    monkeypatch.setattr(objective, "is_semidefinite", lambda *a: factored.append(1) or test(*a))
    u.alpha = 1e-2
    assert vd.ControlProblem(J, F, y, u).solve().certified
    assert np.sum(factored) == (kind == "jumps")
