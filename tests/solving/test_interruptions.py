"""A run that stops early: by Ctrl-C, or at `max_iterations`."""

import signal

import pytest
import ufl
from helpers import WORLD, poisson, unit_mesh, wave

import vardisc_dolfinx as vd
from vardisc_dolfinx.linalg.solver import Solver


def problem_of(kind):
    msh = unit_mesh(2, 8)
    bounds = {} if kind == "constrained" else {"lower": -8, "upper": 5}
    alpha = {"tiny alpha": 1e-11, "constrained": 1e-4}.get(kind, 1e-7)
    J, F, y, u, bcs = vars(poisson(msh, wave(msh), alpha=alpha, **bounds)).values()
    if kind == "in time":
        return vd.ParabolicControlProblem(J, F, y, u, bcs=bcs, times=[0, 1, 2], initial_state=0)
    if kind == "nonlinear":
        F += 500 * y**3 * F.arguments()[0] * ufl.dx
    limit = vd.Lavrentiev(epsilon=1e-4, upper=0.02) if kind == "constrained" else None
    return vd.ControlProblem(J, F, y, u, bcs=bcs, state_constraint=limit)


@pytest.mark.parametrize("kind", ["linear", "tiny alpha", "nonlinear", "constrained", "in time"])
def test_a_resumed_run_goes_on_where_it_stopped(kind):
    straight, problem, last = problem_of(kind).solve(), problem_of(kind), None
    for _ in range(straight.iterations + 8):
        try:
            last = problem.solve(initial=last, max_iterations=1)
            break
        except vd.ConvergenceError as error:
            assert "initial=error.solution" in str(error)
            last = error.solution
    else:
        pytest.fail("Single steps take longer than the straight run.")
    assert last.objective == pytest.approx(straight.objective, rel=1e-9)


@pytest.fixture
def usual_handler():
    """A job that a shell starts in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.short
@pytest.mark.usefixtures("usual_handler")
@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_ctrl_c_arrives_on_all_ranks_and_leaves_the_problem_usable(kind, monkeypatch):
    expected, problem, apply = problem_of(kind).solve(), problem_of(kind), Solver.solve

    def interrupted(*args, **options):
        nonlocal countdown
        countdown -= 1
        if countdown == 0 and WORLD.rank == WORLD.size - 1:
            signal.raise_signal(signal.SIGINT)
        return apply(*args, **options)

    monkeypatch.setattr(Solver, "solve", interrupted)
    for countdown in (1, 2, 5, 6, 9, 14, 15):  # noqa: B007
        with pytest.raises(KeyboardInterrupt):
            problem.solve()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert problem.solve().objective == pytest.approx(expected.objective, rel=1e-10)
