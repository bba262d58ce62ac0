"""The messages and reductions of a rank grow neither with the ranks nor with the time steps."""

import cProfile
import pstats
from collections import Counter
from itertools import count

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import WORLD, poisson, unit_mesh
from petsc4py import PETSc

from vardisc_dolfinx.optimize.precondition import coarse

EVENTS = count()
GAMG = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}


def new_event():
    """All ranks must call this, also those that will not use it."""
    PETSc.Log.begin()
    return PETSc.Log.Event(f"traffic {next(EVENTS)}")


def traffic(comm, work, event):
    """The most that a rank communicates for some work."""
    with event, cProfile.Profile() as profile:
        work()
    calls = Counter()
    for (_, _, name), (number, *_) in pstats.Stats(profile).stats.items():
        calls[name] += number
    own = {
        "our reductions": calls["total"] + calls["common_digest"],
        "ghost updates": calls["to_local"] + calls["to_owned"],
        "PETSc's reductions": event.getPerfInfo()["numReductions"],
        "PETSc's messages": event.getPerfInfo()["numMessages"],
    }
    return {name: comm.allreduce(number, MPI.MAX) for name, number in own.items()}


def in_strips(comm, n=32):
    """The unit square, with a strip for each rank: none has more than two neighbours."""

    def by_column(_comm, ranks, _types, cells):
        columns = np.asarray(cells[0]).reshape(-1, 3).min(axis=1) % (n + 1)
        owners = (columns * ranks // n).astype(np.int32)
        return dolfinx.cpp.graph.AdjacencyList_int32(owners[:, None])

    return unit_mesh(2, n, comm, ghost_mode=mesh.GhostMode.none, partitioner=by_column)


def tracking(msh, alpha):
    x = ufl.SpatialCoordinate(msh)
    target = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]) / 6
    return poisson(msh, target, alpha=alpha, lower=-10, upper=5)


PROBLEMS = {
    "factored": lambda msh: tracking(msh, 1e-4).problem(),
    "multigrid": lambda msh: tracking(msh, 1e-4).problem(petsc_options=GAMG),
    "in time": lambda msh: tracking(msh, 1e-3).in_time(times=np.linspace(0, 1, 21)),
}


@pytest.mark.skipif(WORLD.size < 8, reason="needs 8 ranks")
@pytest.mark.parametrize("kind", PROBLEMS)
def test_the_traffic_of_a_rank_is_level_from_2_to_8_ranks(kind):
    """PETSc logs its own messages, but not those inside MUMPS."""
    counts = {}
    for ranks in (2, 4, 8):
        comm, event = WORLD.Split(0 if WORLD.rank < ranks else MPI.UNDEFINED), new_event()
        if comm != MPI.COMM_NULL:
            counts[ranks] = traffic(comm, PROBLEMS[kind](in_strips(comm)).solve, event)
        WORLD.Barrier()
    counts = WORLD.bcast(counts)
    if WORLD.rank == 0:
        print(f"\n{kind}:", *(f"{ranks} ranks: {each}" for ranks, each in counts.items()), sep="\n")
    if kind == "factored":  # MUMPS spreads a solution in its own way, so all ranks send to all.
        del counts[2]["PETSc's messages"]
    for name, on_2 in counts[2].items():
        neighbours = 2 if name == "PETSc's messages" else 1
        assert on_2 > 0
        assert max(counts[4][name], counts[8][name]) <= 1.3 * neighbours * on_2, name


@pytest.mark.short
@pytest.mark.skipif(WORLD.size < 2, reason="needs several ranks")
def test_a_sweep_has_as_many_checks_for_ten_times_the_steps():
    """Substructuring has one sum in each solve, so the options here ask for MUMPS."""
    case, counts = tracking(unit_mesh(2, 6), 1e-3), []
    for steps in (4, 40):
        times = np.linspace(0, 1, steps + 1)
        problem = case.in_time(times=times, petsc_options={"pc_type": "cholesky"})
        with problem._running() as formulation:
            model = formulation.model
            model.update()

            def sweeps(model=model):
                model.solve_adjoint(model.hessian(model.solve(np.ones(model.system.size))))

            counts.append(traffic(WORLD, sweeps, new_event())["our reductions"])
    assert counts == [2, 2]


@pytest.mark.short
@pytest.mark.skipif(WORLD.size < 2, reason="needs several ranks")
def test_a_small_coarse_problem_is_factored_on_one_rank(monkeypatch, caplog):
    factors, choose = [], coarse._on_fewer_ranks

    def recorded(*arguments):
        chosen = choose(*arguments)
        factors.append(chosen.get("pc_telescope_reduction_factor", 1))
        return chosen

    monkeypatch.setattr(coarse, "_on_fewer_ranks", recorded)
    case = tracking(unit_mesh(2, 16), 1e-8)
    on_one = case.solve(subspace_megabytes=0)
    assert set(factors) == {WORLD.size}
    factors.clear()
    monkeypatch.setattr(coarse, "_ENTRIES_PER_RANK", 1)
    on_all = case.solve(subspace_megabytes=0)
    assert set(factors) == {1}
    assert "coupled solver failed" not in caplog.text
    assert on_one.objective == pytest.approx(on_all.objective, rel=1e-12)
    assert abs(on_one.iterations - on_all.iterations) <= 2
