"""What is timed. Each case prepares its data, and returns the work as a function."""

import cProfile
import pstats
import resource
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from example import CHOLESKY, LOWER, UPPER, Example, laplace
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


def forward(example: Example) -> Work:
    """The yardstick, with the cheapest load there is."""

    def work() -> tuple[None, dict[str, Any]]:
        example.forward(example.v * ufl.dx)
        return None, {}

    return work


def ours(example: Example) -> Work:
    """From constructing the problem to the solution, with default options."""
    y, u = (
        fem.Function(example.V),
        vd.Control(example.msh, alpha=example.alpha, lower=LOWER, upper=UPPER),
    )
    F = laplace(y, example.v) - u * example.v * ufl.dx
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


STEPS, SWEEPS = 100, 10


def sweep(example: Example) -> Work:
    """Implicit Euler through all steps with a factor that is there already; `SWEEPS` times."""
    V, v, bcs = example.V, example.v, example.bcs
    y, w = fem.Function(V), ufl.TrialFunction(V)
    problem = petsc.LinearProblem(
        STEPS * w * v * ufl.dx + laplace(w, v),
        (STEPS * y + 1) * v * ufl.dx,
        u=y,
        bcs=bcs,
        petsc_options_prefix="sweep_",
        petsc_options=CHOLESKY,
    )
    problem.solve()

    def work() -> tuple[None, dict[str, Any]]:
        for _ in range(STEPS * SWEEPS):
            problem.b.zeroEntries()
            petsc.assemble_vector(problem.b, problem.L)
            petsc.set_bc(problem.b, bcs)
            problem.solver.solve(problem.b, y.x.petsc_vec)
        return None, {"sweeps": SWEEPS}

    return work


def heat(example: Example) -> Work:
    """The heat equation on (0, 1), with the Dirichlet example's target swinging in time."""
    y, t = fem.Function(example.V), fem.Constant(example.msh, 0.0)
    u = vd.Control(example.msh, alpha=example.alpha, lower=LOWER, upper=UPPER)
    F = laplace(y, example.v) - u * example.v * ufl.dx
    J = 0.5 * (y - (1 + ufl.sin(2 * ufl.pi * t) / 4) * example.target()) ** 2 * example.dx

    def work() -> tuple[None, dict[str, Any]]:
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        solution = vd.ParabolicControlProblem(
            J,
            F,
            y,
            u,
            bcs=example.bcs,
            times=np.linspace(0, 1, STEPS + 1),
            initial_state=0.0,
            time=t,
        ).solve()
        grown = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
        return None, counts(solution) | {"trajectories": grown / (STEPS * y.x.array.nbytes)}

    return work


def _cubic_equation(example: Example, y: fem.Function, u: Any) -> ufl.Form:
    """-Δy + y³ = u + f, where f makes y = 3 s for the exact control."""
    s, v = example.sine, example.v
    source = fem.Function(example.V)
    f = 6 * ufl.pi**2 * s + 27 * s**3 - example.exact
    source.interpolate(fem.Expression(f, example.V.element.interpolation_points))
    return laplace(y, v) + (y**3 - u - source) * v * ufl.dx


def cubic_forward(example: Example) -> Work:
    """One solve of the nonlinear state equation with DOLFINx's NonlinearProblem."""
    y = fem.Function(example.V)
    F, options = _cubic_equation(example, y, 0.5), CHOLESKY | {"snes_rtol": 1e-8}

    def work() -> tuple[None, dict[str, Any]]:
        problem = petsc.NonlinearProblem(
            F, y, bcs=example.bcs, petsc_options_prefix="cubic_", petsc_options=options
        )
        problem.solve()
        return None, {"steps": problem.solver.getIterationNumber()}

    return work


def cubic(example: Example) -> Work:
    """The control of that equation."""
    y, s = fem.Function(example.V), example.sine
    u = vd.Control(example.msh, alpha=example.alpha, lower=LOWER, upper=UPPER)
    F = _cubic_equation(example, y, u)
    J = 0.5 * (y - 3 * s - 2 * example.alpha * (2 * ufl.pi**2 + 27 * s**2) * s) ** 2 * example.dx

    def work() -> tuple[Any, dict[str, Any]]:
        solution = vd.ControlProblem(J, F, y, u, bcs=example.bcs).solve()
        return solution.control, counts(solution)

    return work
