"""Control in time: make a warm spot follow a circle. `--output` writes a series for ParaView.

minimize  int_0^1 (1/2 |y - z(t)|^2 + alpha/2 |u|^2) dt + 1/20 |y(1) - z(1)|^2
where     dy/dt - 0.1 div grad y = u in the unit square,  y = 0 on its boundary and at t = 0,
          0 <= u <= 10
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli

args = cli.arguments(__doc__, [16, 32])
table = cli.Table({"n": "d", "objective": ".7f", "steps": "d", "bound": ".1e"}, args.output)
for n in args.sizes:
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    msh.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))

    # The solver moves this Constant through time, so the target z(t) circles once.
    t = fem.Constant(msh, 0.0)
    centre = ufl.as_vector([2 + ufl.cos(2 * ufl.pi * t), 2 + ufl.sin(2 * ufl.pi * t)]) / 4
    J = 0.5 * (y - ufl.exp(-30 * (x - centre) ** 2)) ** 2 * ufl.dx

    # F holds everything but dy/dt, which the solver adds.
    u = vd.Control(msh, alpha=1e-3, lower=0.0, upper=10.0)
    F = (0.1 * ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx

    # The adjoint runs backwards from the final cost:
    #     -dp/dt - 0.1 div grad p = y - z,    p(1) = (y(1) - z(1)) / 10.
    # At each time the control is clip(-p/alpha).
    solution = vd.ParabolicControlProblem(
        J,
        F,
        y,
        u,
        bcs=[fem.dirichletbc(0.0, boundary, V)],
        times=np.linspace(0, 1, n + 1),
        initial_state=0.0,
        time=t,
        final_cost=0.1 * J,
    ).solve()
    table.add(n, solution.objective, solution.iterations, solution.error_bound)
cli.save(solution, args.output)
