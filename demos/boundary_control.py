"""Control through the boundary: the ambient temperature u heats a plate that loses heat.

minimize  1/2 |y - z|^2 + alpha/2 |u|^2 on the boundary
where     -div grad y + y = 0 in the unit square,  dy/dn = 5 (u - y),  0 <= u <= 1
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli

args = cli.arguments(__doc__, [16, 32, 64])
table = cli.Table({"n": "d", "objective": ".8f", "steps": "d", "free length": ".5f"}, args.output)
for n in args.sizes:
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

    # Integration by parts turns the Robin condition into a term on the boundary:
    #     (grad y, grad v) + (y, v) + 5 <y - u, v> = 0.
    # The control stands under ds. That alone makes it a boundary control, with its cost there.
    u = vd.Control(msh, alpha=1e-3, lower=0.0, upper=1.0)
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx + 5 * (y - u) * v * ufl.ds
    J = 0.5 * (y - x[0] * (0.5 + x[1])) ** 2 * ufl.dx

    # The adjoint solves -div grad p + p = y - z with dp/dn = -5 p, and the optimum on the boundary
    # is u = clip(-5 p/alpha). Its kinks may lie inside a facet. The table shows the length on which
    # no bound is active.
    solution = vd.ControlProblem(J, F, y, u).solve()
    table.add(n, solution.objective, solution.iterations, solution.control.set_sizes().inactive)
cli.save(solution, args.output)
