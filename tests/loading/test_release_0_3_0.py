"""Solutions and checkpoints that commit 9450d7d wrote on one rank open whole, and go on."""

import json
import shutil
import warnings
from pathlib import Path

import pytest
from helpers import WORLD
from released import STEPS, numbers, problem

FILES = Path(__file__).parent / "release_0_3_0"
# What `numbers` gave for each file's solution when it was written.
NUMBERS = json.loads((FILES / "numbers.json").read_text())


@pytest.mark.parametrize("kind", STEPS)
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
