"""Which factors a run makes by default."""

from mpi4py import MPI

import pytest
import ufl
from helpers import poisson, unit_mesh, wave

from vardisc_dolfinx.linalg import defaults
from vardisc_dolfinx.linalg.planned import PlannedKSP


@pytest.mark.serial
def test_a_small_matrix_is_factored_once_and_a_larger_one_again_for_a_long_run(monkeypatch):
    msh, packages, new_ksp = unit_mesh(2, 80, MPI.COMM_SELF), [], PlannedKSP._new_ksp
    case = poisson(msh, wave(msh), alpha=1e-6, lower=-10, upper=5)

    def recorded(planned, options):
        packages.append(options["pc_factor_mat_solver_type"])
        return new_ksp(planned, options)

    monkeypatch.setattr(PlannedKSP, "_new_ksp", recorded)
    expected = case.solve().objective
    assert packages == ["petsc"]
    monkeypatch.setattr(defaults, "_SMALL", 0)
    assert case.solve().objective == pytest.approx(expected, rel=1e-12)
    assert packages[1:] == ["cholmod" if defaults.has_package("cholmod") else "mumps", "petsc"]


@pytest.mark.serial
@pytest.mark.skipif(not defaults.has_package("cholmod"), reason="this PETSc has no CHOLMOD")
def test_an_indefinite_operator_gets_the_answer_of_mumps_where_cholmod_comes_first(monkeypatch):
    monkeypatch.setattr(defaults, "_SMALL", 0)
    msh = unit_mesh(2, 96)
    case = poisson(msh, wave(msh), alpha=1e-3, lower=-1, upper=1)
    case.F -= 30 * case.y * case.F.arguments()[0] * ufl.dx
    expected = case.problem(petsc_options={"pc_type": "lu"}).solve().objective
    assert case.solve().objective == pytest.approx(expected, rel=1e-11)
