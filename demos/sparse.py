"""An L1 cost makes the control vanish wherever it does little, which shows where actuators belong.

minimize  1/2 |y - z|^2 + alpha/2 |u|^2 + beta |u|_1
where     -div grad y = u in the unit square,  y = 0 on its boundary,  -15 <= u <= 15
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli

args = cli.arguments(__doc__, [64])
columns = {"n": "d", "beta": ".0e", "objective": ".7f", "zero area": ".4f", "steps": "d"}
table = cli.Table(columns, args.output)
for n in args.sizes:
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    msh.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))

    # With the adjoint p of -div grad p = y - z, the optimum is zero wherever |p| <= beta. Elsewhere
    # p is first moved towards zero by beta:
    #     u = clip(-sign(p) (|p| - beta) / alpha).
    beta = fem.Constant(msh, 0.0)
    u = vd.Control(msh, alpha=1e-5, lower=-15.0, upper=15.0, sparsity=beta)
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx
    z = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1]) * ufl.exp(2 * x[0]) / 6
    problem = vd.ControlProblem(
        0.5 * (y - z) ** 2 * ufl.dx, F, y, u, bcs=[fem.dirichletbc(0.0, boundary, V)]
    )

    # beta is a Constant, so each solve reads it anew and nothing is compiled again.
    for value in (0.0, 1e-4, 3e-4, 1e-3):
        beta.value = value
        solution = problem.solve()
        table.add(
            n, value, solution.objective, solution.control.set_sizes().zero, solution.iterations
        )
cli.save(solution, args.output)
