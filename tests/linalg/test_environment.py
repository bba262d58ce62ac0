"""A solve in a process whose locale, options, packages or memory are not the usual ones."""

import resource
import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, poisson, reaction, unit_mesh
from petsc4py import PETSc
from ufl import ds, dx, grad, inner

import vardisc_dolfinx as vd
from vardisc_dolfinx.linalg import defaults
from vardisc_dolfinx.linalg.matrices import from_entries
from vardisc_dolfinx.linalg.options import Options

pytestmark = pytest.mark.short


def problem_with_inner_solvers(mixed=False, n=4, **options):
    """A smooth Dirichlet control with a budget: the state, trace, integral and metric have one."""
    msh, P1 = unit_mesh(2, n), basix.ufl.element("P", "triangle", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([P1, P1]) if mixed else ("P", 1, (2,)))
    y, v, x = fem.Function(W), ufl.TestFunction(W), ufl.SpatialCoordinate(msh)
    u = vd.Control(msh, alpha=1e-2, space=fem.functionspace(msh, P1))
    J, F = (
        (y - x) ** 2 * dx + 1e-2 * grad(u) ** 2 * dx,
        (inner(grad(y), grad(v)) + inner(y - x, v)) * dx,
    )
    options |= {"bcs": [vd.dirichletbc(u, ds, W.sub(0))]}
    return vd.ControlProblem(
        J, F, y, u, constraints=[vd.Constraint(y[0] * dx, upper=0.3)], **options
    )


@pytest.mark.parametrize("packages", [["superlu_dist"], []])
@pytest.mark.parametrize("mixed", [False, True])
def test_a_petsc_without_mumps(packages, mixed, monkeypatch):
    if not all(map(defaults.has_package, packages)):
        pytest.skip("this PETSc has no SuperLU_DIST")
    expected = problem_with_inner_solvers(mixed).solve().objective
    scalar = poisson(unit_mesh(2, 8), 1.0, alpha=1e-3)
    of_scalar = scalar.problem().solve().objective
    monkeypatch.setattr(defaults, "has_package", packages.__contains__)
    assert problem_with_inner_solvers(mixed).solve().objective == pytest.approx(expected, rel=1e-9)
    monkeypatch.setattr(defaults, "_REPLICATED", 10)
    assert scalar.problem().solve().objective == pytest.approx(of_scalar, rel=1e-9)
    options = {}
    if not packages and WORLD.size > 1:  # Multigrid suits no system with an integral beside it.
        with pytest.raises(vd.InputError, match="name an iterative solver"):
            problem_with_inner_solvers(mixed).solve()
        options = {"petsc_options": {"ksp_type": "gmres", "pc_type": "bjacobi"}}
    found = problem_with_inner_solvers(mixed, **options).solve()
    assert found.objective == pytest.approx(expected, rel=1e-9)


FOREIGN = {
    "mat_type": "baij",
    "mat_block_size": 3,
    "vec_type": "none",
    "ksp_type": "none",
    "pc_type": "none",
    "ksp_max_it": 1,
    "snes_type": "none",
    "vecload_block_size": 7,
    "viewer_hdf5_sp_output": None,
    "viewer_hdf5_base_dimension2": None,
}


def test_options_without_our_prefix_reach_nothing(shared_path):
    expected, database = problem_with_inner_solvers().solve().objective, PETSc.Options()
    for key, value in FOREIGN.items():
        database[key] = value
    try:
        before, problem = database.getAll(), problem_with_inner_solvers()
        problem.solve().save(shared_path / "foreign.h5")
        assert problem.load(shared_path / "foreign.h5").objective == pytest.approx(
            expected, rel=1e-9
        )
        assert database.getAll() == before
    finally:
        for key in FOREIGN:
            del database[key]


@pytest.mark.serial
@pytest.mark.parametrize(
    "number", [0.0, -12.75, 1.5e-10, 2.5e300, "0.25", ".5E+2", np.float64(0.1)]
)
def test_numbers_reach_petsc_without_a_decimal_point(number):
    """PETSc reads them in the process's locale, whose decimal sign may be a comma."""
    with Options({"ksp_rtol": number}, "any_").installed():
        assert "." not in PETSc.Options()["any_ksp_rtol"]
        assert PETSc.Options().getReal("any_ksp_rtol") == float(number)


@pytest.mark.serial
def test_entries_whose_sort_key_passes_32_bits():
    rows, columns = np.array([70_000, 0, 70_000], np.int32), np.array([70_000, 5, 1], np.int32)
    matrix = from_entries(rows, columns, np.arange(3.0), (70_001, 70_001), WORLD)
    assert [each.tolist() for each in matrix.getValuesCSR()[1:]] == [[5, 1, 70_000], [1, 2, 0]]


@pytest.mark.long
@pytest.mark.parametrize("kind", ["field", "amplitudes", "discretized"])
def test_a_wrong_sign_of_the_diffusion_ends_in_an_error_of_ours(kind):
    msh = unit_mesh(2, 6)
    p = reaction(
        msh, lower=-1, upper=2, space=fem.functionspace(msh, ("P", 1)) if kind[0] == "d" else None
    )
    k, v = fem.Constant(msh, 0.0), p.F.arguments()[0]
    if kind == "amplitudes":
        p.u = vd.Amplitudes(msh, 1, alpha=1e-3)
    p.F = (k * inner(grad(p.y), grad(v)) - (p.u[0] if p.u.ufl_shape else p.u) * v) * dx
    failures = 0
    for k.value in (-0.2, -0.1, -0.3, -0.15, -0.05):
        try:
            with warnings.catch_warnings(action="ignore"):
                p.in_time(times=np.linspace(0, 1, 21)).solve(max_iterations=8)
        except vd.VardiscError:
            failures += 1
    assert failures


def test_trajectories_beyond_the_memory_are_refused_at_once(monkeypatch):
    problem = reaction(unit_mesh(2, 16)).in_time(times=np.linspace(0, 1, 10**6 + 1))
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2**40 if WORLD.rank else 2**30, 2**40))
    for call in (problem.solve, lambda: problem.evaluate(0.0)):
        with pytest.raises(vd.InputError, match="`times` has 1,000,000 intervals"):
            call()
