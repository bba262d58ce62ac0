"""Data is used as it is at each solve, or refused by name."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from helpers import function, integrate, reaction, unit_mesh
from ufl import dx, grad, inner

import vardisc_dolfinx as vd


def misfit_at_zero(p, sensors):
    """½ Σ (y - value)² for the state y = 1 + x₀ + 2 x₁, which no control can change."""
    x, v = ufl.SpatialCoordinate(p.u.msh), p.F.arguments()[0]
    p.u.lower = p.u.upper = 0.0
    F = (p.y - 1 - x[0] - 2 * x[1] - p.u) * v * dx
    return vd.ControlProblem(sensors, F, p.y, p.u)


def exact_misfit(points):
    return 0.5 * np.sum((1 + points @ [1, 2]) ** 2)


@pytest.mark.parametrize(
    "count, shift, printing",
    [
        pytest.param(1100, 0.05, {}, marks=pytest.mark.short),
        (4, 1e-9, {}),
        (4, 1e-4, {"precision": 2, "threshold": 3}),
    ],
)
def test_sensors_that_print_alike_are_told_apart(count, shift, printing):
    p, points = reaction(), np.random.default_rng(0).uniform(0.1, 0.9, (count, 2)).round(2)
    problem = misfit_at_zero(p, vd.Sensors(p.y, points, 0.0))
    with np.printoptions(**printing):
        for _ in range(2):
            assert problem.solve().objective == pytest.approx(exact_misfit(points), rel=1e-13)
            points[count // 3 : count // 2] += shift


@pytest.mark.parametrize("kind", ["cells", "facets"])
@pytest.mark.short
def test_sensors_read_a_state_on_a_submesh(kind):
    parent, dim = unit_mesh(2, 4), 2 if kind == "cells" else 1
    where = (lambda x: x[0] < 0.51) if dim == 2 else (lambda x: x[0] < 0.01)
    p = reaction(mesh.create_submesh(parent, dim, mesh.locate_entities(parent, dim, where))[0])
    points = np.array([[0, 0.5], [0, 0.3], [0.25 * (dim - 1), 0.75]])  # Two are vertices.
    found = misfit_at_zero(p, vd.Sensors(p.y, points, 0.0)).solve()
    assert found.objective == pytest.approx(exact_misfit(points))


def test_masked_readings_are_missing_and_other_masks_are_refused():
    p, points = reaction(), [[0.2, 0.2], [0.5, 0.6], [0.9, 0.3]]
    rows = np.ma.masked_equal([[0.3, -999, 0.1], [-999, 0.2, 0.4]], -999)
    p.J = sensors = vd.Sensors(p.y, points, rows.filled(np.nan))
    problem = p.in_time()
    expected = problem.solve().objective
    for sensors.values in (rows, list(rows), [list(r) for r in rows], lambda t: rows[int(t > 0.5)]):
        assert problem.solve().objective == pytest.approx(expected, rel=1e-12)
    sensors.weights = rows[0]
    with pytest.raises(vd.InputError, match="`weights` has masked"):
        problem.solve()
    sensors.weights, p.u.upper = np.ma.array([1.0, 1, 1]), lambda x: np.ma.masked_less(x[0], 0.1)
    with pytest.raises(vd.InputError, match="`upper` has masked"):
        problem.solve()
    with pytest.raises(vd.InputError, match="`times` has masked"):
        p.in_time(times=np.ma.masked_equal([0, 1, 2], 1))
    with pytest.raises(vd.InputError, match="`initial_state` has masked"):
        p.in_time(initial_state=lambda x: np.ma.masked_less(x[0], 0.1)).solve()


def decay(space, **data):
    """∂y/∂t capacity + y = 0 in each component. The objective is the sum of the final values."""
    msh = unit_mesh(2, 2)
    V = fem.functionspace(msh, space)
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = vd.Amplitudes(msh, 1, alpha=1.0, lower=0.0, upper=0.0)
    data = {k: value(msh) for k, value in data.items()}
    F, final = (inner(y, v) - u[0] * v[0]) * dx, (y[0] + y[1]) * dx
    data = {"times": [0, 1], "final_cost": final} | data
    return vd.ParabolicControlProblem(None, F, y, u, **data), data


VECTOR, MIXED = ("P", 1, (2,)), mixed_element([element("P", "triangle", k) for k in (1, 2)])


def test_entries_of_lists_and_arrays_count_as_they_are_at_each_solve():
    problem, data = decay(
        VECTOR,
        initial_state=lambda msh: [fem.Constant(msh, 1.0), 1.0],
        capacity=lambda _: np.eye(2),
        times=lambda _: [0.0, 1.0],
    )
    assert problem.solve().objective == pytest.approx(1 / 2 + 1 / 2)
    data["initial_state"][0].value, data["initial_state"][1], data["capacity"][0, 0] = 4, 6.0, 3
    assert problem.solve().objective == pytest.approx(4 * 3 / 4 + 6 / 2)
    data["times"].append(3.0)
    assert problem.solve().objective == pytest.approx(3 * 3 / 5 + 3 / 3)
    del data["times"][1:2]
    assert problem.solve().objective == pytest.approx(4 * 3 / 6 + 6 / 4)
    data["initial_state"][0] = 2 * data["initial_state"][0]
    with pytest.raises(vd.InputError, match="`initial_state` has entries of another kind"):
        problem.solve()
    with pytest.warns(UserWarning, match="`times` on a problem has no effect"):
        problem.times = [0, 1]


@pytest.mark.parametrize("space", [MIXED, VECTOR])
@pytest.mark.parametrize("form", ["callable", "list", "views"])
def test_every_form_of_initial_state_serves_a_system(space, form):
    def start(msh):
        f = function(msh, lambda x: np.array([x[1], 2 * x[0], 4 + 0 * x[0]]), ("P", 1, (3,)))
        if form == "callable":
            return lambda x: (2 * x[0], 4 + 0 * x[0])
        return [f[1], 4.0] if form == "list" else [f.sub(1), f.sub(2)]

    assert decay(space, initial_state=start)[0].solve().objective == pytest.approx((1 + 4) / 2)


def test_a_constant_in_a_list_follows_the_time():
    clock = {}

    def capacity(msh):
        clock["t"] = fem.Constant(msh, 0.0)
        return [[clock["t"], 0.0], [0.0, 1.0]]

    data = {"capacity": capacity, "time": lambda _: clock["t"], "initial_state": lambda _: 1.0}
    assert decay(VECTOR, **data)[0].solve().objective == pytest.approx(0.5 / 1.5 + 1 / 2)


@pytest.mark.parametrize(
    "times",
    [
        1.7e9 + np.r_[0, np.cumsum(np.linspace(1e-4, 5e-4, 60))],
        np.r_[0, np.geomspace(1e-3, 1e15, 40)],
        np.linspace(0, 1, 50),
    ],
    ids=["time stamps", "graded", "even"],
)
def test_each_step_keeps_its_length(times):
    tau = 5e-3 if times[-1] > 1 else 1.0
    data = {"times": lambda _: times, "initial_state": lambda _: 1.0, "capacity": lambda _: tau}
    solution = decay(VECTOR, **data)[0].solve()
    found = [integrate(y[0] * dx) for y in solution.state[:12]]
    np.testing.assert_allclose(found, np.cumprod(1 / (1 + np.diff(times) / tau))[:12], rtol=1e-12)
    assert solution.at(times[-1]).time == times[-1]


@pytest.mark.parametrize("in_time", [False, True])
def test_an_assigned_cost_weight_gives_the_answer_of_a_new_problem(in_time):
    p = reaction(lower=-1.0, upper=0.6)
    x, v = ufl.SpatialCoordinate(p.u.msh), p.F.arguments()[0]
    p.F = x[0] * (inner(grad(p.y), grad(v)) + (p.y - p.u) * v) * dx
    make = p.in_time if in_time else p.problem
    problem = make()
    for p.u.cost_weight in (x[0], None, 2.0, x[0]):
        assert problem.solve().objective == pytest.approx(make().solve().objective, rel=1e-12)


def test_a_stationary_control_has_the_data_of_the_first_interval():
    p = reaction(stationary=True, upper=0.6)
    t = fem.Constant(p.u.msh, 0.0)
    p.u.cost_weight, p.u.lower = 1 + t, 2 * t - 0.5  # Later the bounds would cross.
    found = p.in_time(time=t).solve()
    p.u.cost_weight, p.u.lower = 1.25, 0.0
    assert found.control.l2_error(p.in_time().solve().control) < 1e-9


@pytest.mark.parametrize("before, last", [(0.0, 10.0), (11.5, 11.5), (50.0, 12.0)])
def test_update_gets_no_time_outside_the_times(before, last):
    p, seen = reaction(), []
    t = fem.Constant(p.u.msh, before)
    p.in_time(times=[10, 11, 12], time=t, update=seen.append).solve()
    assert (min(seen), seen[-1], float(t)) == (10, last, before)
    assert max(seen) <= 12


def test_an_update_that_fails_on_the_way_back_costs_no_solution():
    p, table = reaction(), dict.fromkeys([0, 0.25, 0.75])
    t = fem.Constant(p.u.msh, 0.1)
    with pytest.warns(UserWarning, match="`update` could not bring its data back to t = 0.1"):
        assert p.in_time(time=t, update=table.__getitem__).solve().converged
    assert float(t) == 0.1


@pytest.mark.parametrize("term", ["alone", "in a sum", "control", "squared", "product of blocks"])
def test_a_term_that_is_not_linear_in_the_test_function_is_refused(term):
    p = reaction()
    V, c = p.y.function_space, fem.Constant(p.u.msh, 1.0)
    v, y = p.F.arguments()[0], p.y
    if term == "product of blocks":
        y = [p.y, fem.Function(W := V.clone())]
        v, w = ufl.TestFunctions(ufl.MixedFunctionSpace(V, W))
        F = ((y[0] - p.u) * v + y[1] * w + v * w) * dx
    else:
        wrong = {"alone": c, "in a sum": v + c, "control": p.u, "squared": v * v}[term]
        F = p.F + wrong * ufl.ds
    with pytest.raises(vd.InputError, match="`F` has a term that lacks its test function"):
        vd.ControlProblem(p.J, F, y, p.u)


RULES = {
    "vertex": {"quadrature_rule": "vertex", "quadrature_degree": 1},
    "one custom point": {
        "quadrature_rule": "custom",
        "quadrature_points": np.array([[0.1, 0.7]]),
        "quadrature_weights": np.array([0.5]),
    },
}


@pytest.mark.parametrize("rule", RULES)
def test_rules_that_share_a_region_keep_their_own_points(rule):
    p = reaction()
    z = function(p.u.msh, lambda x: x[0] * x[1])
    terms = (p.y - z) ** 2 * dx(metadata=RULES[rule]), z * p.y.dx(0) * dx(degree=1)
    solution = vd.ControlProblem(list(terms), p.F, p.y, p.u).solve()
    cost = sum(map(integrate, terms)) + 1e-3 / 2 * solution.control.norm() ** 2
    assert solution.objective == pytest.approx(cost, rel=1e-12)


@pytest.mark.parametrize("in_time", [False, True])
def test_without_a_cost_the_cheapest_control_meets_the_constraints(in_time):
    p = reaction(alpha=2.0)
    p.J, least = None, vd.Constraint(p.y * dx, lower=1.0, when="end" if in_time else "always")
    problem = (
        p.in_time(times=[0, 1], constraints=least) if in_time else p.problem(constraints=least)
    )
    assert problem.solve().objective == pytest.approx(4.0 if in_time else 1.0, rel=1e-8)


@pytest.mark.parametrize("kind", ["field", "amplitudes", "both", "order 2", "nonlinear"])
def test_the_controls_of_a_solution_in_time_are_a_start(kind):
    p = reaction(lower=-1.0, upper=0.6)
    v, a = p.F.arguments()[0], vd.Amplitudes(p.u.msh, 2, alpha=1e-2, upper=0.1)
    pushed = -(a[0] + a[1] * ufl.SpatialCoordinate(p.u.msh)[0]) * v * ufl.ds
    if kind == "amplitudes":
        p.F, p.u = ufl.replace(p.F, {p.u: 0}) + pushed, a
    elif kind == "both":
        p.F, p.u = p.F + pushed, [p.u, a]
    elif kind == "nonlinear":
        p.F += p.y**3 * v * dx
    problem = p.in_time(time_order=1 + (kind == "order 2"))
    solution = problem.solve()
    starts = [solution.controls, list(solution.controls)]
    if kind != "both":
        starts += [solution.control, list(solution.control)]
    for initial in starts:
        again = problem.solve(initial=initial)
        assert again.objective == pytest.approx(solution.objective, rel=1e-10)
        if kind != "order 2":  # There, an interval's entry is the value at its middle only.
            assert again.history[0].error_bound < 1e-5
    with pytest.raises(vd.InputError, match="2 entries in time, but `times` has 3 intervals"):
        p.in_time(times=[0, 1, 2, 3]).solve(initial=solution.controls)


def test_sizes_past_the_limits_are_refused_at_once():
    p = reaction()
    huge = np.broadcast_to(0.5, (10**10, 2))
    for name, make in {
        "`m`": lambda: vd.Amplitudes(p.u.msh, 10**7, alpha=1.0),
        "`shape`": lambda: vd.Control(p.u.msh, alpha=1.0, shape=(10**4, 10**4)),
        "`points`": lambda: vd.Sensors(p.y, huge, 0.0),
        "`times`": lambda: p.in_time(times=range(10**10)),
    }.items():
        with pytest.raises(vd.InputError, match=f"{name} .* the limit is"):
            make()
    assert vd.Amplitudes(p.u.msh, 10_000, alpha=1.0).ufl_shape == (10_000,)
