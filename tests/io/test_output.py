"""ParaView files read back with VTK, and interpolants."""

import resource

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, function, reaction, tagged, unit_mesh
from vtk_files import entries, grid, read
from vtkmodules.vtkCommonCore import mutable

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


def solution_with_state(V, value):
    """A solution whose state is the L² projection of `value(x)`."""
    y, v, a = (
        fem.Function(V),
        ufl.TestFunction(V),
        vd.Amplitudes(V.mesh, 1, alpha=1, lower=1, upper=1),
    )
    F = ufl.inner(y - a[0] * value(ufl.SpatialCoordinate(V.mesh)), v) * ufl.dx
    return vd.ControlProblem(ufl.inner(y, y) * ufl.dx, F, y, a).solve()


@pytest.mark.short
@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        ("tetrahedron", 2),
        ("interval", 2),
        ("triangle", 1),
        ("quadrilateral", 2),
        ("hexahedron", 1),
        ("hexahedron", 2),
    ],
)
def test_vtk_interpolates_the_state_inside_the_cells(cell, degree, shared_path):
    dim = basix.cell.geometry(getattr(basix.CellType, cell)).shape[1]
    msh = unit_mesh(dim, 2, **({"cell_type": getattr(mesh.CellType, cell)} if dim > 1 else {}))

    def exact(x):
        return (0.3 + sum((k + 1) * x[k] for k in range(dim))) ** degree

    solution_with_state(fem.functionspace(msh, ("P", degree)), exact).write(shared_path)
    written = grid(shared_path / "state.pvd")
    assert written.GetNumberOfCells() == msh.topology.index_map(dim).size_global
    values = written.GetPointData().GetScalars()
    for k in range(written.GetNumberOfCells()):
        one = written.GetCell(k)
        x, weights = [0.0] * 3, [0.0] * one.GetNumberOfPoints()
        one.EvaluateLocation(mutable(0), [0.1, 0.2, 0.3], x, weights)
        nodal = [values.GetValue(one.GetPointId(i)) for i in range(len(weights))]
        assert np.dot(weights, nodal) == pytest.approx(exact(x), rel=1e-10)
        # With its nodes in another order, a cell would not be the affine image of the reference.
        halfway, origin = [0.0] * 3, [0.0] * 3
        one.EvaluateLocation(mutable(0), [0.05, 0.1, 0.15], halfway, weights)
        one.EvaluateLocation(mutable(0), [0.0] * 3, origin, weights)
        assert np.add(x, origin) / 2 == pytest.approx(halfway)


ELEMENTS = {
    "two species": (3, ("P", 1, (2,)), lambda x: [x[0], x[2]], lambda x: x[[0, 2]]),
    "five species": (
        2,
        ("DG", 1, (5,)),
        lambda x: [k * x[1] for k in range(5)],
        lambda x: np.outer(range(5), x[1]),
    ),
    "flux": (2, ("RT", 1), lambda x: [1 + x[0], x[1]], lambda x: [1 + x[0], x[1], 0 * x[0]]),
    "stress": (
        2,
        ("P", 1, (2, 2), True),
        lambda x: [[1.0, x[0]], [x[0], x[1]]],
        lambda x: np.array([1 + 0 * x[0], x[0], x[2], x[0], x[1], *[x[2]] * 4]),
    ),
    "quadrature": (2, None, lambda x: [x[1] ** 3, x[0]], lambda x: [x[1] ** 3, x[0], x[2]]),
}


@pytest.mark.short
@pytest.mark.parametrize("name", ELEMENTS)
def test_the_components_of_a_state(name, shared_path):
    dim, element, value, expected = ELEMENTS[name]
    element = element or basix.ufl.quadrature_element("triangle", (2,), degree=2)
    V = fem.functionspace(unit_mesh(dim, 3), element)
    solution_with_state(V, lambda x: ufl.as_tensor(value(x))).write(shared_path)
    data = read(shared_path / "state.pvd")
    x = data["x"].reshape(-1, 3).T
    np.testing.assert_allclose(data["state"].reshape(x.shape[1], -1).T, expected(x), atol=1e-12)


@pytest.mark.short
def test_constants_stand_on_the_cells_also_with_empty_ranks(shared_path):
    msh = unit_mesh(2, 1)
    solution_with_state(fem.functionspace(msh, ("DG", 0)), lambda x: x[0]).write(shared_path)
    data = read(shared_path / "state.pvd")
    np.testing.assert_allclose(data["state"], data["x"][..., 0].mean(axis=1))
    R = fem.functionspace(msh, basix.ufl.real_element("triangle", (3,)))
    solution_with_state(R, lambda x: ufl.as_vector([x[0], 2, 3])).write(shared_path)
    np.testing.assert_allclose(read(shared_path / "state.pvd")["state"], [[0.5, 2, 3]] * 2)


@pytest.mark.short
def test_the_multipliers_of_state_bounds(shared_path):
    p = reaction()
    limits = [{"quantity": p.u * ufl.dx}, {"quantity": p.y}, {"quantity": p.y, "when": "end"}]
    bounds = zip(limits, (9.0, 0.12, 0.1), strict=True)
    solution = p.in_time(constraints=[vd.Constraint(**c, upper=b) for c, b in bounds]).solve()
    solution.write(shared_path)
    assert not (shared_path / "multiplier_0.pvd").exists()
    for k, times, masses in [
        (1, [0.5, 1], solution.multipliers[1][0]),
        (2, [1], solution.multipliers[2]),
    ]:
        path = shared_path / f"multiplier_{k}.pvd"
        assert [float(entry.get("timestep")) for entry in entries(path)] == times
        largest = max(WORLD.allgather(masses.x.array.max(initial=0)))
        assert read(path)[f"multiplier_{k}"].max() == largest > 0


@pytest.mark.short
def test_a_control_shares_its_vertices_except_where_it_jumps(shared_path):
    msh = unit_mesh(2, 3)
    for name, element in (("a.1 <&>", ("P", 1)), ("a.2 'ü'", ("DG", 0))):
        vd.clip(function(msh, lambda x: x[0] + np.pi * x[1], element), None, None).write(
            shared_path / f"{name}.pvd"
        )
    continuous, jumping = (grid(shared_path / f"{name}.pvd") for name in ("a.1 <&>", "a.2 'ü'"))
    assert jumping.GetNumberOfPoints() == 3 * 18
    assert continuous.GetNumberOfPoints() == WORLD.allreduce(
        len(np.unique(msh.geometry.dofmaps[0][: msh.topology.index_map(2).size_local]))
    )


@pytest.mark.short
def test_a_disk_that_fills_on_one_rank_raises_on_all(shared_path):
    solution, limits = reaction(unit_mesh(2, 12)).solve(), resource.getrlimit(resource.RLIMIT_FSIZE)
    solution.write(shared_path / "whole")
    try:
        if WORLD.rank == WORLD.size - 1:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        with pytest.raises(vd.InputError, match="Cannot write"):
            solution.write(shared_path / "cut")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list((shared_path / "cut").glob("*.pvd"))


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
