"""The tutorial, its notebook, and every Python block of the manual."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import vardisc_dolfinx as vd

DOCS = Path(__file__).parents[1] / "docs"


def blocks(page):
    return re.findall(r"^```python\n(.*?)\n```", (DOCS / page).read_text(), re.S | re.M)


def run(code):
    names = {}
    for block in code:
        exec(block, names)
    return names


@pytest.mark.long
@pytest.mark.parametrize(
    "page", sorted(p.name for p in DOCS.glob("*.md") if blocks(p) and p.stem != "tutorial")
)
def test_the_examples_of_a_page_run(page, monkeypatch, shared_path):
    monkeypatch.chdir(shared_path)
    assert run(blocks("problems.md")[:1] + blocks(page))["solution"].converged


def test_the_tutorial_says_what_its_code_gives(monkeypatch, shared_path):
    monkeypatch.chdir(shared_path)
    names = run(blocks("tutorial.md"))
    miss, solution, problem, path = (names[k] for k in ("miss", "solution", "problem", "path"))
    assert np.allclose(names["mine"].x.array, solution.state.x.array, rtol=0, atol=1e-7)
    assert names["error"] > 1e3 * solution.error_bound / solution.control.norm()
    assert miss(solution) < miss(names["even"]) / 2
    assert len(path) == 8 and miss(path[5]) == pytest.approx(miss(path[-1]), rel=0.03)
    assert solution.control.max() == 2e6
    names["u"].alpha = 1e-3
    assert miss(problem.solve()) == pytest.approx(50, rel=0.01)


@pytest.mark.long
@pytest.mark.serial
def test_the_notebook_is_the_tutorial_and_shows_its_pictures(monkeypatch, tmp_path):
    import jupytext
    import nbclient

    notebook, text = (jupytext.read(DOCS / f"tutorial.{suffix}") for suffix in ("ipynb", "md"))
    assert [c.source for c in notebook.cells] == [c.source for c in text.cells], "make notebook"
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    nbclient.execute(notebook, cwd=tmp_path, kernel_name="python3")
    shown = [
        kind for c in notebook.cells for o in c.get("outputs", ()) for kind in o.get("data", ())
    ]
    assert (shown.count("image/png"), shown.count("text/html")) == (3, 1)


@pytest.mark.serial
@pytest.mark.parametrize(
    "kind", [vd.Solution, vd.ParabolicSolution, vd.Step, vd.Round, vd.Estimate, vd.Evaluation]
)
def test_help_explains_every_attribute(kind):
    for name in getattr(kind, "__dataclass_fields__", kind.__annotations__):
        assert name.startswith("_") or f"{name}: " in kind.__doc__, name
