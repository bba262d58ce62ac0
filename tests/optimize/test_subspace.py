"""The subspace keeps the PDE solves, and no answer rests on it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, integrate, perturb, poisson, tagged, unit_mesh, wave
from ufl import dx, grad, inner

import vardisc_dolfinx as vd
from vardisc_dolfinx.optimize import subspace as subspace_module
from vardisc_dolfinx.optimize.precondition import choice
from vardisc_dolfinx.parallel import total

ITERATIVE = {"ksp_type": "cg", "pc_type": "gamg"}
each_solver = pytest.mark.parametrize("options", [None, ITERATIVE], ids=["direct", "iterative"])


def solves(solution):
    return sum(step.pde_solves for step in solution.history)


def assert_same(found, expected):
    """Both controls are within their bounds of the optimum."""
    allowed = found.error_bound + expected.error_bound + 1e-12 * expected.control.norm()
    assert found.control.l2_error(expected.control) <= allowed
    assert found.error_bound <= 1e-8 * found.control.norm()


def distributed(n=24, alpha=1e-6):
    msh = perturb(unit_mesh(2, n), n)
    return poisson(msh, wave(msh), alpha=alpha, lower=-10, upper=5)


def heated_wall(options=None):
    """One side is heated, and only the last state is observed."""
    msh = unit_mesh(2, 12)
    V, wall = fem.functionspace(msh, ("P", 1)), tagged(msh, 1, {1: lambda x: x[0] < 1e-9})
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Control(msh, alpha=1e-6, lower=-10, upper=5)
    F, last = inner(grad(y), grad(v)) * dx - u * v * wall(1), 0.5 * (y - wave(msh)) ** 2 * dx
    timing = {"times": np.linspace(0, 1, 11), "initial_state": 0.0, "final_cost": last}
    return vd.ParabolicControlProblem(None, F, y, u, petsc_options=options, **timing)


@pytest.mark.short
@each_solver
def test_a_heated_wall_takes_few_sweeps(options, monkeypatch):
    """No preconditioner may take over, since its work would not be counted."""
    monkeypatch.setattr(choice, "_FEW_IN_TIME", np.inf)
    found, forgetful = (heated_wall(options).solve(subspace_megabytes=m) for m in (512, 0))
    assert solves(found) <= 110
    assert solves(found) <= solves(forgetful) / 5
    assert found.objective == pytest.approx(forgetful.objective, rel=1e-10)


@pytest.mark.short
@each_solver
def test_each_sensor_is_paid_for_once(options):
    """H has the rank of the sensors. A step has three solves of its own, and a direction two."""
    case, points = distributed(alpha=1e-7), np.random.default_rng(1).uniform(0.1, 0.9, (12, 2))
    case.J = vd.Sensors(case.y, points, np.sin(7 * points[:, 0]) / 12, weights=1 / 12)
    found = case.problem(petsc_options=options).solve()
    assert solves(found) <= 2 * len(points) + 4 * found.iterations + 10
    assert_same(found, case.solve(subspace_megabytes=0))


def test_the_directions_stay_orthonormal_when_the_sensors_are_used_up():
    """M is singular, so a new direction is at last a small difference that M hardly sees."""
    case, points = distributed(64, 1e-7), np.random.default_rng(1).uniform(0.05, 0.95, (60, 2))
    x, y = points.T
    readings = np.exp(-20 * ((x - 0.4) ** 2 + (y - 0.6) ** 2)) / 8 - x * y * (1 - x) * (1 - y)
    case.J = vd.Sensors(case.y, points, readings / 2, weights=1 / 60)
    problem = case.problem()
    found = problem.solve()
    subspace = problem._formulation.subspace
    products = [subspace.of_state(subspace.V.padded(v)) for v in subspace.V.values]
    np.testing.assert_allclose(products, np.eye(len(subspace)), atol=1e-5)
    assert len(subspace) <= len(points)
    assert solves(found) <= 2 * len(points) + 4 * found.iterations + 10


@pytest.mark.short
def test_the_direction_of_a_residual_takes_no_solve(monkeypatch):
    case = distributed()
    found = case.solve()
    monkeypatch.setattr(subspace_module, "_CLEAR", np.inf)
    solved_for = case.solve()
    assert found.history[2].pde_solves == solved_for.history[2].pde_solves - 1
    assert_same(found, solved_for)


@pytest.mark.short
@each_solver
def test_a_second_solve_with_a_changed_bound_is_cheap(options):
    case = distributed()
    problem = case.problem(petsc_options=options)
    first = problem.solve()
    case.u.upper = 4
    second, fresh = problem.solve(), case.problem(petsc_options=options).solve()
    assert solves(second) <= 0.75 * solves(fresh)
    assert second.objective > first.objective
    assert_same(second, fresh)


@pytest.mark.parametrize("changed", ["alpha", "target", "operator", "cost", "mesh"])
def test_the_directions_stay_as_long_as_the_operator_and_the_hessian(changed):
    case = distributed()
    msh, v = case.y.function_space.mesh, case.F.arguments()[0]
    target, reaction, weight = wave(msh), fem.Constant(msh, 0.0), fem.Constant(msh, 0.5)
    case.J, case.F = weight * (case.y - target) ** 2 * dx, case.F + reaction * case.y * v * dx
    problem = case.problem()
    problem.solve()
    match changed:
        case "alpha":
            case.u.alpha = 2e-6
        case "target":
            target.x.array[:] *= 0.8
        case "operator":
            reaction.value = 30.0
        case "cost":
            weight.value = 2.0
        case "mesh":
            msh.geometry.x[:, 0] *= 1.2
    second, fresh = problem.solve(), case.solve()
    assert_same(second, fresh)
    if changed in ("alpha", "target"):
        assert solves(second) <= 0.75 * solves(fresh)
    else:
        assert abs(solves(second) - solves(fresh)) <= 2  # Rounding may end CG an iteration later.


@pytest.mark.short
@pytest.mark.parametrize("directions", [12, 0, 1, 9, 10, 20])
def test_a_full_subspace_keeps_to_its_memory_and_gives_the_same_answer(directions):
    case = distributed(alpha=1e-8)
    entries = max(WORLD.allgather(case.y.function_space.dofmap.index_map.size_local))
    problem, allowed = case.problem(), 16 * entries * (directions + 0.5)

    def check_memory(_):
        subspace = problem._formulation.subspace
        assert subspace.V.values.nbytes + subspace.W.values.nbytes <= allowed

    found = problem.solve(subspace_megabytes=allowed / 2**20, callback=check_memory)
    assert_same(found, case.solve())


@pytest.mark.short
def test_a_wall_stores_only_the_wall_and_the_last_state():
    problem = heated_wall()
    problem.solve()
    subspace = problem._formulation.subspace
    stored = total(WORLD, [subspace.V.values.shape[1], subspace.W.values.shape[1]])
    assert stored[0] == 13 * 13
    assert 10 * 13 <= stored[1] <= 10 * 2 * 13


@pytest.mark.short
def test_the_directions_are_orthonormal_states_with_their_adjoints():
    case = distributed()
    problem = case.problem()
    problem.solve()
    subspace, V = problem._formulation.subspace, case.y.function_space

    def function(values):
        f = fem.Function(V)
        f.x.array[: len(values)] = values
        f.x.scatter_forward()
        return f

    assert len(subspace) > 8
    states, adjoints = (list(map(function, X.values[[0, 4, -1]])) for X in (subspace.V, subspace.W))
    masses = [[integrate(a * b * dx) for a in states] for b in states]
    energies = [[integrate(inner(grad(w), grad(b)) * dx) for w in adjoints] for b in states]
    np.testing.assert_allclose(masses, np.eye(3), atol=1e-10)
    np.testing.assert_allclose(energies, masses, atol=1e-10)


@pytest.mark.parametrize("error", [1e-6, 1e-2])
def test_wrong_directions_cost_steps_but_never_spoil_a_bound(error):
    case = distributed()
    problem = case.problem()
    exact = problem.solve()
    W = problem._formulation.subspace.W.values
    W *= 1 + error * np.sin(np.arange(len(W)))[:, None]

    def check_bound(step):
        assert step.controls[0].l2_error(exact.control) <= step.error_bound + exact.error_bound

    assert_same(problem.solve(callback=check_bound), exact)


@pytest.mark.parametrize("megabytes", [-1, np.nan, "much", None])
def test_a_bad_budget_is_named(megabytes):
    with pytest.raises(vd.InputError, match="subspace_megabytes"):
        distributed(2).solve(subspace_megabytes=megabytes)


@pytest.mark.parametrize("alpha, is_used", [(1e-2, False), (1e-7, True)])
def test_in_time_a_scarce_subspace_waits_until_cg_is_slow(alpha, is_used):
    msh = unit_mesh(2, 8)
    case = poisson(msh, wave(msh), alpha=alpha, lower=-30, upper=20)
    problem = case.in_time(times=np.linspace(0, 1, 11))
    entries = max(WORLD.allgather(problem._formulation.system.size))
    found = problem.solve(subspace_megabytes=40 * 16 * entries / 2**20)
    assert problem._formulation.subspace.needed == is_used
    assert is_used or not len(problem._formulation.subspace)
    expected = case.in_time(times=np.linspace(0, 1, 11)).solve()
    assert found.objective == pytest.approx(expected.objective, rel=1e-11)


def test_a_large_subspace_drops_what_cg_does_not_miss(monkeypatch):
    msh = unit_mesh(2, 24)
    case = poisson(msh, wave(msh), alpha=1e-6, lower=-10, upper=5)
    directions, counts = [], []
    for share in (1.0, 0.0):
        monkeypatch.setattr(subspace_module, "_LARGE", share)
        problem = case.problem()
        counts.append(solves(problem.solve()))
        directions.append(len(problem._formulation.subspace))
    assert directions[1] <= 0.8 * directions[0]
    assert counts[1] <= 1.15 * counts[0]
