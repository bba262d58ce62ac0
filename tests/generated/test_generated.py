"""Whole problems drawn at random. Each has a time limit, so that a hang fails."""

import os
import warnings
from dataclasses import replace
from functools import partial
from itertools import count

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from drawn import Case, Draw, Nodal, Sequel, Units, strategy
from helpers import WORLD, integrate
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from optimality import Trajectory, assert_optimal

import vardisc_dolfinx as vd

QUICK, ALL = 1, int(os.environ.get("VARDISC_SEEDS", "10"))
DRAWS_PER_SEED = 4


def size(case, solution):
    """The control's norm without dimensions."""
    each = solution.control if case.times and not case.stationary else [solution.control]
    norms = [np.linalg.norm(u) if isinstance(u, np.ndarray) else u.norm() for u in each]
    return np.linalg.norm(norms) * np.sqrt(case.per_size) / case.units.control


def binding_limits(case):
    """Bounds that a constant control obeys, and that the free optimum tends to break."""
    free, bounds = Trajectory(case, case.solve()).extremes(), (case.u.lower, case.u.upper)
    case.u.lower = case.u.upper = np.clip(0.4, *bounds)
    safe = Trajectory(case, case.solve()).extremes()
    case.u.lower, case.u.upper = bounds
    between = (free + safe) / 2
    return [min(safe[0], between[0]) - 1e-3, max(safe[1], between[1]) + 1e-3]


def check(draw, units, nodal=None):
    """The answer is optimal, and the same in other units, by another solver, and on all ranks."""
    if draw.constraint == "state":  # Bounds at nodes need a nodal basis.
        draw = replace(draw, variant="gll_warped")
    plain, other = (
        Case(draw, Units(), MPI.COMM_SELF, nodal=nodal),
        Case(draw, units, WORLD, nodal=nodal),
    )
    limits = None if draw.constraint == "none" else binding_limits(plain)
    try:
        found = other.solve(limits)
    except vd.VardiscError as error:
        # A solver that the user names may be too weak, and then the error must say so.
        assert units.solver not in ("default", "mumps")
        assert "petsc_options" in str(error)
        return
    expected = plain.solve(limits)
    convex = not draw.cubic and draw.kind not in ("coefficient", "robin")
    assert found.certified == (convex and not limits and not nodal)
    assert found.objective / units.cost == pytest.approx(expected.objective, rel=1e-7)
    assert size(other, found) == pytest.approx(size(plain, expected), rel=1e-5, abs=1e-7)
    if WORLD.size == 1:
        assert_optimal(plain, expected, limits)
        assert_optimal(other, found, limits)


def interrupted(problem, steps, path):
    """Return the solution of a run that has stopped, unless it was done by then."""
    try:
        return problem.solve(max_iterations=steps, checkpoint=path)
    except vd.ConvergenceError as error:
        assert "max_iterations" in str(error)
        return error.solution


def loaded(problem, path):
    """Return the solution in a file, unless it is refused, and whether there was no complaint."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = problem.load(path)
        except vd.InputError as error:
            assert "another control" in str(error) or "other times" in str(error)
            return None, False
    assert not caught or not (solution.certified or solution.converged)
    return solution, not caught


def check_sequel(path, draw, units, sequel, nodal=None):
    """Whatever came before, the answer is that of a new problem with the present data."""
    units = replace(units, solver="mumps" if units.solver == "mumps" else "default")
    if draw.constraint == "state":
        draw = replace(draw, variant="gll_warped")
    if sequel.steps > 3:  # Hundreds of steps are affordable with cheap ones only.
        cell = "interval" if draw.cell == "interval" else "triangle"
        alpha, order = max(draw.alpha, 1e-2), draw.time_order or 1
        draw = replace(draw, cell=cell, degree=1, alpha=alpha, constraint="none", time_order=order)
    draw = replace(draw, sensors=draw.sensors or sequel.sensors > 2)
    limits = later = None
    if draw.constraint != "none":  # They can be met before and after the change.
        before = binding_limits(plain := Case(draw, Units(), MPI.COMM_SELF, nodal=nodal))
        plain.change(sequel.change)
        after = binding_limits(plain)
        limits = np.array([min(before[0], after[0]), max(before[1], after[1])])
        later = limits + np.array([-0.02, 0.02]) if sequel.change == "limits" else limits

    new = Case(draw, units, WORLD, sequel.sensors, sequel.steps, nodal)
    new.change(sequel.change)
    new.sensors = new.sensors_in(2 if sequel.sensors == 2 else 4) if draw.sensors else []
    expected = new.solve(None if later is None else list(later))

    case = Case(draw, units, WORLD, sequel.sensors, sequel.steps, nodal)
    constraints = [] if limits is None else case.constraints(limits)
    problem = case.problem(constraints)
    if sequel.action in ("solve", "load"):
        first = problem.solve()
        first.save(path)
    else:
        first = interrupted(problem, sequel.stop, path)
    assert loaded(problem, path)[1]
    case.change(sequel.change)
    for constraint in constraints:
        (moved,) = case.constraints(later)
        constraint.lower, constraint.upper = moved.lower, moved.upper

    options = {"initial": first} if sequel.action == "resume" else {}
    if sequel.action == "checkpoint" and sequel.change != "times":
        options = {"checkpoint": path}
    elif sequel.action == "load":
        options["initial"], silent = loaded(problem, path)
        if silent:
            assert options["initial"].objective == pytest.approx(expected.objective, 1e-7, 0)
            assert options["initial"].certified == expected.certified
    found = problem.solve(**options)
    assert found.certified == expected.certified
    assert found.objective / units.cost == pytest.approx(expected.objective / units.cost, rel=1e-7)
    assert size(case, found) == pytest.approx(size(new, expected), rel=1e-5, abs=1e-7)


def seeds(quick, total):
    return [pytest.param(n, marks=[pytest.mark.long] * (n >= quick)) for n in range(total)]


def for_draws(number, kinds, test):
    """Run a test on the draws of one seed. Only seed 0 keeps the simplest, with which all start."""

    # All ranks must take the same draws, so there is no shrinking and no database.
    @seed(number)
    @settings(
        max_examples=DRAWS_PER_SEED + 1,
        phases=[Phase.generate],
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(st.tuples(*map(strategy, kinds)))
    def run(drawn):
        if drawn != tuple(kind() for kind in kinds) or not number:
            test(*WORLD.bcast(drawn))

    run()


@pytest.mark.timeout(1200)  # One seed is several whole problems.
@pytest.mark.parametrize("number", seeds(QUICK, ALL))
def test_drawn_problems(number):
    for_draws(number, (Draw, Units), check)


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("number", seeds(0, ALL // 2))
def test_what_users_do_next(number, shared_path):
    if WORLD.size > 1 and number >= ALL // 5:
        pytest.skip("such tiny problems are slow on several ranks, so these take fewer seeds")
    paths = (shared_path / f"{k}.h5" for k in count())
    for_draws(number, (Draw, Units, Sequel), lambda *drawn: check_sequel(next(paths), *drawn))


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("number", seeds(0, ALL // 2))
def test_drawn_discretized_controls(number):
    if WORLD.size > 1 and number >= ALL // 5:
        pytest.skip("as above")
    for_draws(number, (Draw, Units, Nodal), check)


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("number", seeds(0, ALL // 5))
def test_what_users_do_next_with_discretized_controls(number, shared_path):
    if WORLD.size > 1 and number >= ALL // 10:
        pytest.skip("as above")
    paths = (shared_path / f"{k}.h5" for k in count())
    kinds = Draw, Units, Sequel, Nodal
    for_draws(number, kinds, lambda *drawn: check_sequel(next(paths), *drawn))


def check_sensitivities(case, problem, solution):
    """Those by the cost, the operator, a budget's price and a source agree with whole solves."""
    names = ["target", "conductivity", *["price"] * (case.draw.constraint == "budget")]
    everything = [case.data[name] for name in names] + ([case.patch] if case.submeshes else [])
    # With a weight in the cost, a budget's multiplier has an error of discretization.
    has_gap = case.draw.constraint == "budget" and case.weight is not None and not case.nodal
    for data in everything:
        derivative, objectives = problem.sensitivity(solution, data), []
        if isinstance(data, fem.Function):
            derivative = integrate(derivative * ufl.dx(data.function_space.mesh))
        values = data.x.array if isinstance(data, fem.Function) else data.value
        given = values.copy()
        for values[...] in (given + 1e-4, given - 1e-4):
            objectives.append(problem.solve(initial=solution).objective)
        values[...] = given
        expected = (objectives[0] - objectives[1]) / 2e-4
        share = 1e-2 if has_gap and data is not case.data["target"] else 1e-4
        assert derivative == pytest.approx(expected, share, 1e-5 * solution.objective)


def check_questions(draw, units, nodal=None, submeshes=False):
    """An evaluation, the Taylor test, sensitivities and a path all agree with whole solves."""
    units = replace(units, solver="mumps" if units.solver == "mumps" else "default")
    if draw.constraint == "state":
        draw = replace(draw, variant="gll_warped")
    if submeshes and nodal:  # A cost on the gradient would cover another region.
        nodal = replace(nodal, cost="L2")
    limits = None
    if draw.constraint != "none":
        limits = binding_limits(Case(draw, Units(), MPI.COMM_SELF, nodal=nodal))
    case = Case(draw, units, WORLD, nodal=nodal, submeshes=submeshes)
    problem = case.problem(case.constraints(limits) if limits else [])
    solution = problem.solve()
    if submeshes:
        expected = Case(draw, units, WORLD, nodal=nodal).solve(limits)
        assert solution.objective == pytest.approx(expected.objective, 1e-7, 0)
    assert problem.evaluate(solution).objective == pytest.approx(solution.objective, 1e-7, 0)
    if not case.sparsity:  # That has no second derivative.
        orders = problem.taylor_test(solution, units.control)
        assert np.allclose(orders, 2, atol=0.1), orders
    check_sensitivities(case, problem, solution)
    if case.alpha:
        last = problem.path([10 * case.alpha, case.alpha])[-1]
        assert last.objective == pytest.approx(solution.objective, 1e-7, 0)


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("number", seeds(0, ALL // 2))
def test_the_questions_around_a_solve(number):
    if WORLD.size > 1 and number >= ALL // 5:
        pytest.skip("as above")
    for_draws(number, (Draw, Units, Nodal) if number % 2 else (Draw, Units), check_questions)


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("number", seeds(0, ALL // 2))
def test_drawn_submeshes(number):
    if WORLD.size > 1 and number >= ALL // 5:
        pytest.skip("as above")
    kinds = (Draw, Units, Nodal) if number % 2 else (Draw, Units)
    for_draws(number, kinds, partial(check_questions, submeshes=True))
