"""Heat a steel slab in a furnace, in SI units: radiation, three heaters, a cap and a budget.

The section of 0.6 x 0.1 m starts at 300 K, and should be at 900 K after an hour. Each heater gives
a third of its top up to 250 kW/m^2. Its whole surface radiates to walls at 600 K, and its
conductivity falls as it warms. No point may pass 950 K, and the heaters have 165 MJ per metre.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli

args = cli.arguments(__doc__, [12])
columns = {"n": "d", "steps": "d", "mean K": ".2f", "violation": ".1e", "price per MJ": ".4g"}
table = cli.Table(columns, args.output)
for n in args.sizes:
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.6, 0.1]], [3 * (n // 3), n // 3])
    V = fem.functionspace(msh, ("Lagrange", 1))
    T, v = fem.Function(V), ufl.TestFunction(V)
    top = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 0.1))
    third = (mesh.compute_midpoints(msh, 1, top)[:, 0] // 0.2).astype(np.int32)
    ds = ufl.Measure("ds", domain=msh, subdomain_data=mesh.meshtags(msh, 1, top, third))

    # The three heat fluxes u_i(t) are the control. The balance of heat is
    #     rho c dT/dt = div(k(T) grad T),    k dT/dn = u_i - 0.5 sigma (T^4 - 600^4).
    # F holds all of it but the first term, whose factor rho c is the `capacity` below.
    u = vd.Amplitudes(msh, 3, alpha=1e-13, lower=0.0, upper=2.5e5)
    F = (54 - 0.027 * (T - 300)) * ufl.inner(ufl.grad(T), ufl.grad(v)) * ufl.dx
    F += 0.5 * 5.67e-8 * (T**4 - 600.0**4) * v * ds - sum(u[i] * v * ds(i) for i in range(3))

    # This form is the power of the heaters. when="total" bounds its integral over time. The list of
    # running costs is empty, since only the temperature at the end counts.
    energy = sum(u[i] * ds(i) for i in range(3))
    solution = vd.ParabolicControlProblem(
        [],
        F,
        T,
        u,
        times=np.linspace(0, 3600, n + 1),
        initial_state=300.0,
        capacity=7850 * 500.0,
        final_cost=0.5 * (T - 900) ** 2 * ufl.dx,
        constraints=[
            vd.Constraint(T, upper=950.0),
            vd.Constraint(energy, upper=1.65e8, when="total"),
        ],
    ).solve()

    mean = msh.comm.allreduce(fem.assemble_scalar(fem.form(T * ufl.dx))) / 0.06
    # A multiplier is a price: by so much would a further joule lower the objective.
    table.add(n, solution.iterations, mean, solution.violation, 1e6 * solution.multipliers[1])
cli.save(solution, args.output)
