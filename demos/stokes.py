"""A bounded body force drives a Taylor-Hood flow towards a given swirl z.

minimize  1/2 |w - z|^2 + alpha/2 |u|^2
where     -div grad w + grad p = u,  div w = 0 in the unit square,  w = 0 on its boundary,
          -25 <= u_i <= 25
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli

args = cli.arguments(__doc__, [8, 16, 32])
table = cli.Table({"n": "d", "objective": ".7f", "steps": "d", "norm": ".4f"}, args.output)
for n in args.sizes:
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([velocity, pressure]))
    y = fem.Function(W)
    (w, p), (v, q) = ufl.split(y), ufl.TestFunctions(W)

    msh.topology.create_connectivity(1, 2)
    V, Q = W.sub(0).collapse()[0], W.sub(1).collapse()[0]
    walls = fem.locate_dofs_topological((W.sub(0), V), 1, mesh.exterior_facet_indices(msh.topology))
    # With walls all round, the pressure is free up to a constant, and the operator is singular.
    # Fixing it at one vertex mends that, and changes neither the velocity nor the control.
    corner = fem.locate_dofs_geometrical((W.sub(1), Q), lambda x: np.isclose(x[0] + x[1], 0))
    bcs = [
        fem.dirichletbc(fem.Function(V), walls, W.sub(0)),
        fem.dirichletbc(fem.Function(Q), corner, W.sub(1)),
    ]

    # The control is a vector, and the bounds hold for each component. The adjoint is a Stokes flow
    # too, driven by w - z. With its velocity a, the optimum is u_i = clip(-a_i/alpha).
    u = vd.Control(msh, alpha=1e-5, lower=-25.0, upper=25.0, shape=(2,))
    F = (
        ufl.inner(ufl.grad(w), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(w) - ufl.inner(u, v)
    ) * ufl.dx

    # The target is the curl of a stream function, so it is free of divergence as w is.
    x = ufl.SpatialCoordinate(msh)
    stream = 64 * (x[0] * (1 - x[0]) * x[1] * (1 - x[1])) ** 2
    J = 0.5 * (w - ufl.as_vector([stream.dx(1), -stream.dx(0)])) ** 2 * ufl.dx

    solution = vd.ControlProblem(J, F, y, u, bcs=bcs).solve()
    table.add(n, solution.objective, solution.iterations, solution.control.norm())
cli.save(solution, args.output)
