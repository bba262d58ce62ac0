"""The estimate against the true error."""

import basix.ufl
import numpy as np
import pytest
import ufl
from closed_forms import amplitude, dirichlet_control, flow, l_shape, smooth
from dolfinx import fem, mesh
from helpers import WORLD, boundary_dofs, perturb, poisson, unit_mesh

import vardisc_dolfinx as vd

LONG = pytest.mark.long


def effectivity(problem, exact):
    solution = problem.solve()
    estimate, u = problem.estimate(solution), solution.control
    squares = estimate.cells.x.array[: estimate.cells.x.index_map.size_local] ** 2
    assert WORLD.allreduce(squares.sum()) == pytest.approx(estimate.error**2)
    ratio = estimate.error / (abs(u[0] - exact) if isinstance(u, np.ndarray) else u.l2_error(exact))
    return ratio


@pytest.mark.parametrize("alpha", [1.0, 1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize(
    ("kind", "degree"),
    [
        ("dirichlet", 1),
        pytest.param("neumann", 1, marks=LONG),
        pytest.param("dirichlet", 2, marks=LONG),
    ],
)
def test_the_papers_examples(kind, degree, alpha):
    n = 48 // degree
    assert 0.7 < effectivity(*smooth(perturb(unit_mesh(2, n), n), alpha, degree, kind)) < 1.4


@pytest.mark.parametrize(
    "kind",
    [
        "boundary",
        "nonlinear",
        *(pytest.param(k, marks=LONG) for k in ("coefficient", "sparse", "curved bound")),
    ],
)
def test_other_kinds_of_problem(kind):
    assert 0.7 < effectivity(*smooth(unit_mesh(2, 20), kind=kind)) < 1.4


@LONG
@pytest.mark.parametrize(
    ("dim", "n", "cell"), [(3, 8, "tetrahedron"), (2, 16, "quadrilateral"), (1, 30, None)]
)
def test_other_cells(dim, n, cell):
    options = {"cell_type": mesh.CellType[cell]} if cell else {}
    assert 0.7 < effectivity(*smooth(unit_mesh(dim, n, **options))) < 1.4


@pytest.mark.parametrize("example", [dirichlet_control, amplitude])
def test_other_kinds_of_control(example):
    assert 0.7 < effectivity(*example(unit_mesh(2, 16))) < 1.4


@LONG
@pytest.mark.parametrize("blocked", [False, True])
def test_a_flow(blocked):
    assert 0.7 < effectivity(*flow(unit_mesh(2, 10), blocked)) < 1.4


def test_the_indicators_mark_a_corner_far_from_the_control():
    msh = l_shape(40)
    far = mesh.locate_entities(msh, 2, lambda x: (x[0] < -0.49) & (x[1] > 0.49))
    dx = ufl.Measure("dx", msh, subdomain_data=mesh.meshtags(msh, 2, far, 1))
    V = fem.functionspace(msh, ("Lagrange", 2))
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Control(msh, alpha=1e-2)
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) - 5 * v) * dx - u * v * dx(1)
    problem = vd.ControlProblem(
        y**2 * dx(1), F, y, u, bcs=[fem.dirichletbc(0.0, boundary_dofs(V), V)]
    )
    estimate = problem.estimate(problem.solve())
    owned = estimate.cells.x.index_map.size_local
    near = np.linalg.norm(estimate.cells.function_space.tabulate_dof_coordinates(), axis=1) < 0.2
    squares = (near * estimate.cells.x.array**2)[:owned]
    assert WORLD.allreduce(squares.sum()) > 0.5 * estimate.error**2


@pytest.mark.short
def test_an_empty_rank_and_a_solution_that_the_elements_hold():
    case = poisson(unit_mesh(2, 1), 2.0, alpha=1.0)
    case.F, case.bcs = case.F + case.y * case.F.arguments()[0] * ufl.dx, []
    problem = case.problem()
    assert problem.estimate(problem.solve()).error < 1e-12


def test_what_has_no_estimate_says_so():
    case = poisson(unit_mesh(2, 4), 1.0, alpha=1e-2)
    problem, other = case.problem(), poisson(unit_mesh(2, 4), 1.0, alpha=1e-2).solve()
    solution = problem.solve()
    J, F, y, u, bcs = vars(case).values()
    in_time = vd.ParabolicControlProblem(J, F, y, u, bcs=bcs, times=[0, 1], initial_state=0)
    V = fem.functionspace(u.msh, basix.ufl.element("CR", "triangle", 1))
    w, v = fem.Function(V), ufl.TestFunction(V)
    refused = [
        (vd.ControlProblem(w**2 * ufl.dx, (w - u) * v * ufl.dx, w, u), solution, "no next degree"),
        (case.problem(constraints=[vd.Constraint(y, upper=1.0)]), solution, "constraints"),
        (in_time, solution, "in time"),
        (problem, other, "not one of this problem"),
        (problem, None, "not one of this problem"),
        (problem, solution, "another alpha"),
    ]
    u.alpha = 1.0
    for each, argument, message in refused:
        with pytest.raises(vd.InputError, match=message):
            each.estimate(argument)
