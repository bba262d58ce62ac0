"""The paper's examples, convergence rates, and the extreme active sets."""

from mpi4py import MPI

import dirichlet
import neumann
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from helpers import (
    bubble,
    function,
    integrate,
    manufactured,
    orders,
    perturb,
    poisson,
    unit_mesh,
)

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import paper


@pytest.mark.parametrize(("demo", "initial", "steps"), [(dirichlet, 0.3, 5), (neumann, -1.0, 3)])
@pytest.mark.parametrize("n", [16, 32, 64, 128])
def test_the_papers_tables(demo, initial, steps, n):
    problem, exact = demo.example(paper.unit_square(n))
    solution = problem.solve(method="undamped", initial=initial, tol=1e-11)
    assert solution.control.l2_error(exact) == pytest.approx(demo.PAPER_L2[n], rel=0.02)
    assert solution.iterations == steps
    assert solution.error_bound <= 1e-11


@pytest.mark.parametrize(
    ("dim", "sizes", "rough"),
    [
        (1, (32, 64, 128), False),
        (2, (16, 32, 64), True),
        pytest.param(3, (5, 10, 20), False, marks=pytest.mark.long),
    ],
)
@pytest.mark.usefixtures("optimized_forms")
def test_order_two(dim, sizes, rough):
    errors = []
    for n in sizes:
        msh = perturb(unit_mesh(dim, n), n) if rough else unit_mesh(dim, n)
        case, exact = manufactured(msh)
        errors.append(case.solve().control.l2_error(exact))
    assert orders(errors).mean() > 1.85


@pytest.mark.short
@pytest.mark.parametrize(("dim", "n"), [(1, 2), (2, 1), (2, 12), (3, 4)])
def test_the_ranks_do_not_change_the_objective(dim, n):
    # The smallest meshes leave a rank without cells. The inactive set lies in one corner.
    def solve(comm):
        msh = unit_mesh(dim, n, comm)
        target = function(msh, lambda x: np.exp(-8 * (x[0] + x[1] + x[2])))
        case = poisson(msh, target, alpha=1e-2, lower=0.02, upper=0.4)
        case.F += 100 * case.y * case.F.arguments()[0] * ufl.dx
        case.bcs = []
        return case.solve()

    alone, together = solve(MPI.COMM_SELF), solve(MPI.COMM_WORLD)
    assert together.objective == pytest.approx(alone.objective, rel=1e-10)
    assert 0 < together.control.set_sizes().inactive < 1


@pytest.mark.short
def test_an_empty_inactive_set():
    solution = poisson(unit_mesh(2, 6), -5.0, alpha=1e-2, lower=0.5, upper=1.0).solve(initial=1.0)
    assert solution.control.set_sizes().inactive == 0
    assert solution.control.max_error(0.5) == 0


@pytest.mark.short
def test_an_empty_active_set_gives_the_solution_of_the_coupled_system():
    msh, alpha = unit_mesh(2, 8), 1e-4
    case = poisson(msh, bubble(msh), alpha=alpha)
    solution = case.solve()
    W = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    (y, p), (v, w) = ufl.TrialFunction(W), ufl.TestFunction(W)
    a = ufl.inner(ufl.grad(y), ufl.grad(v)) + p / alpha * v
    a += ufl.inner(ufl.grad(p), ufl.grad(w)) - y * w
    edge = fem.locate_dofs_geometrical(W, lambda x: (abs(x[:2] - 0.5) > 0.499).any(axis=0))
    both = LinearProblem(
        a * ufl.dx,
        -bubble(msh) * w * ufl.dx,
        bcs=[fem.dirichletbc(np.zeros(2), edge, W)],
        petsc_options_prefix="coupled_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        },
    ).solve()
    assert solution.iterations <= 3
    assert solution.control.l2_error(-both[1] / alpha) < 1e-9 * solution.control.norm()
    assert integrate((case.y - both[0]) ** 2 * ufl.dx) < 1e-20
    cost = integrate(case.J + 0.5 / alpha * both[1] ** 2 * ufl.dx)
    assert solution.objective == pytest.approx(cost, rel=1e-8)


@pytest.mark.short
@pytest.mark.parametrize("kind", ["small alpha", "curved", "nonlinear", "constrained", "in time"])
def test_every_kind_of_problem_with_an_empty_rank(kind):
    def solve(comm):
        msh = unit_mesh(2, 1, comm)
        bounds = {} if kind == "constrained" else {"lower": -0.1, "upper": 0.1}
        alpha, degree = 1e-9 if kind == "small alpha" else 1e-2, 2 if kind == "curved" else 1
        case = poisson(
            msh, ufl.SpatialCoordinate(msh)[0] - 0.5, degree=degree, alpha=alpha, **bounds
        )
        J, F, y, u, _ = vars(case).values()
        F += (y + y**3 if kind == "nonlinear" else y) * F.arguments()[0] * ufl.dx
        if kind == "in time":
            return vd.ParabolicControlProblem(J, F, y, u, times=[0, 1, 3], initial_state=1).solve()
        constraint = vd.Lavrentiev(epsilon=1e-2, upper=0.01) if kind == "constrained" else None
        return vd.ControlProblem(J, F, y, u, state_constraint=constraint).solve()

    assert solve(MPI.COMM_WORLD).objective == pytest.approx(
        solve(MPI.COMM_SELF).objective, rel=1e-10
    )
