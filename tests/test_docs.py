"""The tutorial, its notebook, the figure of the method, and every Python block of the manual."""

import os
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import integrate, orders
from manual import DOCS, blocks, run

import vardisc_dolfinx as vd

# These pages have tests of their own, which check their results.
TESTED_APART = {"tutorial", "recipes"}


@pytest.mark.long
@pytest.mark.parametrize(
    "page", sorted(p.name for p in DOCS.glob("*.md") if blocks(p) and p.stem not in TESTED_APART)
)
def test_the_examples_of_a_page_run(page, monkeypatch, shared_path):
    monkeypatch.chdir(shared_path)
    assert run(blocks("problems.md")[:1] + blocks(page))["solution"].converged


@pytest.mark.long
def test_the_inverse_problem_finds_its_coefficient():
    names = run(blocks("problems.md")[:1] + blocks("nonlinear.md", "Inverse problems"))
    fit, truth = names["fit"], names["truth"]
    assert fit.state_cost == pytest.approx(49 / 2, rel=0.01)
    error_of_the_guess = np.sqrt(integrate((truth - 2) ** 2 * names["dx"]))
    assert fit.control.l2_error(truth) < 0.4 * error_of_the_guess


@pytest.mark.long
@pytest.mark.serial
def test_the_figure_of_the_method_shows_the_orders_that_the_text_gives(tmp_path):
    script = runpy.run_path(str(DOCS / "make_kink.py"))
    errors = np.array(list(script["draw"](tmp_path / "kink.png").values()))
    mean_orders = [np.mean(orders(kind[1:])) for kind in errors]
    assert mean_orders == pytest.approx([1, 1.5, 2], abs=0.05)
    assert (np.diff(errors, axis=0) < 0).all()


def test_the_readme_example(monkeypatch, shared_path):
    monkeypatch.chdir(shared_path)
    solution = run(blocks("../README.md"))["solution"]
    assert solution.error_bound < 1e-9
    assert solution.control.min() == -10.0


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
    import nbformat

    notebook, text = (jupytext.read(DOCS / f"tutorial.{suffix}") for suffix in ("ipynb", "md"))
    assert [c.source for c in notebook.cells] == [c.source for c in text.cells], "make notebook"
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook.cells.append(nbformat.v4.new_code_cell("solution"))  # It shows as a table.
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


@pytest.mark.serial
@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md", "CHANGELOG.md"])
def test_the_pages_outside_the_site_link_to_what_exists(page):
    """Sphinx checks the links of the others."""
    text = (DOCS.parent / page).read_text()
    links = re.findall(r'(?:\]\(|src=")([^)"#]+)#?([^)"]*)', text)
    assert links
    for path, anchor in links:
        target = DOCS.parent / path
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.serial
def test_the_citation_has_the_version():
    assert f"\nversion: {vd.__version__}\n" in (DOCS.parent / "CITATION.cff").read_text()
