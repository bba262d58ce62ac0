"""The default method from any start, in any units, and the paper's other methods."""

import logging

import dirichlet
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, bubble, function, orders, poisson, unit_mesh, wave

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import paper
from vardisc_dolfinx.quadrature.clipped import Clipped


def sweep_problem(name, msh, alpha):
    """A problem and its bounds. The last target is out of reach in one part of the square."""
    if name == "dirichlet":
        return dirichlet.example(msh, alpha)[0], 0.3, 1.0
    target, lower, upper = (wave(msh), -1, 1) if name == "wave" else (0.04, -0.5, 2)
    return poisson(msh, target, alpha=alpha, lower=lower, upper=upper).problem(), lower, upper


def noise(msh, lower, upper):
    return function(
        msh, lambda x: lower + (upper - lower) * (1e4 * np.sin(78 * x[0] + 13 * x[1]) % 1)
    )


@pytest.mark.parametrize("name", ["dirichlet", "wave", "plateau"])
@pytest.mark.parametrize("exponent", range(11))
def test_the_default_converges_for_every_alpha_from_every_start(name, exponent):
    msh = paper.unit_square(32)
    problem, lower, upper = sweep_problem(name, msh, 10.0**-exponent)
    solutions = [problem.solve(initial=u) for u in (lower, upper, noise(msh, lower, upper))]
    for solution in solutions:
        assert solution.iterations <= (25 if exponent <= 8 else 60)
        assert solution.error_bound < 1e-6
        assert solution.objective == pytest.approx(solutions[0].objective, rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(("name", "alpha"), [("dirichlet", 1e-7), ("wave", 1e-7)])
def test_the_step_count_does_not_grow_with_the_mesh(name, alpha):
    coarse, fine = (
        sweep_problem(name, paper.unit_square(n), alpha)[0].solve(initial=1.0) for n in (32, 256)
    )
    assert fine.iterations <= coarse.iterations + 4


def scaled_solution(data=1.0, length=1.0, conductivity=1.0):
    """One problem in other units: the control scales with data * conductivity / length²."""
    msh = unit_mesh(2, 16)
    target = wave(msh)
    target.x.array[:] *= data / 10
    msh.geometry.x[:] *= length
    scale = data * conductivity / length**2
    case = poisson(msh, target, alpha=1e-6 * (data / scale) ** 2, lower=-scale, upper=0.7 * scale)
    v, k = case.F.arguments()[0], fem.Constant(msh, conductivity)
    case.F = (k * ufl.inner(ufl.grad(case.y), ufl.grad(v)) - case.u * v) * ufl.dx
    solution = case.solve()
    points = np.random.default_rng(0).random((200, 2))
    return solution.control.eval(length * points) / scale, solution.iterations


@pytest.mark.parametrize(
    "units",
    [{"data": 1e-12}, {"data": 1e9}, {"length": 1e-3}, {"conductivity": 2.1e11, "data": 1e-6}],
)
def test_units_do_not_matter(units):
    (values, steps), (expected, expected_steps) = scaled_solution(**units), scaled_solution()
    np.testing.assert_allclose(values, expected, atol=1e-7)
    assert steps == expected_steps


@pytest.mark.parametrize("initial", [None, 1.0])
def test_zero_data_gives_zero(initial):
    solution = poisson(unit_mesh(2, 8), 0.0, alpha=1e-5, lower=-1, upper=1).solve(initial=initial)
    assert solution.control.norm() <= (0 if initial is None else 1e-25)


@pytest.mark.parametrize(
    ("name", "alpha", "method"),
    [
        ("dirichlet", 1e-3, "undamped"),
        ("dirichlet", 1e-6, "newton"),
        ("dirichlet", 1e-2, "fixed-point"),
        ("plateau", 1e-5, "armijo"),
        ("wave", 1e-4, "post-processing"),
        ("wave", 1.0, "newton"),
    ],
)
def test_the_bound_holds_at_every_iterate(name, alpha, method):
    problem, _, upper = sweep_problem(name, paper.unit_square(8), alpha)
    optimum, steps = problem.solve(), []
    problem.solve(method=method, initial=upper, callback=steps.append)
    assert len(steps) > 1
    for step in steps:
        distance = step.controls[0].l2_error(optimum.control)
        assert distance <= step.error_bound + optimum.error_bound


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_the_threshold_of_the_fixed_point_iteration(factor):
    # The smallest eigenvalue of P1 on a uniform grid gives the norm of S_h.
    n = 16
    eigenvalue = 6 * n**2 * (1 - np.cos(np.pi / n)) / (2 + np.cos(np.pi / n))
    msh = unit_mesh(1, n)
    case = poisson(msh, bubble(msh), alpha=factor / eigenvalue**2, lower=-20, upper=20)
    if factor > 1:
        solution = case.solve(method="fixed-point", max_iterations=400)
        assert solution.control.l2_error(case.solve().control) < 1e-8
    else:
        with pytest.raises(vd.ConvergenceError, match="cycles"):
            case.solve(method="fixed-point", max_iterations=400)


@pytest.mark.parametrize(("n", "error"), [(16, 1.170e-3), (32, 2.929e-4)])
def test_table_3(n, error):
    problem, exact = dirichlet.example(paper.unit_square(n), 1e-7)
    solution = problem.solve(method="armijo", initial=1.0)
    assert solution.control.l2_error(exact) == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("alpha", [1.0, 1e-4, 1e-8])
def test_post_processing_takes_two_steps_and_has_order_two(alpha):
    errors = []
    for n in (16, 32, 64):
        problem, exact = dirichlet.example(paper.unit_square(n), alpha)
        solution = problem.solve(method="post-processing")
        assert solution.iterations == 2
        errors.append(solution.control.l2_error(exact))
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("options", "cause", "most"),
    [
        ({"tol": 1e-30}, "rounding floor", 12),
        ({"method": "undamped"}, "cycles", 15),
        ({"max_iterations": 2}, "max_iterations", 2),
    ],
)
def test_a_failure_raises_promptly_with_the_last_iterate(options, cause, most):
    problem, _ = dirichlet.example(paper.unit_square(8), 1e-5)
    with pytest.raises(vd.ConvergenceError, match=cause) as caught:
        problem.solve(initial=1.0, **options)
    last = caught.value.solution
    assert last.iterations <= most
    assert f"{last.error_bound:.3g}" in str(caught.value)
    assert last.control.l2_error(problem.solve().control) <= last.error_bound + 1e-10


def test_a_failed_linear_solve_raises_and_leaves_the_state():
    case = poisson(unit_mesh(2, 16), 1.0, alpha=1e-3)
    case.y.x.array[:] = 7.0
    with pytest.raises(vd.ConvergenceError, match="DIVERGED_MAX_IT"):
        case.problem(petsc_options={"pc_type": "jacobi", "ksp_max_it": 2}).solve()
    assert (case.y.x.array == 7.0).all()


def test_progress_is_recorded_logged_and_printed_only_on_request(caplog, capsys):
    problem, _ = dirichlet.example(paper.unit_square(8), 1e-5)
    with caplog.at_level(logging.INFO, "vardisc_dolfinx"):
        solution = problem.solve()
    history = solution.history
    lines = [str(step) for step in history] if WORLD.rank == 0 else []
    assert caplog.messages == lines
    assert not capsys.readouterr().out
    dirichlet.example(paper.unit_square(8), 1e-5)[0].solve(callback=vd.monitor)
    assert capsys.readouterr().out.splitlines() == lines
    assert [step.iteration for step in history] == list(range(solution.iterations + 1))
    assert all(0 < step.step_length <= 1 for step in history[1:])
    assert all(step.pde_solves >= 2 * step.cg_iterations + 2 for step in history)
    assert history[-1].sets[0] == solution.control.set_sizes()


@pytest.mark.short
def test_an_error_in_the_callback_of_one_rank_reaches_all():
    def callback(step):
        if WORLD.rank == WORLD.size - 1:
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        poisson(unit_mesh(1, 8), 1.0, alpha=1.0).solve(callback=callback)


@pytest.mark.parametrize("name", ["dirichlet", "plateau"])
def test_a_warm_start_shortens_a_sweep(name):
    msh, solution, warm, cold = paper.unit_square(16), None, 0, 0
    for alpha in 10.0 ** -np.arange(3, 9):
        problem = sweep_problem(name, msh, alpha)[0]
        solution = problem.solve(initial=solution)
        warm += solution.iterations
        cold += sweep_problem(name, msh, alpha)[0].solve().iterations
    assert warm < 0.8 * cold
    assert problem.solve(initial=solution).iterations <= 1
    assert problem.solve(initial=solution.controls).objective == pytest.approx(solution.objective)


def test_a_coarse_solution_is_a_good_start():
    coarse = dirichlet.example(paper.unit_square(16), 1e-6)[0].solve()
    msh = paper.unit_square(30)
    warm, cold = (dirichlet.example(msh, 1e-6)[0].solve(initial=start) for start in (coarse, None))
    assert warm.iterations <= 4 < cold.iterations
    assert warm.control.l2_error(cold.control) < 1e-9


def test_the_preconditioner_bounds_the_number_of_solves():
    solution = dirichlet.example(paper.unit_square(64), 1e-9)[0].solve()
    assert sum(step.pde_solves for step in solution.history) < 1000  # Plain CG takes over 10,000.


@pytest.mark.long
@pytest.mark.serial
def test_a_run_ends_where_the_error_of_a_curved_rule_is_its_floor(monkeypatch):
    """A load with small jumps has no fixed point to more digits than theirs."""
    integrals, rng = Clipped.integrals, np.random.default_rng(0)
    msh = unit_mesh(2, 8)
    case = poisson(msh, wave(msh), degree=2, alpha=1e-5, lower=-10, upper=5)
    exact = case.solve()

    def jumping(self, *other):
        found = integrals(self, *other)
        found.moments[:] *= 1 + 1e-9 * rng.normal(size=found.moments.shape)
        return found

    monkeypatch.setattr(Clipped, "integrals", jumping)
    found = case.solve(max_iterations=exact.iterations + 6)
    assert 1e-10 < found.error_bound / found.control.norm() < 1e-7
    assert found.control.l2_error(exact.control) <= found.error_bound
