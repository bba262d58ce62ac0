"""`evaluate` against plain DOLFINx solves, closed forms and differences."""

import kept
import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from helpers import MUMPS, WORLD, function, integrate, poisson, reaction, tagged, unit_mesh, wave
from ufl import ds, dx, grad, inner

import vardisc_dolfinx as vd
from vardisc_dolfinx.analysis import taylor

FINE = dx(degree=12)


def forward(case, source):
    """The state of `reaction` or `poisson`, where `source(v)` takes the place of the control."""
    V = case.y.function_space
    F = ufl.replace(case.F, {case.u: ufl.zero(), case.y: ufl.TrialFunction(V)})
    options = {"bcs": case.bcs, "petsc_options": MUMPS, "petsc_options_prefix": "plain_"}
    return LinearProblem(F, source(ufl.TestFunction(V)), **options).solve()


def given(kind, msh):
    """A control as the user gives it, and the same in UFL."""
    x = ufl.SpatialCoordinate(msh)
    if kind == "number":
        return 7.0, fem.Constant(msh, 7.0)
    if kind == "callable":
        return lambda x: np.exp(x[0]) * np.sin(3 * x[1]), ufl.exp(x[0]) * ufl.sin(3 * x[1])
    if kind in ("expression", "jump"):
        jump = ufl.conditional(x[0] < 0.5, 3.0, -1.0)
        return (jump, jump) if kind == "jump" else 2 * (ufl.cos(2 * x[0] * x[1]),)
    element = {"cubic": ("Lagrange", 3), "cellwise": ("DG", 0)}[kind]
    return 2 * (function(msh, lambda x: np.sin(9 * x[0] + 5 * x[1]), element),)


@pytest.mark.short
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("kind", ["expression", "number", "callable", "jump", "cubic", "cellwise"])
def test_it_gives_the_numbers_of_a_plain_solve(kind, cell):
    msh = unit_mesh(2, 8, cell_type=getattr(mesh.CellType, cell))
    p = reaction(msh, alpha=0.3, lower=-0.5, upper=0.5, reference=0.2)
    value, expr = given(kind, msh)
    p.y.x.array[:] = np.nan
    evaluation = p.problem().evaluate(value)
    assert np.isnan(p.y.x.array).all()
    y = forward(p, lambda v: expr * v * FINE)
    assert np.allclose(evaluation.state.x.array, y.x.array, 1e-9, 1e-11)
    assert evaluation.state_cost == pytest.approx(integrate(ufl.replace(p.J, {p.y: y})), rel=1e-9)
    assert evaluation.control_cost == pytest.approx(
        integrate(0.15 * (expr - 0.2) ** 2 * FINE(msh)), rel=1e-8
    )
    assert evaluation.objective == evaluation.state_cost + evaluation.control_cost
    assert evaluation.violation == 0
    assert f"state cost   {evaluation.state_cost:.10g}" in str(evaluation)

    x = ufl.SpatialCoordinate(msh)
    adjoint = forward(p, lambda v: (y - x[0] * x[1]) * v * dx)
    assert np.allclose(evaluation.adjoint.x.array, adjoint.x.array, 1e-8, 1e-11)
    gradient = 0.3 * (expr - 0.2) + adjoint
    direction = ufl.sin(x[0] + 2 * x[1])
    expected = integrate(gradient * direction * FINE)
    assert evaluation.derivative(direction) == pytest.approx(expected, rel=1e-8)
    if kind not in ("expression", "callable"):
        assert integrate((evaluation.gradient - gradient) ** 2 * FINE) < 1e-20


@pytest.mark.short
@pytest.mark.parametrize("kind", kept.KINDS)
def test_an_optimum_has_its_own_objective_and_passes_the_taylor_test(kind):
    problem = kept.problem(kind)
    solution = problem.solve()
    evaluation = problem.evaluate(solution)
    for name in ("objective", "state_cost", "control_cost"):
        assert getattr(evaluation, name) == pytest.approx(getattr(solution, name), rel=1e-8)
    assert evaluation.violation < 1e-8
    assert np.allclose(problem.taylor_test(solution, 1.0), 2, atol=0.05)
    assert np.allclose(problem.taylor_test(0.7, solution), 2, atol=0.05)
    if kind in ("constraints", "lavrentiev"):
        return
    # The variational inequality: no admissible control lies downhill.
    slopes = [evaluation.derivative(c) - evaluation.derivative(solution) for c in (0.5, 1.0, 3.0)]
    assert min(slopes) > -1e-9 * solution.objective
    assert problem.solve(initial=solution).objective == pytest.approx(solution.objective, rel=1e-10)


def test_the_taylor_test_exposes_a_wrong_gradient_and_knows_an_exact_one(monkeypatch):
    p = reaction()
    problem = p.problem()
    test = problem.taylor_test(1.0, 1.0)
    assert str(test).splitlines()[0].split() == ["step", "remainder", "order"]
    assert len(str(test).splitlines()) == test._repr_html_().count("<tr>") == len(test.orders) + 2
    # y = u for constants, so the remainder is (1 + alpha) t²/2.
    assert np.allclose(test.remainders, 1.001 * test.steps**2 / 2, rtol=1e-6)
    adjoint_of = taylor.adjoint_of
    monkeypatch.setattr(taylor, "adjoint_of", lambda *point: 1.02 * adjoint_of(*point))
    assert problem.taylor_test(1.0, 1.0)[-1] < 1.2
    monkeypatch.undo()
    a = vd.Amplitudes(p.u.msh, 1, alpha=0.0)
    linear = vd.ControlProblem(p.y * dx, ufl.replace(p.F, {p.u: a[0]}), p.y, a)
    assert np.isnan(linear.taylor_test(1.0, 1.0)).all()


@pytest.mark.parametrize("unit", [1e6, 1e-9])
@pytest.mark.parametrize("control, direction", [(0.0, 1.0), (1.0, 1e-12), (0.5, 1e9)])
def test_the_taylor_test_finds_its_steps_in_any_units(unit, control, direction):
    p = reaction(alpha=1e-3 / unit**2, space=None)
    V, v = p.y.function_space, p.F.arguments()[0]
    u = vd.Control(V.mesh, alpha=1e-3 / unit**2, space=V)
    T, k = p.y - 300, ufl.exp(u / fem.Constant(V.mesh, unit))
    F = (k * inner(grad(T), grad(v)) + (T + T**3 - k) * v) * dx
    p.y.x.array[:] = 300
    problem = vd.ControlProblem((T - 2) ** 2 * dx, F, p.y, u)
    assert np.allclose(problem.taylor_test(control * unit, direction * unit), 2, atol=0.05)


@pytest.mark.short
@pytest.mark.parametrize("discretized", [False, True])
@pytest.mark.parametrize("place", ["boundary", "region", "dirichlet", "coefficient"])
def test_the_gradient_is_the_one_in_L2_where_the_control_acts(place, discretized):
    p = reaction(unit_mesh(2, 6))
    V, v = p.y.function_space, p.F.arguments()[0]
    msh, x, bcs = V.mesh, ufl.SpatialCoordinate(V.mesh), []
    u = vd.Control(msh, alpha=0.1, cost_weight=1 + x[1], space=V if discretized else None)
    F = (inner(grad(p.y), grad(v)) + (p.y - 1) * v) * dx
    measure = tagged(msh, 2, {1: lambda x: x[0] < 0.51})(1)
    if place in ("boundary", "dirichlet"):
        measure = tagged(msh, 1, {1: lambda x: (x[0] < 0.01) | (x[1] < 0.01)})(1)
    if place == "dirichlet":
        bcs = [vd.dirichletbc(u, measure)]
    else:
        F += (p.y if place == "coefficient" else -2) * u * v * measure
    problem = vd.ControlProblem(p.J, F, p.y, u, bcs=bcs)
    control, direction = (function(msh, lambda x, k=k: 1 + np.sin(k * x.sum(0))) for k in (2, 7))
    evaluation = problem.evaluate(control)
    above, below = (problem.evaluate(control + t * direction).objective for t in (1e-4, -1e-4))
    form = fem.form(evaluation.gradient * direction * measure, entity_maps=evaluation.entity_maps)
    expected = pytest.approx((above - below) / 2e-4, rel=1e-7)
    assert WORLD.allreduce(fem.assemble_scalar(form)) == expected
    assert evaluation.derivative(direction) == expected
    form = fem.form(evaluation.gradient**2 * measure, entity_maps=evaluation.entity_maps)
    square = WORLD.allreduce(fem.assemble_scalar(form))
    assert evaluation.derivative(evaluation.gradient) == pytest.approx(square, rel=1e-10)


@pytest.mark.short
@pytest.mark.parametrize("discretized", [False, True])
@pytest.mark.parametrize("order", [2, 1])
def test_in_time_with_a_field_amplitudes_and_an_initial_state(order, discretized):
    p = reaction()
    V, v = p.y.function_space, p.F.arguments()[0]
    msh, x, t = V.mesh, ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, -1.0)
    u, y0 = (vd.Control(msh, alpha=a, space=V if discretized else None) for a in (0.1, 0.2))
    a = vd.Amplitudes(msh, 2, alpha=0.3, reference=[1.0, 0.0])
    F = (inner(grad(p.y), grad(v)) + (p.y**3 - u - a[0] - t * a[1] * x[0]) * v) * dx
    times = np.array([0, 0.2, 0.5, 1.0])
    options = {"times": times, "time": t, "time_order": order, "final_cost": p.y**2 * ds}
    problem = vd.ParabolicControlProblem(p.J, F, p.y, [u, a, y0], initial_state=y0, **options)
    fields = [function(msh, lambda x, k=k: np.cos(k * x[0] + x[1])) for k in (1, 2, 3)]
    rows = np.arange(6.0).reshape(3, 2)

    def at(s):
        return [[1 + t + s * f for f in fields], 0.5 + s * rows, x[0] + s * fields[0]]

    evaluation = problem.evaluate(at(0.0))
    assert t.value == -1.0
    assert len(evaluation.state) == len(evaluation.adjoint) == 3
    of_time = 7 / 3 if order == 2 else np.diff(times) @ (1 + times[:-1] + np.diff(times) / 2) ** 2
    assert evaluation.control_cost == pytest.approx(0.05 * of_time + 0.15 * 0.5 + 0.1 / 3)
    above, below = (problem.evaluate(at(s)).objective for s in (1e-4, -1e-4))
    expected = pytest.approx((above - below) / 2e-4, rel=1e-6)
    assert evaluation.derivative([fields, rows, fields[0]]) == expected
    by_u, by_a, by_y0 = evaluation.gradient
    products = [integrate(g * f * dx) for g, f in zip(by_u, fields, strict=True)]
    over_time = np.diff(times) @ (products + (by_a * rows).sum(axis=1))
    assert over_time + integrate(by_y0 * fields[0] * dx) == expected
    assert np.allclose(problem.taylor_test(at(0.0), [fields, rows, 1.0]), 2, atol=0.05)


def test_sparsity_counts_and_its_derivative_is_one_sided():
    msh = unit_mesh(2, 8)
    x = ufl.SpatialCoordinate(msh)
    p = poisson(msh, wave(msh), alpha=1e-3, sparsity=4e-4, lower=-2.0, upper=1.0)
    problem = p.problem()
    assert problem.evaluate(x[0] - 0.5).control_cost == pytest.approx(1e-3 / 24 + 4e-4 / 4)
    at_zero = problem.evaluate(0.0)
    assert at_zero.derivative(1.0) + at_zero.derivative(-1.0) == pytest.approx(8e-4)
    sloped, direction = problem.evaluate(x[0] - 0.5), x[0]
    assert integrate(sloped.gradient * direction * dx) == pytest.approx(
        sloped.derivative(direction)
    )
    solution = problem.solve()
    assert solution.control.set_sizes().zero > 0.1
    assert problem.evaluate(solution.control).objective == pytest.approx(solution.objective, 1e-12)


def test_the_violation_is_that_of_the_true_quantities():
    p = reaction(cost_weight=lambda x: 1 + x[0] ** 2)
    x = ufl.SpatialCoordinate(p.u.msh)
    budget, ceiling = vd.Constraint(p.u * x[1] ** 2 * dx, upper=0.1), vd.Constraint(p.y, upper=9.0)
    problem = p.problem(constraints=[budget, ceiling])
    assert problem.evaluate(x[1] ** 2).violation == pytest.approx(0.1, rel=1e-9)
    assert problem.evaluate(0.1).violation == 0
    budget.upper, ceiling.upper = 9.0, 1.5
    assert problem.evaluate(2.0).violation == pytest.approx(0.5, rel=1e-3)
    mixed = reaction().problem(state_constraint=vd.Lavrentiev(epsilon=0.1, upper=1.5))
    assert mixed.evaluate(2.0).violation == pytest.approx(0.7)
    assert "violation" in str(mixed.evaluate(2.0))


def test_an_optimum_from_another_mesh_or_element_costs_a_little_more():
    def problem(n, degree=1, msh=None):
        msh = msh or unit_mesh(2, n)
        target = ufl.sin(3 * ufl.SpatialCoordinate(msh)[0]) / 10
        return poisson(msh, target, degree=degree, alpha=1e-3, upper=2.0).problem()

    fine = problem(16)
    best = fine.solve()
    for other, most in ((problem(8), 2e-3), (problem(16, 2, best.control.mesh), 2e-4)):
        assert 0 < fine.evaluate(other.solve()).objective / best.objective - 1 < most


def test_an_evaluation_keeps_its_control_and_refuses_changed_data():
    p = reaction()
    c, f = fem.Constant(p.u.msh, 1.0), function(p.u.msh, lambda x: x[0])
    p.F -= c * p.F.arguments()[0] * dx
    problem = p.problem()
    first, second, third = (problem.evaluate(f) for _ in range(3))
    expected = first.derivative(1.0)
    f.x.array[:] = 5.0
    problem.evaluate(f)
    problem.solve()
    p.u.alpha = 1.0
    assert second.derivative(1.0) == pytest.approx(expected, rel=1e-12)
    c.value = 1.001
    assert second.derivative(1.0) == pytest.approx(expected, rel=1e-12)
    with pytest.raises(vd.InputError, match="call evaluate again"):
        _ = third.gradient


@pytest.mark.short
def test_bad_arguments_are_named():
    p = reaction()
    problem, elsewhere = p.problem(), function(unit_mesh(2, 3), lambda x: x[0])
    for bad in (None, np.nan, "high", [1.0, 2.0], elsewhere, p.u, 1e200):
        with pytest.raises(vd.InputError, match="`control`"):
            problem.evaluate(bad)
    for bad in (None, [1.0, 2.0], 0.0):
        with pytest.raises(vd.InputError, match="`direction`"):
            problem.taylor_test(1.0, bad)
    with pytest.raises(vd.InputError, match="`evaluate` cannot run in a callback"):
        problem.solve(callback=lambda step: problem.evaluate(step.controls[0]))
    with pytest.raises(vd.InputError, match="`control` has 3 entries in time"):
        p.in_time().evaluate([1.0, 2.0, 3.0])
    p.F += ufl.exp(p.y) * p.F.arguments()[0] * dx - p.y * p.F.arguments()[0] * dx
    with pytest.raises(vd.VardiscError, match="`control`"):
        p.problem().evaluate(-1.0)  # exp(y) is never negative.


def test_an_inexact_solver_gives_the_same_numbers():
    p = reaction(unit_mesh(2, 24))
    loose = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2}
    exact, found = (p.problem(petsc_options=o).evaluate(wave(p.u.msh)) for o in (MUMPS, loose))
    assert found.objective == pytest.approx(exact.objective, rel=1e-10)
    assert found.derivative(1.0) == pytest.approx(exact.derivative(1.0), rel=1e-10)


def test_scipy_finds_the_same_amplitudes():
    problem = kept.problem("amplitudes")

    def objective(a):
        evaluation = problem.evaluate(a)
        return evaluation.objective, evaluation.gradient

    options = {"jac": True, "bounds": [(-1, None)] * 2, "tol": 1e-14}
    found = scipy.optimize.minimize(objective, np.zeros(2), **options)
    assert np.allclose(found.x, problem.solve().control, atol=1e-6)
