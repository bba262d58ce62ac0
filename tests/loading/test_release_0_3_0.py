"""Solutions and checkpoints that commit 9450d7d wrote on one rank open whole, and go on."""

import json
import shutil
import warnings
from pathlib import Path

import pytest
from helpers import WORLD
from released import STEPS, numbers, problem

import vardisc_dolfinx as vd

FILES = Path(__file__).parent / "release_0_3_0"
# What `numbers` gave for each file's solution when it was written.
NUMBERS = json.loads((FILES / "numbers.json").read_text())


@pytest.mark.parametrize("kind", [kind for kind in STEPS if kind != "quadratic_at_bounds"])
def test_a_solution_and_its_checkpoint(kind, shared_path):
    stated = problem(kind)
    with warnings.catch_warnings(action="error", category=UserWarning):
        finished = stated.load(FILES / f"{kind}.h5")
        unfinished = stated.load(FILES / f"{kind}_checkpoint.h5")
    assert finished.converged and not unfinished.converged
    assert numbers(finished) == pytest.approx(NUMBERS[kind], rel=1e-9, abs=1e-13)
    assert numbers(unfinished) == pytest.approx(NUMBERS[f"{kind}_checkpoint"], rel=1e-9, abs=1e-13)

    if WORLD.rank == 0:
        shutil.copy(FILES / f"{kind}_checkpoint.h5", shared_path / "run.h5")
    WORLD.Barrier()
    resumed = stated.solve(checkpoint=shared_path / "run.h5")
    assert resumed.objective == pytest.approx(finished.objective, rel=1e-8)


def test_a_quadratic_control_that_obeyed_its_bounds_at_the_nodes_alone():
    """It comes back as it was. It is no longer admissible, so the run goes on from it."""
    stated, name = problem("quadratic_at_bounds"), "quadratic_at_bounds"
    with pytest.warns(UserWarning, match="does not obey `lower` and `upper`"):
        finished = stated.load(FILES / f"{name}.h5")
    unfinished = stated.load(FILES / f"{name}_checkpoint.h5")
    assert numbers(finished) == pytest.approx(NUMBERS[name], rel=1e-9, abs=1e-13)
    assert numbers(unfinished) == pytest.approx(NUMBERS[f"{name}_checkpoint"], rel=1e-9, abs=1e-13)
    assert not finished.converged and finished.control.min() < -0.4

    expected = stated.solve()
    assert expected.control.min() >= -1e-15
    for start in (finished, unfinished):
        assert stated.solve(initial=start).objective == pytest.approx(expected.objective, rel=1e-9)


def test_the_solution_of_a_misfit_opens_with_the_alpha_that_the_refusal_names():
    stated = problem("sparse")
    with pytest.raises(vd.InputError, match="another control") as refusal:
        stated.load(FILES / "sparse_misfit.h5")
    stated._statement.controls[0].alpha = float(str(refusal.value).split()[-1].rstrip("."))
    loaded = stated.load(FILES / "sparse_misfit.h5")
    assert loaded.certified
    assert numbers(loaded) == pytest.approx(NUMBERS["sparse_misfit"], rel=1e-9, abs=1e-13)
