"""The work of a Newton step stays bounded, and no preconditioner changes the answer."""

import logging

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from helpers import MUMPS, WORLD, boundary_dofs, integrate, poisson, unit_mesh, wave
from ufl import div, dx, grad, inner

import vardisc_dolfinx as vd
from vardisc_dolfinx.linalg.block_matrices import block_diagonal
from vardisc_dolfinx.linalg.matrices import from_rows, multiply
from vardisc_dolfinx.optimize.precondition.choice import PreconditionerChoice


def flow(msh, **control):
    elements = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    y, x, rest = fem.Function(W), ufl.SpatialCoordinate(msh), fem.Function(W.sub(0).collapse()[0])
    (w, p), (v, q) = ufl.split(y), ufl.TestFunctions(W)
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] * x[1] * (1 - x[1]) < 1e-9)
    dofs = fem.locate_dofs_topological((W.sub(0), rest.function_space), 1, walls)
    u = vd.Control(msh, shape=(2,), **control)
    F = (inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(u, v)) * dx
    J = 0.5 * (w - ufl.curl(20 * (x[0] * (1 - x[0]) * x[1] * (1 - x[1])) ** 2)) ** 2 * dx
    return vd.ControlProblem(J, F, y, u, bcs=[fem.dirichletbc(rest, dofs, W.sub(0))])


def problem_of(kind, n, alpha, comm=WORLD):
    msh, control = unit_mesh(2, n, comm), {"alpha": alpha, "lower": -12, "upper": 8}
    if kind == "flow":
        return flow(msh, **control)
    J, F, y, u, bcs = vars(poisson(msh, wave(msh), **control)).values()
    v = F.arguments()[0]
    if kind == "convection":
        return vd.ControlProblem(J, F + 30 * y.dx(0) * v * dx, y, u, bcs=bcs)
    F += u * y * v * dx if kind == "coefficient in time" else 0
    timing = {"times": np.linspace(0, 1, 7) ** 2, "time_order": 2 if kind == "order 2" else 1}
    return vd.ParabolicControlProblem(J, F, y, u, bcs=bcs, initial_state=0, final_cost=J, **timing)


def solves_per_step(solution):
    return sum(step.pde_solves for step in solution.history) / solution.iterations


@pytest.mark.long
@pytest.mark.parametrize("kind", ["convection", "flow", "heat", "order 2"])
@pytest.mark.timeout(600)  # One case takes two minutes, and in CI it shares its core.
def test_the_solves_of_a_step_hardly_grow_as_alpha_falls_or_the_mesh_grows(kind):
    sizes = (24, 1e-4), (24, 1e-8), (48, 1e-8)
    easy, hard, fine = (solves_per_step(problem_of(kind, *size).solve()) for size in sizes)
    assert hard <= 4 * easy
    assert fine <= 4 * easy


@pytest.mark.parametrize("kind", ["flow", "heat", "order 2", "coefficient in time"])
@pytest.mark.parametrize("n", [1, 12])
def test_every_preconditioner_gives_the_answer_of_plain_cg(kind, n, monkeypatch, caplog):
    problem, found = problem_of(kind, n + (kind == "flow"), 1e-5), {}
    for name in ("none", "matched", "coarsest", "exact"):

        def candidates(choice, name=name):
            levels = {"coarsest": 0, "exact": len(choice._hierarchy.costs()) - 1}
            return [(levels.get(name), 0.0)]

        monkeypatch.setattr(PreconditionerChoice, "_candidates", property(candidates))
        monkeypatch.setattr(PreconditionerChoice, "_index", -1 if name == "none" else 0)
        monkeypatch.setattr(PreconditionerChoice, "iteration_budget", lambda *_: np.inf)
        found[name] = problem.solve(subspace_megabytes=0)
        assert found[name].objective == pytest.approx(found["none"].objective, rel=1e-10)
    assert not caplog.messages
    if n > 1:
        work = {name: sum(step.cg_iterations for step in s.history) for name, s in found.items()}
        assert max(work["matched"], work["coarsest"], work["exact"]) < work["none"]
        # The preconditioners leave out the mixed term of a coefficient.
        assert kind == "coefficient in time" or work["exact"] <= 2 * found["exact"].iterations


@pytest.mark.short
@pytest.mark.parametrize("factors", ["cholesky", "lu"])
def test_the_coupled_system_on_the_mesh_is_exact_with_either_factors(factors, monkeypatch, caplog):
    """K is not symmetric, but the coupled system is."""
    msh = unit_mesh(2, 12)
    case = poisson(msh, wave(msh), alpha=1e-7, lower=-12, upper=8)
    case.F += 30 * case.y.dx(0) * case.F.arguments()[0] * dx
    expected = case.solve().objective
    exact = property(lambda choice: [(len(choice._hierarchy.costs()) - 1, 0.0)])
    monkeypatch.setattr(PreconditionerChoice, "_candidates", exact)
    monkeypatch.setattr(PreconditionerChoice, "_index", 0)
    found = case.problem(petsc_options={"coupled_pc_type": factors}).solve()
    assert found.objective == pytest.approx(expected, rel=1e-10)
    assert max(step.cg_iterations for step in found.history) <= 2
    assert not caplog.messages


@pytest.mark.short
@pytest.mark.parametrize(("parts", "offset"), [(1, 0), (1, -1), (2, 0), (2, 1)])
def test_stacked_blocks_act_one_by_one(parts, offset):
    size, rng = WORLD.rank * 3 % 5 if WORLD.size > 1 else 3, np.random.default_rng(WORLD.rank)
    height, whole = parts * size, WORLD.allreduce(parts * size)
    pattern = np.full(height, whole), np.tile(np.arange(whole), height)
    blocks = [
        None,
        *(from_rows(*pattern, rng.random(height * whole), height, WORLD) for _ in "ab"),
        None,
    ]
    x, expected = rng.random((parts, 4, size)), np.zeros((parts, 4, size))
    for k in (1, 2):
        expected[:, k] = multiply(blocks[k], x[:, k + offset].ravel()).reshape(parts, size)
    found = multiply(block_diagonal(blocks, blocks[1], offset, parts), x.ravel())
    np.testing.assert_allclose(found, expected.ravel())


@pytest.mark.short
@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}])
@pytest.mark.parametrize("alpha", [1e-4, 1e-8, 1e-12])
def test_a_few_amplitudes_agree_with_their_normal_equations(alpha, options):
    msh = unit_mesh(2, 16)
    V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
    y, v, z = fem.Function(V), ufl.TestFunction(V), wave(msh)
    u, bcs = vd.Amplitudes(msh, 3, alpha=alpha), [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    shapes, a = [1, x[0], x[1] ** 2], inner(grad(ufl.TrialFunction(V)), grad(v)) * dx
    solver = {"bcs": bcs, "petsc_options": MUMPS, "petsc_options_prefix": "each_"}
    states = [LinearProblem(a, f * v * dx, **solver).solve() for f in shapes]
    gram = np.array([[integrate(s * t * dx) for t in [*states, z]] for s in states])
    expected = np.linalg.solve(gram[:, :3] + alpha * np.eye(3), gram[:, 3])
    F = ufl.action(a, y) - inner(u, ufl.as_vector(shapes)) * v * dx
    J = 0.5 * (y - z) ** 2 * dx
    solution = vd.ControlProblem(J, F, y, u, bcs=bcs, petsc_options=options).solve()
    np.testing.assert_allclose(solution.control, expected, rtol=1e-9)
    assert solution.error_bound < max(1e-16 / alpha, 1e-10 * np.linalg.norm(expected))
    # H has rank 3, unless the errors of an iterative solver hide that.
    assert options or max(step.cg_iterations for step in solution.history) <= 4


@pytest.mark.long
@pytest.mark.serial
def test_slow_multigrid_gives_way_to_a_factorization(caplog):
    msh = unit_mesh(3, 9, MPI.COMM_SELF)
    V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Amplitudes(msh, 3, alpha=1e-6)
    F = (inner(grad(y), grad(v)) + 500 * div(y) * div(v) - inner(u, v)) * dx
    bcs = [fem.dirichletbc(np.zeros(3), boundary_dofs(V), V)]
    with caplog.at_level(logging.INFO, "vardisc_dolfinx"):
        solution = vd.ControlProblem((y[0] - 1) ** 2 * dx, F, y, u, bcs=bcs).solve()
    assert "next default solver" in caplog.messages[0]
    assert solution.error_bound < 1e-8 * np.linalg.norm(solution.control)
