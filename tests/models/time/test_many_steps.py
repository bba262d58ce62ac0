"""Any number of time steps runs, with a bounded number of factorizations."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import MUMPS, reaction, unit_mesh
from ufl import dx, grad, inner

import vardisc_dolfinx as vd
from vardisc_dolfinx.linalg import pool
from vardisc_dolfinx.optimize.precondition import choice


def graded(count):
    return np.linspace(0, 1, count + 1) ** 2


@pytest.mark.parametrize(
    "count, order, options",
    [
        pytest.param(450, 1, None, marks=pytest.mark.short),
        (450, 1, MUMPS),
        (450, 2, None),
    ],
)
@pytest.mark.long
def test_more_distinct_steps_than_mpi_has_communicators_for(count, order, options):
    """y' = u and the cost ∫ (y - 1)² + alpha/2 u² have the optimum √(alpha/2) tanh √(2/alpha)."""
    msh = unit_mesh(2, 2)
    V = fem.functionspace(msh, ("P", 1))
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Amplitudes(msh, 1, alpha=2.0)
    J, F = (y - 1) ** 2 * dx, (inner(grad(y), grad(v)) - u[0] * v) * dx
    data = {"times": graded(count), "initial_state": 0.0, "time_order": order}
    solution = vd.ParabolicControlProblem(J, F, y, u, petsc_options=options, **data).solve()
    assert solution.objective == pytest.approx(np.tanh(1.0), rel=[5e-3, 1e-8][order - 1])


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("nonlinear", marks=pytest.mark.short),
        "coarse",
        "matched",
        "constraint",
        "dirichlet",
        "iterative",
    ],
)
def test_factors_that_are_made_again_give_the_same_run(kind, monkeypatch):
    def solved():
        p, options = reaction(lower=-1, upper=2), {"petsc_options": MUMPS, "times": graded(8)}
        v = p.F.arguments()[0]
        if kind == "nonlinear":
            p.F += p.y**3 * v * dx
        elif kind in ("coarse", "matched"):
            p.u.alpha, options["time_order"] = 1e-7, 1 + (kind == "matched")
        elif kind == "constraint":
            options["constraints"] = [vd.Constraint(p.u * dx, upper=0.2, when="total")]
        elif kind == "dirichlet":
            p.F, p.bcs = inner(grad(p.y), grad(v)) * dx, [vd.dirichletbc(p.u, ufl.ds)]
        else:
            p.F += p.y.dx(0) * v * dx
            options["petsc_options"] = {"ksp_type": "gmres", "pc_type": "gamg"}
        return p.in_time(**options).solve(subspace_megabytes=0 if kind in names else 512)

    built, names = [], {"coarse": "CoarsePreconditioner", "matched": "PearsonWathen"}
    if kind in names:
        make = getattr(choice, names[kind])
        monkeypatch.setattr(choice, names[kind], lambda *a: built.append(1) or make(*a))
        for name, iterations in {"_MATCHED": 0.1, "_FEW": 0.1, "_FEW_IN_TIME": 2}.items():
            monkeypatch.setattr(choice, name, iterations)  # CG gets its help at once.
    expected = solved()
    for name in ("MAX_EXTERNAL", "MAX_NATIVE", "_LEAST"):
        monkeypatch.setattr(pool, name, 3)
    found = solved()
    assert found.objective == pytest.approx(expected.objective, rel=1e-11)
    assert found.iterations <= expected.iterations + 1
    assert bool(built) == (kind in names)


@pytest.mark.long
def test_hundreds_of_problems_may_be_alive_at_once():
    p = reaction()
    problems = [p.problem(petsc_options=MUMPS) for _ in range(8)]
    kept = [p.in_time(times=graded(100), petsc_options=MUMPS) for _ in range(5)]
    objectives = [problem.solve(tol=1e9).objective for problem in problems + kept + problems]
    np.testing.assert_allclose(objectives[-8:], objectives[0], rtol=1e-12)


@pytest.mark.long
def test_a_long_nonlinear_run_is_solved_kept_and_read(shared_path):
    """With y = 1 at the start and the target 1, the optimum is u = 0 for y' + y³ = 1 + u."""
    p = reaction(unit_mesh(2, 2), alpha=1.0, lower=-1, upper=2)
    v = p.F.arguments()[0]
    p.F = (inner(grad(p.y), grad(v)) + (p.y**3 - 1 - p.u) * v) * dx
    p.J = (p.y - 1) ** 2 * dx
    problem = p.in_time(times=np.linspace(0, 1, 601), initial_state=1.0, petsc_options=MUMPS)
    solution = problem.solve(initial=0.1, tol=1e-6)
    assert max(u.max_error(0.0) for u in solution.control[::100]) < 1e-6
    assert len([u.expr for u in solution.control]) == 600
    solution.save(shared_path / "a.h5")
    assert problem.load(shared_path / "a.h5").converged
