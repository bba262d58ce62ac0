"""A failure names the limit that was reached, and no cure that is already in use."""

import pytest
from helpers import reaction

import vardisc_dolfinx as vd
from vardisc_dolfinx import adaptation
from vardisc_dolfinx.optimize import augmented_lagrangian, stopping, verify
from vardisc_dolfinx.optimize.sqp import step


def message(run, **options):
    with pytest.raises(vd.ConvergenceError) as caught:
        run(**options)
    assert type(caught.value) is vd.ConvergenceError
    return str(caught.value)


@pytest.mark.parametrize("limit", ["SQP", "adapt", "rounds", "CG"])
def test_an_inner_limit_is_not_called_max_iterations(limit, monkeypatch):
    p = reaction(alpha=1e-5, lower=-1, upper=2)
    if limit == "SQP":
        monkeypatch.setattr(step, "INNER_STEPS", 1)
        text = message(p.problem(constraints=[vd.Constraint(p.y, upper=0.2)]).solve)
        expected = "SQP step was not solved in 1 Newton steps"
    elif limit == "adapt":
        monkeypatch.setattr(adaptation, "INNER_STEPS", 1)
        text = message(vd.adapt, build=lambda _: p.problem(), msh=p.u.msh, tol=1.0)
        expected = "Round 0 did not converge in 1 steps"
    elif limit == "rounds":
        monkeypatch.setattr(augmented_lagrangian, "_ROUNDS", 2)
        text = message(p.problem(constraints=[vd.Constraint(p.y, upper=0.2)]).solve)
        expected = "has not settled in 2 rounds"
    else:
        text = message(
            p.problem(petsc_options={"inactive_ksp_max_it": 1}).solve, subspace_megabytes=0
        )
        expected = "inactive_ksp_max_it"
    assert expected in text
    assert "max_iterations" not in text


def test_a_run_without_a_solution_is_not_told_to_go_on_from_it():
    solve = reaction(alpha=1e-5, lower=-1, upper=2).solve
    assert "error.solution" in message(solve, max_iterations=1)
    assert "error.solution" not in message(solve, max_iterations=1, method="post-processing")


def test_only_another_method_is_told_to_use_newton(monkeypatch):
    monkeypatch.setattr(stopping.Stopping, "_repeats", lambda *_: True)
    solve = reaction(alpha=1e-5, lower=-1, upper=2).solve
    assert "cycles: raise `alpha`." in message(solve)
    assert 'cycles: use method="newton", or raise `alpha`.' in message(solve, method="undamped")


def test_only_an_iterative_solver_is_told_to_be_more_exact(monkeypatch):
    monkeypatch.setattr(verify, "_relative", lambda *_: next(misfits) + 0 * verify.np.ones(2))
    monkeypatch.setattr(verify, "_rounding", lambda *_: 0.0)
    for options in (None, {"ksp_type": "cg", "pc_type": "jacobi"}):
        misfits = iter([1.0, 1.0])
        text = message(reaction().problem(petsc_options=options).solve)
        assert "does not hold at the answer" in text
        assert ("more exact solver" in text) == (options is not None)
