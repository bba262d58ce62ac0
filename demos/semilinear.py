"""A nonlinear state equation needs no other call: its derivatives come from UFL.

minimize  1/2 |y - z|^2 + alpha/2 |u|^2
where     -div grad y + y^3 = u + f in the unit square,  y = 0 on its boundary,  3 <= u <= 10
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli


def example(msh: mesh.Mesh, alpha: float = 1e-3) -> tuple[vd.ControlProblem, ufl.core.expr.Expr]:
    """The problem and its exact control."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    msh.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))

    # The adjoint solves the equation linearized at the state:
    #     -div grad p + 3 y^2 p = y - z,    u = clip(-p/alpha).
    # The source f and the target z are made so that y = 3 s, p = -20 alpha s and u = clip(20 s).
    s = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    exact = ufl.min_value(10.0, ufl.max_value(3.0, 20 * s))
    f = 6 * ufl.pi**2 * s + 27 * s**3 - exact
    z = 3 * s + 20 * alpha * (2 * ufl.pi**2 + 27 * s**2) * s

    u = vd.Control(msh, alpha=alpha, lower=3.0, upper=10.0)
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) + (y**3 - u) * v) * ufl.dx - f * v * ufl.dx(degree=6)
    J = 0.5 * (y - z) ** 2 * ufl.dx(degree=4)
    return vd.ControlProblem(J, F, y, u, bcs=[fem.dirichletbc(0.0, boundary, V)]), exact


if __name__ == "__main__":
    args = cli.arguments(__doc__, [16, 32, 64, 128])
    table = cli.Table(
        {"n": "d", "L2 error": ".4e", "steps": "d", "stationarity": ".1e"}, args.output
    )
    for n in args.sizes:
        problem, exact = example(mesh.create_unit_square(MPI.COMM_WORLD, n, n))
        solution = problem.solve()
        # The problem is not convex, so `solution.certified` is False.
        table.add(n, solution.control.l2_error(exact), solution.iterations, solution.error_bound)
    cli.save(solution, args.output)
