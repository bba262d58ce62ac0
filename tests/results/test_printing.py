"""What a solution shows of itself."""

import pytest
from helpers import WORLD, poisson, unit_mesh

import vardisc_dolfinx as vd


def test_a_solution_its_history_and_the_progress_bar(capsys, shared_path):
    case = poisson(unit_mesh(2, 4), 1.0, alpha=1e-3, upper=10.0)
    with vd.ProgressBar() as bar:
        solution = case.solve(callback=bar)
    assert ("#" * 30 in capsys.readouterr().err) == (WORLD.rank == 0)
    assert f"{solution.error_bound / solution.control.norm():.1e} of ‖u‖" in str(solution)
    assert "% upper" in solution._repr_html_()
    assert len(str(solution.history).splitlines()) == solution.iterations + 1
    assert solution.history._repr_html_().count("<tr>") == solution.iterations + 2
    assert repr(solution.control) == "Projection of shape () on a mesh of 32 cells"
    with pytest.warns(UserWarning, match="folder of .pvd files"):
        solution.write(shared_path / "out.xdmf")
