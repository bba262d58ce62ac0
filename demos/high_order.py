"""Elements of degree k give order k + 1 here, because the cuts follow the curved kinks.

minimize  1/2 |y - z|^2 + alpha/2 |u|^2
where     -div grad y = u in the unit square,  y = 0 on its boundary,  0.3 <= u <= 1

The control clip(-p/alpha) is as accurate as the adjoint p, which is smooth in this example. A
re-entrant corner would limit the order at every degree.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli, paper


def example(
    msh: mesh.Mesh, degree: int, alpha: float = 1e-3
) -> tuple[vd.ControlProblem, ufl.core.expr.Expr]:
    """The problem and its exact control."""
    V, dim = fem.functionspace(msh, ("Lagrange", degree)), msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    boundary = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(msh.topology))
    bc = fem.dirichletbc(0.0, boundary, V)
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    u = vd.Control(msh, alpha=alpha, lower=0.3, upper=1.0)
    F = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx - u * v * ufl.dx

    # An ordinary rule for the kinked source r would limit the order. So we get its state from a
    # control problem too: with a cost of zero, the optimal control is clip(reference).
    s = np.prod([ufl.sin(ufl.pi * x[i]) for i in range(dim)])
    r = vd.Control(msh, alpha=1.0, lower=0.3, upper=1.0, reference=2 * s)
    nothing = fem.Constant(msh, 0.0) * y * ufl.dx
    state = vd.ControlProblem(nothing, ufl.replace(F, {u: r}), y, r, bcs=[bc]).solve().state

    J = 0.5 * (y - fem.Constant(msh, 2 * dim * ufl.pi**2 * alpha) * s - state) ** 2 * ufl.dx
    return vd.ControlProblem(J, F, y, u, bcs=[bc]), ufl.min_value(1.0, ufl.max_value(0.3, 2 * s))


if __name__ == "__main__":
    args = cli.arguments(__doc__, [8, 16, 32, 64])
    columns = {
        "degree": "d",
        "n": "d",
        "unknowns": "d",
        "L2 error": ".3e",
        "order": ".2f",
        "steps": "d",
    }
    table = cli.Table(columns, args.output)
    unknowns, errors = {}, {}
    for degree in (1, 2, 3):
        name, previous = f"P{degree}", None
        for n in args.sizes:
            problem, exact = example(mesh.create_unit_square(MPI.COMM_WORLD, n, n), degree)
            solution = problem.solve()
            error, size = solution.control.l2_error(exact), (degree * n + 1) ** 2
            table.add(
                degree, n, size, error, paper.order(previous, (n, error)), solution.iterations
            )
            previous = n, error
        unknowns[name], errors[name] = (
            table.column(k)[-len(args.sizes) :] for k in ("unknowns", "L2 error")
        )
    cli.save(solution, args.output)
    if args.output:
        path = args.output / "convergence.png"
        vd.plot_convergence(unknowns, errors, path, order=[-1, -1.5, -2], xlabel="unknowns")
