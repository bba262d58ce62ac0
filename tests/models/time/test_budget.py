"""The matrices of the intervals stay within `matrix_megabytes`, and the answer stays the same."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import boundary_dofs, reaction, unit_mesh
from ufl import dx, grad, inner

import vardisc_dolfinx as vd
from vardisc_dolfinx.linalg import borrowing
from vardisc_dolfinx.linalg.budget import Budget, Budgeted
from vardisc_dolfinx.models.quadratic import LinearQuadratic
from vardisc_dolfinx.optimize.precondition import choice

TIMES = np.linspace(0, 1, 13)


def varying(kind, msh=None):
    """A problem whose intervals all have other matrices, and the arguments of its `in_time`."""
    p = reaction(msh, lower=-1, upper=2)
    V, v = p.y.function_space, p.F.arguments()[0]
    t, x = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    options = {"times": TIMES, "time": t}
    if kind in ("cubic", "order 2"):
        p.F += 10 * p.y**3 * v * dx
        p.bcs = [fem.dirichletbc(0.2, boundary_dofs(V), V)]
        options["time_order"] = 1 + (kind == "order 2")
    elif kind in ("wind", "coarse", "iterative"):
        p.F += (1 + t) * p.y.dx(0) * v * dx
        p.J = (1 + t) * (p.y - x[0] * x[1]) ** 2 * dx
        if kind == "iterative":
            options["petsc_options"] = {"ksp_type": "gmres", "pc_type": "gamg"}
    elif kind == "jump":  # The conductivity falls by six orders, in a part of the domain.
        k = ufl.conditional(ufl.And(x[0] < 0.5, t < 0.7), 1e6, 1 + t)
        p.F += k * inner(grad(p.y), grad(v)) * dx
    elif kind == "capacity":
        options["capacity"] = 1 + p.y**2
    elif kind == "bilinear":
        p.F += (p.u * p.y - 1) * v * dx
    elif kind == "dirichlet":
        p.F, p.bcs = (1 + t) * inner(grad(p.y), grad(v)) * dx, [vd.dirichletbc(p.u, ufl.ds)]
    else:
        p.u = vd.Control(V.mesh, alpha=1e-2, lower=-1, upper=0.5, space=V)
        p.F = (ufl.exp(p.u) * inner(grad(p.y), grad(v)) + (p.y - p.u - x[0]) * v) * dx
    return p, options


KINDS = "order 2", "wind", "coarse", "iterative", "jump", "capacity", "bilinear", "dirichlet"


@pytest.mark.parametrize(
    "kind", [pytest.param("cubic", marks=pytest.mark.short), *KINDS, "discretized"]
)
def test_every_budget_gives_the_same_answer(kind, monkeypatch):
    if kind == "coarse":
        monkeypatch.setattr(choice, "_FEW_IN_TIME", 1)
    p, options = varying(kind)
    expected = p.in_time(**options).solve()
    for megabytes in (0.0, 0.15):
        problem = p.in_time(**options, matrix_megabytes=megabytes)
        found = problem.solve()
        assert found.objective == pytest.approx(expected.objective, rel=1e-10)
        assert found.iterations <= expected.iterations + 1
        assert any(each.remake for each in problem._formulation.system._intervals.matrices)


def test_a_second_solve_makes_matrices_of_the_new_data():
    p, options = varying("wind")
    k = fem.Constant(p.y.function_space.mesh, 0.0)
    p.F += k * options["time"] * p.y * p.F.arguments()[0] * dx
    problem = p.in_time(**options, matrix_megabytes=0)
    first = problem.solve().objective
    k.value = 5.0
    expected = p.in_time(**options).solve().objective
    assert abs(expected - first) > 1e-4 * first
    assert problem.solve().objective == pytest.approx(expected, rel=1e-11)


def test_ten_times_the_steps_keep_no_more_matrices_and_factor_no_more_often(monkeypatch):
    factored, make = [], borrowing.state_operator
    monkeypatch.setattr(borrowing, "state_operator", lambda *a: factored.append(1) or make(*a))
    p, options = varying("wind", unit_mesh(2, 8))
    at_hand, factorizations = [], []
    for steps in (30, 300):
        options["times"] = np.linspace(0, 1, steps + 1)
        model = LinearQuadratic(p.in_time(**options, matrix_megabytes=0.2)._formulation.system)
        model.update()
        factored.clear()
        x = model.operator.free * np.random.default_rng(0).normal(size=model.system.size)
        for transpose in (False, True):
            load = -model.operator.residual(model.zeros(), x, transpose)
            np.testing.assert_allclose(model.operator.solve(load, transpose), x, atol=1e-8)
        kept = [*model.system._intervals.matrices, *model.hessian._stages]
        at_hand.append(sum(each.value is not None for each in kept))
        factorizations.append(len(factored))
    assert at_hand[1] == at_hand[0] < 30
    assert 0 < factorizations[1] <= factorizations[0]


def test_data_that_does_not_come_back_raises():
    p, options = varying("wind")
    k, numbers = fem.Constant(p.y.function_space.mesh, 0.0), iter(range(10**6))
    p.F += k * p.y * p.F.arguments()[0] * dx

    def update(_):
        k.value = 1e-3 * next(numbers)

    with pytest.raises(vd.ConvergenceError, match="`update` depend on the time alone"):
        p.in_time(**options, update=update, matrix_megabytes=0).solve()


@pytest.mark.parametrize("megabytes", [-1, np.nan, "many", None])
def test_a_bad_budget_is_named(megabytes):
    with pytest.raises(vd.InputError, match="matrix_megabytes"):
        reaction().in_time(matrix_megabytes=megabytes)


@pytest.mark.serial
def test_a_budget_keeps_the_first_objects_and_one_guest():
    alive = set()

    class Thing:
        def __init__(self, name):
            self.name = name
            alive.add(name)

        def destroy(self):
            alive.remove(self.name)

    budget = Budget(2.5)
    things = [Budgeted.if_room(Thing(k), budget, 1.0, lambda k=k: Thing(k)) for k in range(5)]
    assert alive == {0, 1, 4}
    assert [thing.get().name for thing in reversed(things)] == [4, 3, 2, 1, 0]
    assert alive == {0, 1, 2}
    for thing in things:
        thing.destroy()
    assert not alive and budget.left == 2.5
