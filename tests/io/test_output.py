"""ParaView files read back with meshio, and interpolants."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, function, tagged, unit_mesh
from vtk_files import read

import vardisc_dolfinx as vd


@pytest.mark.short
@pytest.mark.parametrize(
    ("dim", "n", "measure"), [(1, 1, "dx"), (2, 3, "dx"), (3, 2, "dx"), (2, 3, "ds"), (3, 2, "ds")]
)
def test_the_file_holds_the_exact_control(shared_path, dim, n, measure):
    q = function(unit_mesh(dim, n), lambda x: np.sin(2 * x[0] + x[1]) - x[2] / 2)
    u = vd.clip(q, 0.2, 0.7, measure=getattr(ufl, measure))
    u.write(shared_path / "new" / "u.pvd")
    data = read(shared_path / "new" / "u.pvd")
    assert data["volume"] @ data["control"].mean(axis=1).ravel() == pytest.approx(
        u.integral(), 1e-12
    )
    sizes = [data["volume"] @ (data["active"] == label) for label in (-1, 0, 1)]
    assert sizes == pytest.approx(list(vars(u.set_sizes()).values())[:3], 1e-12)


def test_files_of_a_vector_and_of_end_points(shared_path):
    u = vd.clip(function(unit_mesh(2, 3), lambda x: x[:2], ("Lagrange", 1, (2,))), [0.2, 0.5], 0.9)
    u.write(shared_path / "u.pvd")
    data = read(shared_path / "u.pvd")
    assert (data["volume"] @ data["control"].mean(axis=1))[:2] == pytest.approx(u.integral(), 1e-12)
    assert data["volume"] @ (data["active_1"] == -1) == pytest.approx(0.5)
    vd.clip(function(unit_mesh(1, 4), lambda x: x[0]), 0.2, 2, measure=ufl.ds).write(
        shared_path / "e.pvd"
    )
    assert sorted(read(shared_path / "e.pvd")["control"][:, 0].ravel()) == [0.2, 1.0]


def test_one_call_writes_a_solution(shared_path):
    msh, P1 = unit_mesh(2, 4), basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([P1, P1]))
    y, v = fem.Function(W), ufl.TestFunction(W)
    u = [vd.Control(msh, alpha=1.0), vd.Amplitudes(msh, 1, alpha=3.0)]
    F = (ufl.inner(y, v) - u[0] * v[0] - u[1][0] * v[1]) * ufl.dx
    solution = vd.ControlProblem(0.5 * (y - ufl.as_vector([1, 1])) ** 2 * ufl.dx, F, y, u).solve()
    solution.write(shared_path)
    for name, value in (("state_0", 0.5), ("adjoint_1", -0.75), ("control", 0.5)):
        np.testing.assert_allclose(read(shared_path / f"{name}.pvd")[name], value)
    assert np.loadtxt(shared_path / "control_1.csv", delimiter=",", skiprows=1)[1] == pytest.approx(
        0.25
    )
    assert "objective    0.625" in repr(solution)


@pytest.mark.short
def test_a_bad_path_raises_on_all_ranks(shared_path):
    u = vd.clip(function(unit_mesh(1, 4), lambda x: x[0]), 0, 1)
    (shared_path / "file").touch()
    for call, name in ((u.write, "file/u.pvd"), (u.write, "u.xdmf"), (u.plot, "file/u.png")):
        with pytest.raises(vd.InputError, match="`path`"):
            call(shared_path / name)


@pytest.mark.short
@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1), ("Lagrange", 3), ("DG", 2)])
@pytest.mark.parametrize("other_mesh", [False, True])
def test_interpolation(element, other_mesh):
    msh = unit_mesh(2, 3)
    u = vd.clip(function(msh, lambda x: x[0] - x[1]), -0.2, 0.4)
    expected = function(
        unit_mesh(2, 4) if other_mesh else msh, lambda x: np.clip(x[0] - x[1], -0.2, 0.4), element
    )
    np.testing.assert_allclose(
        u.interpolate(expected.function_space).x.array, expected.x.array, atol=1e-14
    )


@pytest.mark.short
@pytest.mark.parametrize("dim", [1, 2])
def test_interpolation_reaches_the_border_of_a_region(dim):
    msh, edge = unit_mesh(2, 4), 0.51 if dim == 2 else 1e-9
    q = function(msh, lambda x: 1 + x[1])
    u = vd.clip(q, None, 1.6, measure=tagged(msh, dim, {1: lambda x: x[0] < edge})(1))
    expected = function(msh, lambda x: np.minimum(1 + x[1], 1.6) * (x[0] < edge))
    np.testing.assert_allclose(
        u.interpolate(q.function_space).x.array, expected.x.array, atol=1e-14
    )


@pytest.mark.short
@pytest.mark.parametrize(("dim", "n", "measure"), [(1, 1, "dx"), (2, 3, "ds"), (3, 2, "dx")])
def test_pyvista_gets_the_cut_mesh(dim, n, measure):
    pytest.importorskip("pyvista")
    q = function(unit_mesh(dim, n), lambda x: np.sin(2 * x[0] + x[1]) - x[2] / 2)
    u = vd.clip(q, 0.2, 0.7, measure=getattr(ufl, measure))
    grid, sums = u.to_pyvista(), np.zeros(2)
    if grid.n_cells:
        sized = grid.compute_cell_sizes()
        size = sized["Length"] + sized["Area"] + sized["Volume"]
        sums[:] = size @ np.c_[grid.point_data_to_cell_data()["control"], grid["active"] == 1]
    assert WORLD.allreduce(sums) == pytest.approx([u.integral(), u.set_sizes().upper], 1e-12)
