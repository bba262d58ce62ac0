"""State equations, costs, meshes and solver options."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    WORLD,
    assert_optimal,
    bubble,
    clipped,
    function,
    manufactured,
    orders,
    poisson,
    tagged,
    unit_mesh,
    wave,
)
from petsc4py import PETSc
from ufl import dx, grad, inner

import vardisc_dolfinx as vd

MULTIGRID = {"pc_type": "gamg"}


@pytest.mark.parametrize(("options", "alpha"), [(None, 1e-3), (MULTIGRID, 1e-3), (None, 1e-7)])
def test_convection_with_rough_coefficients_and_all_boundary_data(options, alpha):
    msh = unit_mesh(2, 12)
    msh.geometry.x[:, 1] **= 2
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    ds = tagged(msh, 1, {1: lambda x: x[1] < 1e-9, 2: lambda x: x[0] > 1 - 1e-9})
    k = function(msh, lambda x: np.where(x[0] < 0.5, 1.0, 0.1), ("DG", 0))
    A, u = (
        k * ufl.as_matrix([[2, 0.5], [0.5, 1 + x[0]]]),
        vd.Control(msh, alpha=alpha, lower=-9, upper=2),
    )
    F = (inner(A * grad(y), grad(v)) + inner(ufl.as_vector([3, -x[0]]), grad(y)) * v) * dx
    F += -(u + x[1]) * v * dx - x[0] * v * ds(1) + 4 * (y - 0.3) * v * ds(2)
    left = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    boundary = fem.Function(V)
    boundary.interpolate(lambda x: 0.2 * x[1])
    boundary.x.scatter_forward()
    bcs, J = [fem.dirichletbc(boundary, left)], 0.5 * (y - wave(msh)) ** 2 * dx
    solution = vd.ControlProblem(J, F, y, u, bcs=bcs, petsc_options=options).solve()
    assert_optimal(solution, J, F, y, u, bcs, lambda p: clipped(-p / alpha, -9, 2), 5e-3)
    np.testing.assert_array_equal(y.x.array[left], boundary.x.array[left])


@pytest.mark.parametrize("name", ["subdomain", "boundary", "gradient", "linear"])
@pytest.mark.parametrize("alpha", [1e-2, 1e-6])
def test_costs(name, alpha):
    msh = unit_mesh(2, 12)
    bound = 1e-3 / alpha if name == "linear" else 0.1 / alpha**0.3
    case = poisson(msh, 0.0, alpha=alpha, lower=-bound, upper=bound)
    y, z, V = case.y, wave(msh), case.y.function_space
    case.bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    case.J = {
        "subdomain": (y - z) ** 2 * tagged(msh, 2, {1: lambda x: x[1] > 0.49})(1),
        "boundary": (y - z) ** 2 * ufl.ds,
        "gradient": inner(grad(y - z), grad(y - z)) * dx,
        "linear": z * y * dx,
    }[name]
    assert_optimal(
        case.solve(), *vars(case).values(), lambda p: clipped(-p / alpha, -bound, bound), 1e-2
    )


def test_troeltzsch_problem_converges_to_its_optimal_value():
    errors = []
    for n in (16, 32, 64):
        msh = unit_mesh(2, n)
        V = fem.functionspace(msh, ("Lagrange", 1))
        y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Control(msh, alpha=1, lower=0, upper=1)
        r2 = (ufl.SpatialCoordinate(msh) - ufl.as_vector([0.5, 0.5])) ** 2
        exact = clipped(12 * r2 - 1 / 3, 0, 1)
        F = (inner(grad(y), grad(v)) + (y - u) * v) * dx - (1 - exact) * v * dx(degree=20)
        J = 0.5 * (y - (12 * r2 - 142 / 3)) ** 2 * dx - 12 * y * ufl.ds
        solution = vd.ControlProblem(J, F, y, u).solve()
        value = abs(solution.objective - (46201 / 45 - np.pi / 24))
        errors.append([value, solution.control.l2_error(exact)])
    assert (orders(errors) > 1.8).all()


def test_a_tilted_surface_in_space_gives_the_plane_solution():
    flat, whole = unit_mesh(2, 6), unit_mesh(2, 6, MPI.COMM_SELF)
    axes = np.array([[2, 2, 1], [-2, 1, 2]]) / 3
    keep = slice(None if WORLD.rank == 0 else 0)
    cells, points = whole.geometry.dofmaps[0][keep], whole.geometry.x[keep, :2] @ axes
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    tilted = mesh.create_mesh(WORLD, cells.astype(np.int64), domain, points)
    plane, space = (
        poisson(msh, function(msh, lambda x, a=a: np.sin(3 * a @ x)), alpha=1e-2, upper=1).solve()
        for msh, a in ((flat, np.eye(3)[0]), (tilted, axes[0]))
    )
    assert space.objective == pytest.approx(plane.objective, rel=1e-12)
    x = np.random.default_rng(0).random((20, 2))
    np.testing.assert_allclose(space.control.eval(x @ axes), plane.control.eval(x), atol=1e-10)


def test_discontinuous_galerkin():
    msh = unit_mesh(2, 6, ghost_mode=mesh.GhostMode.shared_facet)
    V = fem.functionspace(msh, ("DG", 1))
    y, v, n = fem.Function(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
    u = vd.Control(msh, alpha=1e-2, lower=-0.5, upper=0.5)
    F = (inner(grad(y), grad(v)) + (y - u) * v) * dx + 60 * ufl.jump(y) * ufl.jump(v) * ufl.dS
    F -= (
        inner(ufl.avg(grad(y)), ufl.jump(v, n)) + inner(ufl.avg(grad(v)), ufl.jump(y, n))
    ) * ufl.dS
    J = (y - 3 * wave(msh)) ** 2 * dx
    solution = vd.ControlProblem(J, F, y, u).solve()
    assert_optimal(solution, J, F, y, u, [], lambda p: clipped(-100 * p, -0.5, 0.5))


@pytest.mark.parametrize("rtol", [1e-4, 1e-10])
def test_the_bound_is_honest_with_an_iterative_solver(rtol):
    case, _ = manufactured(unit_mesh(2, 16), alpha=1e-4)
    exact, steps = case.solve(), []
    case.problem(petsc_options=MULTIGRID | {"ksp_rtol": rtol}).solve(callback=steps.append)
    assert steps[-1].error_bound < 1e-9
    for step in steps:
        assert step.controls[0].l2_error(exact.control) <= step.error_bound + exact.error_bound


def test_options_reach_their_solvers_and_leave_no_trace(shared_path):
    before, msh = PETSc.Options().getAll(), unit_mesh(2, 24)
    case, log = poisson(msh, bubble(msh), alpha=1e-4, upper=15), shared_path / "view.txt"
    late = MULTIGRID | {"mg_levels_ksp_max_it": 7, "ksp_view": f"ascii:{log}"}
    case.problem(petsc_options=late).solve()
    WORLD.Barrier()
    assert "maximum iterations=7" in log.read_text()
    with pytest.raises(vd.ConvergenceError, match="inactive set"):
        case.problem(petsc_options={"inactive_ksp_max_it": 1}).solve()
    assert PETSc.Options().getAll() == before


@pytest.mark.long
def test_the_default_multigrid_gives_the_answer_of_a_factorization():
    msh = unit_mesh(3, 28)
    case = poisson(msh, wave(msh), alpha=1e-3, upper=0.5)
    problem = case.problem()
    solution = problem.solve()
    assert not problem._formulation.model.operator.direct
    direct = case.problem(petsc_options={"pc_type": "cholesky"}).solve(initial=solution)
    assert direct.iterations <= 1
    assert solution.objective == pytest.approx(direct.objective, rel=1e-12)
