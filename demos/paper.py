"""What the demos of the paper's tables share: its mesh, its error table and a command line.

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

import vardisc_dolfinx as vd

Example = Callable[[mesh.Mesh], tuple[vd.ControlProblem, ufl.core.expr.Expr]]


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


def size(text: str) -> int:
    """A mesh size on the command line."""
    if int(text) < 2:
        raise argparse.ArgumentTypeError("a mesh needs at least 2 squares along each side")
    return int(text)


def arguments(description: str, sizes: Sequence[int]) -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--sizes",
        type=size,
        nargs="+",
        default=sizes,
        metavar="N",
        help=f"squares along each side of the meshes (default: {' '.join(map(str, sizes))})",
    )
    return parser.parse_args()


def order(coarse: tuple[int, float] | None, fine: tuple[int, float]) -> float | None:
    """The order of convergence between two pairs (n, error)."""
    if coarse is None or coarse[0] == fine[0]:
        return None
    return np.log(coarse[1] / fine[1]) / np.log(fine[0] / coarse[0])


class Table:
    """Prints a row as soon as it is known, from rank 0."""

    def __init__(self, columns: Mapping[str, str]) -> None:
        """`columns` maps each heading to a format."""
        self.columns = columns
        self.rows: list[dict[str, Any]] = []
        self._print(list(columns))

    def add(self, row: dict[str, Any]) -> None:
        """Print a row. `None` shows as a dash."""
        self.rows.append(row)
        self._print(["-" if row[k] is None else format(row[k], f) for k, f in self.columns.items()])

    def _print(self, cells: list[str]) -> None:
        widths = [max(len(k), len(format(100, f))) for k, f in self.columns.items()]
        if MPI.COMM_WORLD.rank == 0:
            print("  ".join(map(str.rjust, cells, widths)), flush=True)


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
    table = Table(COLUMNS | ({"default steps": "d"} if compare else {}))
    for n in args.sizes:
        problem, exact = example(unit_square(n))
        started = time.perf_counter()
        solution = problem.solve(**options)
        seconds = time.perf_counter() - started
        h = np.sqrt(2) / n
        l2, largest = solution.control.l2_error(exact), solution.control.max_error(exact)
        last = table.rows[-1] if table.rows else None
        errors = {"L2 error": l2, "max error": largest}
        orders = [order(last and (last["n"], last[k]), (n, error)) for k, error in errors.items()]
        values = n, h, l2, largest, *orders, solution.iterations, solution.error_bound, seconds
        row = dict(zip(COLUMNS, [*values, paper.get(n)], strict=True))
        if compare:
            row["default steps"] = problem.solve(initial=options["initial"]).iterations
        table.add(row)
