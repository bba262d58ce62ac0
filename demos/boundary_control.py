"""Control through the boundary: the ambient temperature u heats a plate that loses heat.

minimize  1/2 |y - z|^2 + alpha/2 |u|^2 on the boundary
where     -div grad y + y = 0 in the unit square,  dy/dn = 5 (u - y),  0 <= u <= 1
"""

from mpi4py import MPI

import cli
import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd

args = cli.arguments(__doc__, [16, 32, 64])
table = cli.Table({"n": "d", "objective": ".8f", "steps": "d", "free length": ".5f"}, args.output)
for n in args.sizes:
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

    # The control stands under ds. That alone makes it a boundary control, with its cost there.
    u = vd.Control(msh, alpha=1e-3, lower=0.0, upper=1.0)
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx + 5 * (y - u) * v * ufl.ds
    J = 0.5 * (y - x[0] * (0.5 + x[1])) ** 2 * ufl.dx

    solution = vd.ControlProblem(J, F, y, u).solve()
    table.add(n, solution.objective, solution.iterations, solution.control.set_sizes().inactive)
cli.save(solution, args.output)
