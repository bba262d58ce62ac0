"""What the demos of the paper's tables share: its mesh, its first example and its error table.

The paper is Hinze and Vierling, arXiv:0912.0488.
"""

import argparse
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from ..modeling.controls import Control
from ..plotting.figures import plot_convergence
from ..problem import ControlProblem
from ..results.history import Step
from ..results.projection import plot_iterates
from . import cli

Example = Callable[[mesh.Mesh], tuple[ControlProblem, ufl.core.expr.Expr]]


def unit_square(n: int, comm: MPI.Comm = MPI.COMM_WORLD) -> mesh.Mesh:
    """n x n squares, each cut by the diagonal that points to the centre from its quadrant."""
    squares = n if comm.rank == 0 else 0
    i, j = (k.ravel() for k in np.mgrid[:squares, :squares])
    a, b, c, d = (
        i * (n + 1) + j,
        (i + 1) * (n + 1) + j,
        i * (n + 1) + j + 1,
        (i + 1) * (n + 1) + j + 1,
    )
    rising = (2 * i < n) == (2 * j < n)
    cells = np.where(rising, [a, b, d, a, c, d], [a, b, c, b, c, d]).T.reshape(-1, 3)
    points = np.mgrid[: squares + 1, : squares + 1].reshape(2, -1).T / n
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(comm, cells, domain, points if squares else np.zeros((0, 2)))


def state_of(
    r: ufl.core.expr.Expr, a: ufl.Form, bcs: Sequence[fem.DirichletBC] = ()
) -> fem.Function:
    """S r: the finite element solution for the source r. Its kinks need a fine rule."""
    load = r * a.arguments()[0] * ufl.dx(degree=15)
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    problem = LinearProblem(
        a, load, bcs=list(bcs), petsc_options_prefix="S_", petsc_options=options
    )
    return problem.solve()


def dirichlet_example(msh: mesh.Mesh, alpha: float) -> tuple[ControlProblem, ufl.core.expr.Expr]:
    """The problem that demos/dirichlet.py explains, and its exact control."""
    V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
    msh.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    bcs = [fem.dirichletbc(0.0, boundary, V)]
    y, v, u = fem.Function(V), ufl.TestFunction(V), Control(msh, alpha=alpha, lower=0.3, upper=1.0)
    F = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx - u * v * ufl.dx
    s = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    r = ufl.min_value(1.0, ufl.max_value(0.3, 2 * s))
    z = fem.Constant(msh, 4 * ufl.pi**2 * alpha) * s + state_of(r, ufl.derivative(F, y), bcs)
    return ControlProblem(0.5 * (y - z) ** 2 * ufl.dx, F, y, u, bcs=bcs), r


def order(coarse: tuple[int, float] | None, fine: tuple[int, float]) -> float | None:
    """The order of convergence between two pairs (n, error)."""
    if coarse is None or coarse[0] == fine[0]:
        return None
    return np.log(coarse[1] / fine[1]) / np.log(fine[0] / coarse[0])


COLUMNS = {
    "n": "d", "h": ".2e", "L2 error": ".4e", "max error": ".4e", "L2 order": ".2f",
    "max order": ".2f", "steps": "d", "bound": ".1e", "time/s": ".2f", "paper L2": ".4e",
}  # fmt: skip


def error_table(
    example: Example,
    args: argparse.Namespace,
    paper: Mapping[int, float],
    compare: bool = False,
    **options: Any,
) -> None:
    """Solve `example` on each mesh with these `options`, and print its errors.

    `compare` adds the steps that the default method takes from the same start.
    """
    table = cli.Table(COLUMNS | ({"default steps": "d"} if compare else {}), args.output)
    for n in args.sizes:
        problem, exact = example(unit_square(n))
        steps: list[Step] = []
        started = time.perf_counter()
        solution = problem.solve(callback=steps.append if n == args.sizes[0] else None, **options)
        seconds = time.perf_counter() - started
        h = np.sqrt(2) / n
        l2, largest = solution.control.l2_error(exact), solution.control.max_error(exact)
        last = table.rows[-1] if table.rows else None
        errors = {"L2 error": l2, "max error": largest}
        orders = [order((last["n"], last[k]), (n, e)) if last else None for k, e in errors.items()]
        values = n, h, l2, largest, *orders, solution.iterations, solution.error_bound, seconds
        default = [problem.solve(initial=options["initial"]).iterations] if compare else []
        table.add(*values, paper.get(n), *default)
        if args.output and n == args.sizes[0]:
            plot_iterates(steps[:5], args.output / "iterates.png")
    if args.output:
        cli.save(solution, args.output)
        errors = {name: table.column(name) for name in ("L2 error", "max error")}
        plot_convergence(table.column("h"), errors, args.output / "convergence.png")
