"""The same statement in 3D: tetrahedra are cut exactly, and the order is still 2.

minimize  1/2 |y - z|^2 + alpha/2 |u|^2
where     -div grad y = u + f in the unit cube,  y = 0 on its boundary,  0.3 <= u <= 1
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli

args = cli.arguments(__doc__, [8, 16, 32])
table = cli.Table({"n": "d", "L2 error": ".4e", "steps": "d", "bound": ".1e"}, args.output)
for n in args.sizes:
    msh = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    msh.topology.create_connectivity(2, 3)
    boundary = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(msh.topology))

    # The optimum obeys -div grad p = y - z and u = clip(-p/alpha). The source f and the target z
    # are made so that y = s, p = -2 alpha s and u = clip(2 s).
    alpha, s = 1e-1, ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]) * ufl.sin(ufl.pi * x[2])
    exact = ufl.min_value(1.0, ufl.max_value(0.3, 2 * s))
    u = vd.Control(msh, alpha=alpha, lower=0.3, upper=1.0)
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) - (u + 3 * ufl.pi**2 * s - exact) * v) * ufl.dx
    J = 0.5 * (y - (1 + 6 * ufl.pi**2 * alpha) * s) ** 2 * ufl.dx(degree=6)

    # On each tetrahedron p is linear, so the borders of the active sets are planes there. The error
    # falls by 4 when n doubles. The bound is the distance to the optimum on the same mesh.
    solution = vd.ControlProblem(J, F, y, u, bcs=[fem.dirichletbc(0.0, boundary, V)]).solve()
    table.add(n, solution.control.l2_error(exact), solution.iterations, solution.error_bound)
cli.save(solution, args.output)
