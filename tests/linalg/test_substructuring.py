"""The solver with PETSc's own factors on each rank, against a dense solve."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, boundary_dofs, perturb, poisson, unit_mesh, wave
from petsc4py import PETSc

from vardisc_dolfinx.linalg import substructuring
from vardisc_dolfinx.linalg.defaults import SUBSTRUCTURING
from vardisc_dolfinx.linalg.scope import Scope


def stiffness(n, element, jump=1.0, shift=1.0):
    msh = perturb(unit_mesh(2, n), n)
    V = fem.functionspace(msh, element)
    w, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    k = ufl.conditional(x[0] + x[1] < 0.9, fem.Constant(msh, jump), 1.0)
    a = k * ufl.inner(ufl.grad(w), ufl.grad(v)) + fem.Constant(msh, shift) * ufl.inner(w, v)
    bcs = [fem.dirichletbc(np.zeros(V.value_shape), boundary_dofs(V), V)] if n > 1 else []
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(a * ufl.dx), bcs=bcs)
    matrix.assemble()
    return matrix, msh  # The matrix lives on the mesh's communicator.


def solved(matrix, _msh):
    """PETSc's reason, and the whole matrix, right-hand side and solution on each rank."""
    ksp = PETSc.KSP().create(WORLD)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(substructuring.Substructuring())
    x, b = matrix.createVecs()
    b.array[:] = np.random.default_rng(WORLD.rank).normal(size=b.getLocalSize())
    ksp.solve(b, x)
    starts, columns, values = matrix.getValuesCSR()
    rows = np.zeros((len(starts) - 1, matrix.size[1]))
    rows[np.repeat(np.arange(len(rows)), np.diff(starts)), columns] = values
    reason = ksp.getConvergedReason()
    whole = [np.concatenate(WORLD.allgather(own)) for own in (rows, b.array, x.array)]
    Scope(matrix, ksp, x, b).destroy()
    return reason, *whole


@pytest.mark.short
@pytest.mark.parametrize(
    "n, element, jump",
    [(1, ("P", 1), 1.0), (12, ("P", 1), 1e8), (6, ("P", 2, (2,)), 1.0), (3, ("P", 3), 1e-6)],
)
def test_it_gives_what_a_dense_solve_does(n, element, jump):
    reason, A, b, x = solved(*stiffness(n, element, jump))
    assert reason > 0
    np.testing.assert_allclose(x, np.linalg.solve(A, b), rtol=1e-9, atol=1e-13 * abs(x).max())


@pytest.mark.short
def test_an_indefinite_matrix_fails_on_all_ranks():
    reason, *_ = solved(*stiffness(12, ("P", 1), shift=-30.0))
    assert set(WORLD.allgather(reason)) == {PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED}


@pytest.mark.short
@pytest.mark.skipif(WORLD.size < 2, reason="needs several ranks")
@pytest.mark.parametrize("largest_interface", [2000, 3])
def test_it_takes_over_in_a_long_run_unless_the_interface_is_large(largest_interface, monkeypatch):
    monkeypatch.setattr(substructuring, "_LARGEST_INTERFACE", largest_interface)
    msh = unit_mesh(2, 12)
    case = poisson(msh, wave(msh), alpha=1e-3, lower=-1, upper=0.5)
    times = np.linspace(0, 1, 21)
    expected = case.in_time(times=times, petsc_options={"pc_type": "lu"}).solve()
    problem = case.in_time(times=times)
    assert problem.solve().objective == pytest.approx(expected.objective, rel=1e-12)
    in_use = problem._formulation.system.operator._first._planned.defaults
    assert (in_use is SUBSTRUCTURING) == (largest_interface == 2000)
