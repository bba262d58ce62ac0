"""Slips that are legal, and fallbacks that cost time, are not passed over in silence."""

import warnings

import dolfinx
import pytest
import ufl
from helpers import WORLD, poisson, unit_mesh, wave

from vardisc_dolfinx.environment import check_dolfinx


def case_of(alpha=1e-2):
    msh = unit_mesh(2, 12)
    return poisson(msh, wave(msh), alpha=alpha, lower=-20, upper=20)


def test_a_cost_without_the_state():
    case = case_of()
    case.J = case.y.copy() ** 2 * ufl.dx
    with pytest.warns(UserWarning, match="`J` does not depend on `y`"):
        case.problem()


def test_a_misspelt_attribute():
    with pytest.warns(UserWarning, match="did you mean `upper`"):
        case_of().u.uper = 1


def test_an_option_that_nothing_uses():
    with pytest.warns(UserWarning, match="'pc_typ'"):
        case_of().problem(petsc_options={"pc_typ": "lu"}).solve()
    with warnings.catch_warnings(action="error"):
        case_of().problem(petsc_options={"pc_type": "gamg", "mg_levels_ksp_max_it": 3}).solve()


def test_a_newer_dolfinx(monkeypatch):
    monkeypatch.setattr(dolfinx, "__version__", "0.12.0.dev0")
    with pytest.warns(RuntimeWarning, match="tested with DOLFINx 0.11"):
        check_dolfinx()


def test_a_failed_coupled_solver_is_logged(caplog):
    case, options = case_of(1e-7), {"coupled_pc_type": "none"}
    found = case.problem(petsc_options=options).solve(subspace_megabytes=0)
    assert ("coupled solver failed" in caplog.text) == (WORLD.rank == 0)
    assert found.objective == pytest.approx(case.solve().objective, rel=1e-10)
