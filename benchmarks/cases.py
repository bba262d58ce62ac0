"""What is timed. Each case prepares its data, and returns the work as a function."""

import cProfile
import pstats
from collections.abc import Callable
from typing import Any

from dolfinx import fem
from example import LOWER, UPPER, Example
from petsc4py import PETSc

import vardisc_dolfinx as vd

# The work returns a control or `None`, and further figures.
Work = Callable[[], tuple[Any, dict[str, Any]]]


def counts(solution: vd.Solution | vd.ParabolicSolution) -> dict[str, Any]:
    """The effort of a solve."""
    solves = sum(step.pde_solves for step in solution.history)
    iterations = sum(step.cg_iterations for step in solution.history)
    return {
        "steps": solution.iterations,
        "solves": solves,
        "cg": iterations,
        "bound": solution.error_bound,
    }


def ours(example: Example) -> Work:
    """From constructing the problem to the solution, with default options."""
    y, u = (
        fem.Function(example.V),
        vd.Control(example.msh, alpha=example.alpha, lower=LOWER, upper=UPPER),
    )
    F = example.operator(y, example.v) - u * example.v * example.measure
    J = 0.5 * (y - example.target()) ** 2 * example.dx

    def work() -> tuple[Any, dict[str, Any]]:
        solution = vd.ControlProblem(J, F, y, u, bcs=example.bcs).solve()
        return solution.control, counts(solution)

    return work


def traffic(example: Example) -> Work:
    """Our solve, with the messages and reductions of rank 0 counted."""
    solve = ours(example)
    PETSc.Log.begin()

    def work() -> tuple[None, dict[str, Any]]:
        with PETSc.Log.Event(f"solve {id(example)}") as event, cProfile.Profile() as profile:
            _, figures = solve()
        calls = {key[2]: entry[0] for key, entry in pstats.Stats(profile).stats.items()}
        inside = event.getPerfInfo()
        return None, figures | {
            "our reductions": calls["total"],
            "ghost updates": calls["to_local"] + calls["to_owned"],
            "PETSc messages": inside["numMessages"],
            "PETSc reductions": inside["numReductions"],
        }

    return work
