"""Solve, estimate and refine, until the control is accurate enough."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np
from dolfinx import mesh

from .adaptivity.refinement import check_refinable, marked_cells, refined
from .errors import ConvergenceError, InputError
from .modeling.arguments import synchronize
from .modeling.data import is_count, positive
from .optimize.settings import INNER_STEPS, Settings
from .parallel import collectively
from .problem import ControlProblem
from .results.solution import Solution
from .solving.request import Request

# A round is solved to this share of the last round's error, and of the control's norm.
_OF_ERROR, _OF_NORM = 1e-2, 1e-3


@dataclass(frozen=True, eq=False)
class Round:
    """One mesh of `adapt`.

    Attributes:
        number: How many rounds came before it.
        cells: The number of cells on all ranks.
        error: The estimate of ‖u - ū‖.
        steps: The number of Newton steps.
        solution: The solution on this mesh, with its `estimate`.
    """

    number: int
    cells: int
    error: float
    steps: int
    solution: Solution = field(repr=False)

    def __str__(self) -> str:
        return (
            f"round {self.number:3d}  cells {self.cells:8d}  estimate {self.error:8.2e}  "
            f"steps {self.steps:3d}"
        )


def adapt(
    build: Callable[..., ControlProblem],
    msh: mesh.Mesh,
    *,
    tol: float,
    tags: Sequence[mesh.MeshTags] = (),
    max_cells: int = 1_000_000,
    callback: Callable[[Round], object] | None = None,
) -> Solution:
    """Refine the mesh until the estimate of ‖u - ū‖ is at most `tol`.

    Args:
        build: `build(msh, *tags)` returns the `ControlProblem` on a mesh.
        msh: The first mesh, of straight intervals, triangles or tetrahedra. It stays as it is.
        tol: The error to reach, in the L² norm and the units of the controls.
        tags: Tags of cells and facets, which are carried over to each new mesh.
        max_cells: No mesh with more cells is solved on.
        callback: Called on all ranks with each `Round`, such as `monitor`.

    Returns:
        The last solution, with its `estimate`. Its mesh is that of `solution.state`.

    Raises:
        InputError: An argument is invalid, or the problem has no estimate.
        ConvergenceError: The next mesh would pass `max_cells`. It holds the last solution.
    """
    tol = positive(tol, "tol")
    tags = list(tags) if isinstance(tags, list | tuple) else [tags]
    if not is_count(max_cells):
        raise InputError(f"`max_cells` must be a positive integer, not {max_cells!r}.")
    if not callable(build) or not (callback is None or callable(callback)):
        raise InputError("`build` and `callback` must be functions, as in help(vd.adapt).")
    check_refinable(msh, tags)
    synchronize(msh.comm, tol=tol, max_cells=max_cells, callback=callback)
    solution: Solution | None = None
    solver_tol = 0.0
    for number in count():
        cells = msh.topology.index_map(msh.topology.dim).size_global
        if cells > max_cells:
            if solution is None or solution.estimate is None:
                raise InputError(f"`msh` has {cells} cells, more than `max_cells`: raise that.")
            raise ConvergenceError(
                f"The estimate is still {solution.estimate.error:.3g}, and the next mesh has "
                f"{cells} cells: raise `max_cells` or `tol`, or use elements of a higher degree.",
                solution,
            )
        problem = _built(build, msh, tags)
        settings = Settings(None, INNER_STEPS, problem._options, absolute_tol=solver_tol)
        out_of_steps = (
            f"Round {number} did not converge in {INNER_STEPS} steps: raise `alpha`, or solve the "
            "problem on that round's mesh yourself."
        )
        solution = problem._solve(Request("newton", solution, settings, out_of_steps=out_of_steps))
        estimate = problem.estimate(solution)
        solution = replace(solution, estimate=estimate)
        if callback is not None:
            with collectively(msh.comm):
                callback(Round(number, cells, estimate.error, solution.iterations, solution))
        if estimate.error <= tol:
            break
        solver_tol = min(_OF_ERROR * estimate.error, _OF_NORM * _norm_of_controls(solution))
        msh, tags = refined(msh, tags, marked_cells(estimate.cells))
    assert solution is not None
    return solution


def _norm_of_controls(solution: Solution) -> float:
    norms = [
        np.linalg.norm(u) if isinstance(u, np.ndarray) else u.norm() for u in solution.controls
    ]
    return float(np.linalg.norm(norms))


def _built(
    build: Callable[..., ControlProblem], msh: mesh.Mesh, tags: Sequence[mesh.MeshTags]
) -> ControlProblem:
    """Return the user's problem on a mesh. Raise unless it is one that has an estimate."""
    problem = build(msh, *tags)
    if not isinstance(problem, ControlProblem):
        raise InputError(
            f"`build` must return a vd.ControlProblem, not {type(problem).__name__}. There is no "
            "estimate in time."
        )
    if problem._statement.layout.spaces[0].mesh is not msh:
        raise InputError("`build` must put `y`, or its first block, on the mesh that it is given.")
    problem._check_estimable()
    return problem
