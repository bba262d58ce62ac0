"""Finitely many actuators: choose the powers of four heaters of fixed shapes f_i.

minimize  1/2 |y - z|^2 + alpha/2 sum u_i^2
where     -div grad y = sum u_i f_i in the unit square,  y = 0 on its boundary,  0 <= u_i <= 60
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli

CENTRES = [(0.25, 0.25), (0.75, 0.25), (0.25, 0.75), (0.75, 0.75)]

args = cli.arguments(__doc__, [16, 32, 64])
table = cli.Table({"n": "d", "objective": ".8f"} | {f"u{i}": ".4f" for i in range(4)}, args.output)
for n in args.sizes:
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    msh.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))

    # The control is four numbers, and each may multiply any term of the weak form
    #     (grad y, grad v) = sum u_i (f_i, v).
    u = vd.Amplitudes(msh, 4, alpha=1e-7, lower=0.0, upper=60.0)
    heat = sum(u[i] * ufl.exp(-50 * (x - ufl.as_vector(c)) ** 2) for i, c in enumerate(CENTRES))
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) - heat * v) * ufl.dx
    J = 0.5 * (y - x[0] ** 2 * (0.5 + x[1])) ** 2 * ufl.dx

    # With the adjoint p of -div grad p = y - z, the optimum is u_i = clip(-(f_i, p)/alpha). Two
    # heaters end at the lower bound, and one at the upper bound.
    solution = vd.ControlProblem(J, F, y, u, bcs=[fem.dirichletbc(0.0, boundary, V)]).solve()
    table.add(n, solution.objective, *solution.control)  # The control is a NumPy array.
cli.save(solution, args.output)
