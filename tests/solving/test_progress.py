"""What each step tells, and what a solution tells of its costs."""

import re

import kept
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, integrate, reaction

import vardisc_dolfinx as vd


@pytest.mark.short
@pytest.mark.parametrize("kind", ["constraints", "plain", "amplitudes", "lavrentiev", "blocked"])
def test_each_step_has_the_objective_and_the_violation_of_its_controls(kind, shared_path):
    problem, steps = kept.problem(kind, alpha=1e-4), []
    solution = problem.solve(callback=steps.append)
    for step in steps:
        evaluation = problem.evaluate(step.controls[0])
        if kind != "lavrentiev" or step is steps[-1]:  # Its rounds have other constraints.
            assert step.objective == pytest.approx(evaluation.objective, rel=1e-9)
            assert step.violation == pytest.approx(evaluation.violation, abs=1e-9)
        assert np.isfinite(step.objective)
        assert "inf" not in str(step) and "%" in str(step)
        assert ("violation" in str(step)) == (kind in ("constraints", "lavrentiev"))
    assert solution.history[-1].objective == solution.objective
    rounds, progress = [step.round for step in steps], [step.progress for step in steps]
    assert rounds == sorted(rounds) and progress == sorted(progress)
    assert progress[0] < 0.3 and progress[-1] > 0.95
    if kind == "constraints":
        assert rounds[0] == 1 and rounds[-1] > 2
        assert len({round(10 * share) for share in progress}) > 4
    solution.save(shared_path / "steps.h5")
    loaded = problem.load(shared_path / "steps.h5")
    assert str(loaded.history) == str(solution.history)
    for name in ("alpha", "state_cost", "control_cost"):
        assert getattr(loaded, name) == pytest.approx(getattr(solution, name), rel=1e-10)


def test_the_objective_keeps_its_digits_beside_a_large_constant():
    p, steps = reaction(alpha=1e-4, reference=350.0), []
    p.J = (p.y - 350.001) ** 2 * ufl.dx
    problem = p.problem()
    problem.solve(initial=0.0, callback=steps.append)
    assert steps[0].objective > 1e15 * steps[-1].objective
    for step in steps:
        expected = problem.evaluate(step.controls[0]).objective
        assert step.objective == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("discretized", [False, True])
def test_a_nonlinear_problem_shows_a_falling_objective_from_its_start(discretized):
    p = reaction(lower=-1.0, upper=2.0)
    if discretized:
        u = vd.Control(p.u.msh, alpha=1e-3, lower=-1.0, upper=2.0, space=p.y.function_space)
        p.F, p.u = ufl.replace(p.F, {p.u: u}), u
    p.F += 5 * p.y**3 * p.F.arguments()[0] * ufl.dx
    problem = p.problem()
    objectives = np.array([step.objective for step in problem.solve(initial=1.5).history])
    assert objectives[0] == pytest.approx(problem.evaluate(1.5).objective, rel=1e-10)
    known = objectives[np.isfinite(objectives)]  # SQP's first step is shortened.
    assert len(known) >= max(len(objectives) - 1, 4) and (np.diff(known) < 1e-14).all()


def test_the_bar_never_goes_back(capsys):
    with vd.ProgressBar() as bar:
        kept.problem("constraints").solve(callback=bar)
        kept.problem("plain").path([1e-1, 1e-2, 1e-3], callback=bar)
    lines = capsys.readouterr().err.split("\n")[:-1]
    bars = [[len(each) for each in re.findall(r"\[(#*) *\]", line)] for line in lines]
    bars = [lengths for lengths in bars if lengths]
    assert len(bars) == (2 if WORLD.rank == 0 else 0)
    for lengths in bars:
        assert lengths == sorted(lengths) and len(set(lengths)) > 3 and lengths[-1] == 30


@pytest.mark.parametrize("in_time", [False, True])
def test_the_two_costs_and_alpha(in_time):
    p = reaction(sparsity=0.01, lower=0.0, reference=0.1)
    p.u.alpha = fem.Constant(p.u.msh, 0.02)
    problem = p.in_time(times=[0, 2], final_cost=3 * p.J) if in_time else p.problem()
    solution = problem.solve()
    u, duration = (solution.control[0], 2) if in_time else (solution.control, 1)
    own = duration * (0.01 * u.l2_error(0.1) ** 2 + 0.01 * u.integral())
    assert solution.control_cost == pytest.approx(own, rel=1e-10)
    assert solution.state_cost == pytest.approx((5 if in_time else 1) * integrate(p.J), rel=1e-12)
    assert solution.objective == solution.state_cost + solution.control_cost
    p.u.alpha.value = 1.0
    assert solution.alpha == 0.02
    for row in (f"state cost   {solution.state_cost:.10g}", "control cost ", "alpha        0.02"):
        assert row in str(solution)
