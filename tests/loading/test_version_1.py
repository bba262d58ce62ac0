"""Checkpoints that commit f65685f wrote, one for each algorithm, still resume."""

import shutil
from pathlib import Path

import pytest
from helpers import WORLD
from kept import problem

import vardisc_dolfinx as vd
from vardisc_dolfinx.io import container
from vardisc_dolfinx.solving import run

FILES = Path(__file__).parent / "version1"
# By file: its problem, the algorithms that were running, and the optimum that f65685f found.
CHECKPOINTS = {
    "newton": ("plain", 1e-5, {"newton", "line_search"}, 0.15845935926383972),
    "continuation": ("plain", 1e-7, {"newton", "continuation"}, 0.15843699330591685),
    "time": ("time", 1e-5, {"newton", "line_search"}, 0.19785387740388052),
    "sqp": ("coefficient", 1e-3, {"sqp"}, 0.21930979926144534),
    "augmented_lagrangian": (
        "constraints",
        1e-3,
        {"sqp", "augmented_lagrangian"},
        0.1964651034095585,
    ),
    "lavrentiev": ("lavrentiev", 1e-3, {"newton", "continuation"}, 0.11763760500990622),
}


def restart_keys(path):
    """The names of the numbers and of the vectors of a file's restart state."""
    with container.read(WORLD, path) as file:
        vectors = [name for name in file.header["groups"]["state"]["rows"] if "notes" in name]
        return {*file.header["numbers"]["notes"], *vectors}


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes_with_the_state_of_its_algorithms(name, shared_path, monkeypatch):
    kind, alpha, algorithms, objective = CHECKPOINTS[name]
    stored, path = FILES / f"{name}.h5", shared_path / "run.h5"
    if WORLD.rank == 0:
        shutil.copy(stored, path)
    WORLD.Barrier()
    used, restart_state = [], run.restart_state
    monkeypatch.setattr(run, "restart_state", lambda *a: used.append(restart_state(*a)) or used[-1])
    stated = problem(kind, alpha=alpha)

    # The next checkpoint has the same keys. The gaps and the damping came later, the shift went.
    with pytest.raises(vd.ConvergenceError):
        stated.solve(checkpoint=path, max_iterations=1)
    assert {name for name, state in vars(used[0]).items() if state is not None} == algorithms
    assert restart_keys(path) - {"gaps", "damping"} == restart_keys(stored) - {"shift"}
    assert stated.solve(checkpoint=path).objective == pytest.approx(objective, rel=1e-8)
