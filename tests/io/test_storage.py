"""Solutions in files, and checkpoints."""

import os
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from helpers import WORLD, reaction
from kept import KINDS, problem, values

import vardisc_dolfinx as vd
from vardisc_dolfinx.io import container

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.short] * (k == "plain")) for k in KINDS]
)
def test_a_file_goes_from_all_ranks_to_one_and_back(kind, shared_path):
    solution, own = problem(kind).solve(), shared_path / f"{WORLD.rank}.h5"
    solution.save(shared_path / "all.h5")
    alone = problem(kind, MPI.COMM_SELF).load(shared_path / "all.h5")
    alone.save(own)
    WORLD.Barrier()
    back = problem(kind).load(shared_path / "0.h5")
    for loaded in (alone, back):
        np.testing.assert_allclose(values(loaded), values(solution), rtol=1e-10, atol=1e-13)
        assert loaded.history == solution.history
        assert repr(loaded) == repr(solution)


def test_the_file_of_version_1_opens():
    stated = problem("constraints", n=2)
    loaded = stated.load(HERE / "version1.h5")
    np.testing.assert_allclose(values(loaded), values(stated.solve()), rtol=1e-4, atol=1e-7)


def test_an_estimate_is_kept(shared_path):
    stated, rounds = problem("plain"), []
    msh = stated.solve().state.function_space.mesh
    solution = vd.adapt(lambda _: stated, msh, tol=1e3, callback=rounds.append)
    solution.save(shared_path / "a.h5")
    estimate = stated.load(shared_path / "a.h5").estimate
    assert estimate.error == rounds[0].error
    np.testing.assert_array_equal(estimate.cells.x.array, solution.estimate.cells.x.array)


def test_another_problem_is_told_why_it_cannot_load(shared_path):
    problem("plain").solve().save(path := shared_path / "a.h5")
    for other, message in [
        (problem("plain", n=3), "another mesh"),
        (problem("plain", degree=2), "another element"),
        (problem("plain", alpha=1.0), "another control"),
        (problem("amplitudes"), "other controls"),
        (problem("constraints"), "other constraints"),
        (problem("time"), "other times"),
    ]:
        with pytest.raises(vd.InputError, match=message):
            other.load(path)
    with pytest.warns(UserWarning, match="not this problem's optimum"):
        problem("plain", height=2.0).load(path)


def test_bad_files_are_named_and_foreign_ones_stay(shared_path, monkeypatch):
    stated, path = problem("plain"), shared_path / "a.h5"
    solution = stated.solve()
    solution.save(path)
    if WORLD.rank == 0:
        data, entry = path.read_bytes(), solution.adjoint.x.array[:1].tobytes()
        (shared_path / "short").write_bytes(data[: len(data) // 2])
        (shared_path / "changed").write_bytes(data.replace(entry, bytes(8)))
        (shared_path / "notes").write_text("mine")
    with monkeypatch.context() as patch:
        patch.setattr(container, "VERSION", container.VERSION + 1)
        solution.save(shared_path / "new")
    causes = {"short": "cut short", "changed": "damaged", "notes": "no saved", "new": "upgrade"}
    for name, message in (causes | {"missing": "Cannot read"}).items():
        with pytest.raises(vd.InputError, match=message):
            stated.load(shared_path / name)
    for target in (shared_path / "notes", shared_path):
        with pytest.raises(vd.InputError, match="stays as it is"):
            solution.save(target)
        with pytest.raises(vd.InputError, match="stays as it is"):
            stated.solve(checkpoint=target)
    assert (shared_path / "notes").read_text() == "mine"


def test_a_full_disk_leaves_the_earlier_file(shared_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    problem("plain").solve().save(path := shared_path / "a.h5")
    before = path.read_bytes()
    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    with pytest.raises(vd.InputError, match="No space"):
        problem("plain", height=2.0).solve().save(path)
    WORLD.Barrier()
    assert [p.read_bytes() for p in shared_path.iterdir()] == [before]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("height", [1.0, 1.1])
def test_a_checkpoint_leads_to_the_optimum_of_the_present_data(kind, height, shared_path):
    def stop(step):
        if step.iteration == 1:
            raise KeyError

    with pytest.raises(KeyError):
        problem(kind).solve(checkpoint=(path := shared_path / "a.h5"), callback=stop)
    assert "NOT CONVERGED" in repr(problem(kind).load(path))
    stated = problem(kind, height=height)
    found, expected = stated.solve(checkpoint=path), problem(kind, height=height).solve()
    np.testing.assert_allclose(values(found), values(expected), rtol=1e-4, atol=1e-6)
    assert stated.load(path).converged


@pytest.mark.serial
@pytest.mark.long
def test_a_killed_run_loses_at_most_one_step(tmp_path):
    stated, random = problem("plain", n=24, alpha=1e-7), np.random.default_rng(0)
    expected = stated.solve()
    for last in random.integers(1, expected.iterations - 2, 4):
        command = [
            sys.executable,
            HERE.parent / "kept.py",
            path := tmp_path / f"{random.random()}.h5",
        ]
        clean = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI", "PMI"))}
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=clean) as child:
            assert any(int(line) == last for line in child.stdout)
            time.sleep(random.uniform(0, 0.03))
            child.kill()
        resumed = stated.solve(checkpoint=path)
        assert resumed.iterations <= expected.iterations - last + 1
        assert resumed.control.l2_error(expected.control) < 1e-6


@pytest.mark.short
@pytest.mark.parametrize("kind", ["plain", "amplitudes", "time"])
def test_a_file_knows_the_alpha_that_was_chosen_for_it(kind, shared_path):
    stated = problem(kind)
    middle = stated.path([1e-1, 1e-2 / 3])[-1]
    for solution in (middle, stated.solve(misfit=middle.state_cost)):
        solution.save(shared_path / "chosen.h5")
        for _ in range(2):
            loaded = problem(kind).load(shared_path / "chosen.h5")
            assert loaded.certified and loaded.alpha == solution.alpha
            assert values(loaded) == pytest.approx(values(solution), rel=1e-10)
            loaded.save(shared_path / "chosen.h5")


@pytest.mark.short
@pytest.mark.parametrize("in_time", [False, True])
def test_a_checkpoint_serves_when_an_alpha_becomes_zero_or_ceases_to_be(in_time, shared_path):
    p = reaction()
    x, v = ufl.SpatialCoordinate(p.u.msh), p.F.arguments()[0]
    first, second = (vd.Amplitudes(p.u.msh, 1, alpha=1e-2) for _ in range(2))
    p.F, p.u = ufl.replace(p.F, {p.u: first[0]}) - second[0] * x[0] * v * ufl.dx, [first, second]
    stated = p.in_time() if in_time else p.problem()
    for first.alpha, second.alpha in ((1e-2, 1e-2), (1e-2, 0.0), (0.0, 0.0), (1e-3, 1e-2)):
        resumed = stated.solve(checkpoint=shared_path / "run.h5")
        assert resumed.objective == pytest.approx(stated.solve().objective, rel=1e-9)


@pytest.mark.short
def test_names_that_a_library_reads_in_its_own_way(shared_path):
    stated = problem("plain")
    solution = stated.solve()
    for name in ("12:30 %d $HOME.h5", "nfs:ü/a.b.h5"):
        solution.save(shared_path / name)
        assert stated.load(shared_path / name).objective == solution.objective
    with pytest.raises(vd.InputError, match="expandvars"):
        solution.save(shared_path / "${USERNAME}" / "run.h5")
    assert len(list(shared_path.iterdir())) == 2
