"""The paper's mesh, its first example and its error table, for the demos of its tables.

The paper is Hinze and Vierling, arXiv:0912.0488.
"""

import argparse
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from ..aliases import Expr
from ..modeling.controls import Control
from ..plotting.figures import plot_convergence
from ..problem import ControlProblem
from ..results.history import Step
from ..results.iterates import plot_iterates
from . import cli

#: A function that states a problem on a mesh, and returns it with its exact control.
Example: TypeAlias = Callable[[mesh.Mesh], tuple[ControlProblem, Expr]]
#: The value of a keyword argument of `ControlProblem.solve`.
SolveOption: TypeAlias = Any


def unit_square(n: int, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """Return a mesh of n x n squares, each cut by the diagonal that points to the centre.

    All squares of a quadrant have the same diagonal.
    """
    squares = n if comm.rank == 0 else 0  # Rank 0 makes all cells, and DOLFINx distributes them.
    i, j = (k.ravel() for k in np.mgrid[:squares, :squares])
    # The vertices of square (i, j): a and b are at its bottom, and c and d are above them.
    a = i * (n + 1) + j
    b = (i + 1) * (n + 1) + j
    c = a + 1
    d = b + 1
    rising = (2 * i < n) == (2 * j < n)
    cells = np.where(rising, [a, b, d, a, c, d], [a, b, c, b, c, d]).T.reshape(-1, 3)
    points = np.mgrid[: squares + 1, : squares + 1].reshape(2, -1).T / n
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(comm, cells, domain, points if squares else np.zeros((0, 2)))


def state_of(r: Expr, a: ufl.Form, bcs: Sequence[fem.DirichletBC] = ()) -> fem.Function:
    """Return S r: the finite element function y with a(y, v) = ∫ r v for all v."""
    load = r * a.arguments()[0] * ufl.dx(degree=15)  # The kinks of r need a fine rule.
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    problem = LinearProblem(
        a, load, bcs=list(bcs), petsc_options_prefix="S_", petsc_options=options
    )
    return problem.solve()


def dirichlet_example(msh: mesh.Mesh, alpha: float) -> tuple[ControlProblem, Expr]:
    """Return the problem that demos/dirichlet.py explains, and its exact control."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    x = ufl.SpatialCoordinate(msh)
    msh.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    bcs = [fem.dirichletbc(0.0, boundary, V)]
    y = fem.Function(V)
    v = ufl.TestFunction(V)
    u = Control(msh, alpha=alpha, lower=0.3, upper=1.0)
    F = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx - u * v * ufl.dx
    s = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    r = ufl.min_value(1.0, ufl.max_value(0.3, 2 * s))
    z = fem.Constant(msh, 4 * ufl.pi**2 * alpha) * s + state_of(r, ufl.derivative(F, y), bcs)
    return ControlProblem(0.5 * (y - z) ** 2 * ufl.dx, F, y, u, bcs=bcs), r


def order(coarse: tuple[int, float] | None, fine: tuple[int, float]) -> float | None:
    """Return the order of convergence between two pairs (n, error); `None` without two meshes."""
    if coarse is None:
        return None
    coarse_n, coarse_error = coarse
    fine_n, fine_error = fine
    if coarse_n == fine_n:
        return None
    return np.log(coarse_error / fine_error) / np.log(fine_n / coarse_n)


#: The headings of `error_table`, with their formats.
COLUMNS = {
    "n": "d",
    "h": ".2e",
    "L2 error": ".4e",
    "max error": ".4e",
    "L2 order": ".2f",
    "max order": ".2f",
    "steps": "d",
    "bound": ".1e",
    "time/s": ".2f",
    "paper L2": ".4e",
}


def error_table(
    example: Example,
    args: argparse.Namespace,
    paper: Mapping[int, float],
    compare: bool = False,
    **options: SolveOption,
) -> None:
    """Solve an example on each mesh, print its errors, and write pictures if there is an output.

    Args:
        example: The problem and its exact control.
        args: The command line, from `cli.arguments`.
        paper: The paper's L² error for each n that it lists.
        compare: Whether to add the steps that the default method takes from the same `initial`.
        **options: The arguments of `solve`.
    """
    columns = COLUMNS | {"default steps": "d"} if compare else COLUMNS.copy()
    table = cli.Table(columns, args.output)
    for n in args.sizes:
        is_first_mesh = n == args.sizes[0]
        problem, exact = example(unit_square(n))
        steps: list[Step] = []
        started = time.perf_counter()
        solution = problem.solve(callback=steps.append if is_first_mesh else None, **options)
        seconds = time.perf_counter() - started

        h = np.sqrt(2) / n
        control = solution.control
        assert not isinstance(control, np.ndarray), "The paper's examples have a control field."
        l2_error = control.l2_error(exact)
        max_error = control.max_error(exact)
        l2_order = max_order = None
        if table.rows:
            last = table.rows[-1]
            l2_order = order((last["n"], last["L2 error"]), (n, l2_error))
            max_order = order((last["n"], last["max error"]), (n, max_error))
        row = [n, h, l2_error, max_error, l2_order, max_order]
        row += [solution.iterations, solution.error_bound, seconds, paper.get(n)]
        if compare:
            row.append(problem.solve(initial=options["initial"]).iterations)
        table.add(*row)
        if args.output and is_first_mesh:
            plot_iterates(steps[:5], args.output / "iterates.png")
    if args.output:
        cli.save(solution, args.output)
        errors = {name: table.column(name) for name in ("L2 error", "max error")}
        plot_convergence(table.column("h"), errors, args.output / "convergence.png")
