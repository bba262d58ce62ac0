"""A bound on the state, regularized after Lavrentiev.

    minimize  1/2 |y - z|^2 + alpha/2 |u|^2
    where     -div grad y = u + 20 in the unit square,  y = 0 on its boundary,  epsilon u + y <= 0.5

As epsilon falls, the violation of y <= 0.5 vanishes and the multiplier concentrates on a curve.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli

args = cli.arguments(__doc__, [64])
columns = {
    "n": "d",
    "epsilon": ".0e",
    "objective": ".7f",
    "violation": ".2e",
    "steps": "d",
    "bound": ".1e",
}
table = cli.Table(columns, args.output)
for n in args.sizes:
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    msh.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))

    # The control has no bounds of its own. The constraint bounds it at each point instead:
    #     u = min(-p/alpha, (0.5 - y)/epsilon).
    # Where u cools against the source, y may therefore pass 0.5. For the exact bound y <= 0.5, pass
    # constraints=[vd.Constraint(y, upper=0.5)] in the place of `state_constraint`.
    u = vd.Control(msh, alpha=1e-4)
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) - (u + 20) * v) * ufl.dx
    J = 0.5 * (y - ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])) ** 2 * ufl.dx
    constraint = vd.Lavrentiev(epsilon=1.0, upper=0.5)
    problem = vd.ControlProblem(
        J, F, y, u, bcs=[fem.dirichletbc(0.0, boundary, V)], state_constraint=constraint
    )

    for constraint.epsilon in (1e-1, 1e-2, 1e-3, 1e-4):
        solution = problem.solve()
        violation = vd.clip(y, None, 0.5).max_error(y)
        table.add(
            n,
            constraint.epsilon,
            solution.objective,
            violation,
            solution.iterations,
            solution.error_bound,
        )
cli.save(solution, args.output)
if args.output:
    solution.multiplier.plot(args.output / "multiplier.png", title="multiplier")
