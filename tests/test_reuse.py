"""Solving again with changed data, and what many solves leave behind."""

import gc
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, boundary_dofs, function, poisson, unit_mesh, wave

import vardisc_dolfinx as vd
from vardisc_dolfinx.linalg.solver import Solver


def test_changed_data_gives_the_answer_of_a_new_problem(monkeypatch):
    msh = unit_mesh(2, 8)
    data = {
        k: fem.Constant(msh, c)
        for k, c in dict(alpha=1e-3, lower=-1.0, k=1.0, edge=0.0, weight=1.0, c=1.0).items()
    }
    upper, z = function(msh, lambda x: 1 + x[0]), wave(msh)
    V = upper.function_space
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = vd.Control(msh, alpha=data["alpha"], lower=data["lower"], upper=upper)
    F = (data["k"] * ufl.inner(ufl.grad(y), ufl.grad(v)) - data["c"] * u * v) * ufl.dx
    J, bcs = (
        data["weight"] * (y - z) ** 2 * ufl.dx,
        [fem.dirichletbc(data["edge"], boundary_dofs(V), V)],
    )
    problem = vd.ControlProblem(J, F, y, u, bcs=bcs)
    previous = first = problem.solve()
    norm, built, build = first.control.norm(), [], Solver.__init__
    monkeypatch.setattr(Solver, "__init__", lambda *args: built.append(1) or build(*args))
    arrays = {k: c.value for k, c in data.items()} | {"upper": upper.x.array, "z": z.x.array}
    for name, array in (arrays | {"mesh": msh.geometry.x}).items():
        array[...] = 0.7 * array + (0.01 if name == "edge" else 0)
        built.clear()
        solution = problem.solve()
        assert len(built) == (name in ("k", "mesh"))
        assert solution.objective != pytest.approx(previous.objective, rel=1e-9)
        fresh = vd.ControlProblem(J, F, y, u, bcs=bcs).solve()
        assert solution.objective == pytest.approx(fresh.objective, rel=1e-12)
        previous = solution
    assert first.control.norm() == norm


def resources():
    """Resident megabytes, and the number of communicators in use, up to a constant."""
    gc.collect()
    probes, most = [], 2500
    with suppress(MPI.Exception):
        while len(probes) < most:
            probes.append(WORLD.Dup())
    # MPICH runs out before that. Open MPI does not, but it gives out its lowest free handles.
    used = -len(probes) if len(probes) < most else probes[-1].py2f()
    for probe in probes:
        probe.Free()
    return int(Path("/proc/self/statm").read_text().split()[1]) / 256, used


def test_a_leak_of_communicators_would_be_seen():
    before, leaked = resources()[1], [WORLD.Dup() for _ in range(7)]
    assert resources()[1] - before == len(leaked)
    for comm in leaked:
        comm.Free()


@pytest.mark.long
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux")
@pytest.mark.parametrize("rebuild", [False, True])
def test_two_hundred_rounds_leak_nothing(rebuild):
    def problem():
        msh = unit_mesh(2, 20)
        return poisson(msh, wave(msh), alpha=1e-6, upper=1e9).problem()

    kept = problem()
    for i in range(220):
        if i == 20:
            before = resources()
        (problem() if rebuild else kept).solve(tol=1e-2)
        if rebuild and i % 10 == 0:
            gc.collect()
    grown = np.subtract(resources(), before)
    assert grown[0] < 8
    assert grown[1] < 50


def test_kept_solutions_hold_no_communicators():
    problem = poisson(unit_mesh(2, 3), 1.0, alpha=1.0).problem()
    kept, before = [problem.solve()], resources()[1]
    kept += [problem.solve() for _ in range(60)]
    assert resources()[1] - before < 20


def test_a_state_constraint_frees_the_factors_of_earlier_solves():
    limit = vd.Lavrentiev(epsilon=1e-3, upper=0.1)
    problem = poisson(unit_mesh(2, 4), 1.0, alpha=1e-2).problem(state_constraint=limit)
    problem.solve()
    before = resources()[1]
    for _ in range(6):
        problem.solve()
        gc.collect()
    assert resources()[1] - before < 20


def test_what_a_study_keeps_holds_no_communicators(shared_path):
    msh = unit_mesh(2, 3)
    problem, q = poisson(msh, 1.0, alpha=1.0).problem(), function(msh, lambda x: x[0], ("P", 2))
    solution = vd.adapt(lambda _: problem, msh, tol=1e3)
    solution.save(shared_path / "kept.h5")

    def results():
        clipped = vd.clip(function(msh, lambda x: x[0], ("P", 3)), 0.2, None, measure=ufl.ds)
        estimates = problem.estimate(solution), problem.load(shared_path / "kept.h5").estimate
        return problem.evaluate(q).gradient, clipped.function, vd.clip(q, 0, 1).expr, estimates

    kept, before = [results()], resources()[1]
    kept += [results() for _ in range(20)]
    assert resources()[1] - before < 15
