"""Adaptive refinement restores the order, and carries tags over."""

import numpy as np
import pytest
import ufl
from closed_forms import l_shape, singular, smooth
from dolfinx import mesh
from helpers import WORLD, integrate, tagged, unit_mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.adaptivity.refinement import refined


def quadrants(n):
    msh = mesh.create_rectangle(WORLD, [[-1, -1], [1, 1]], [2 * n, 2 * n])
    first, third = (
        mesh.locate_entities(msh, 2, lambda x, s=s: (s * x[:2] > -1e-9).all(axis=0))
        for s in (1, -1)
    )
    return msh, mesh.meshtags(msh, 2, np.union1d(first, third), 1)


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@pytest.mark.parametrize("kind", ["corner", "jump"])
@pytest.mark.long
@pytest.mark.usefixtures("optimized_forms")
def test_the_error_falls_like_one_over_n_where_uniform_meshes_fail(kind):
    exact, sizes, errors, tol = [], [], [], 1e-3

    def start(n):
        return (l_shape(n),) if kind == "corner" else quadrants(n)

    def build(msh, *tags):
        problem, exact[:] = (found := singular(msh, *tags))[0], found[1:]
        return problem

    def note(round):
        sizes.append(round.solution.state.function_space.dofmap.index_map.size_global)
        errors.append(round.solution.control.l2_error(exact[0]))

    msh, *tags = start(2)
    solution = vd.adapt(build, msh, tol=tol / 2, tags=tags, callback=note)
    assert solution.estimate.error <= tol / 2
    assert errors[-1] <= tol
    assert slope(sizes[-5:], errors[-5:]) < -0.9
    uniform = [build(*start(n)).solve().control.l2_error(exact[0]) for n in (32, 64)]
    assert slope([1, 4], uniform) > -0.8


@pytest.mark.short
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_tags_keep_their_regions_and_the_ranks_their_balance(dim):
    msh = unit_mesh(dim, 2)
    cells = tagged(msh, dim, {7: lambda x: x[0] < 0.51}).subdomain_data()
    markers = {3: lambda x: np.isclose(x[0], 0.5), 4: lambda x: np.isclose(x[0], 1)}
    tags = [cells, tagged(msh, dim - 1, markers).subdomain_data()]
    for _ in range(3):
        owned = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
        msh.topology.create_connectivity(dim, dim)
        msh, tags = refined(msh, tags, owned[mesh.compute_midpoints(msh, dim, owned)[:, 0] > 0.2])
    x, kinds = ufl.SpatialCoordinate(msh)[0], zip(("dx", "ds", "dS"), (*tags, tags[1]), strict=True)
    dx, ds, dS = (ufl.Measure(kind, msh, subdomain_data=each) for kind, each in kinds)
    found = [integrate(form) for form in (x * dx(7), x * ds(4), x("+") * dS(3))]
    np.testing.assert_allclose(found, [0.125, 1, 0.5])
    counts = WORLD.allgather(msh.topology.index_map(dim).size_local)
    assert max(counts) <= 1.2 * np.mean(counts) + 1


@pytest.mark.short
def test_the_limit_on_cells_raises_with_the_last_solution(capsys):
    with pytest.raises(vd.ConvergenceError, match="max_cells") as caught:
        vd.adapt(
            lambda m: smooth(m)[0], unit_mesh(2, 2), tol=1e-9, max_cells=150, callback=vd.monitor
        )
    solution = caught.value.solution
    cells = solution.control.mesh.topology.index_map(2).size_global
    assert 8 < cells <= 150
    if WORLD.rank == 0:
        last = capsys.readouterr().out.splitlines()[-1].split()
        assert last[3:6] == [str(cells), "estimate", f"{solution.estimate.error:.2e}"]


def test_bad_input_is_refused_before_any_solve():
    msh, boxes = unit_mesh(2, 2), unit_mesh(2, 2, cell_type=mesh.CellType.quadrilateral)
    points = mesh.meshtags(msh, 0, np.zeros(0, np.int32), 1)
    for message, arguments in {
        "cannot refine the cells": {"msh": boxes},
        "dimension 0": {"tags": [points]},
        "MeshTags of `msh`": {"msh": unit_mesh(2, 2), "tags": [points]},
        "`tol`": {"tol": 0},
        "more than `max_cells`": {"max_cells": 2},
        "must return": {"build": lambda _: None},
        "mesh that it is given": {"build": lambda _: smooth(unit_mesh(2, 2))[0]},
    }.items():
        with pytest.raises(vd.InputError, match=message):
            vd.adapt(**{"build": pytest.fail, "msh": msh, "tol": 1.0} | arguments)
