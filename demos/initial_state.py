"""Recover a cloud of pollutant from the readings of sensors downwind.

minimize  1/2 int sum (y(x_i, t) - z_i(t))^2 dt + alpha/2 |u|^2
where     y_t - 0.02 div grad y + 0.5 y_x = 0,  y(0) = u,  u >= 0

The readings are those of the exact solution for a Gaussian cloud.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli

POINTS = np.stack(np.meshgrid([0.35, 0.5, 0.65], np.linspace(0.2, 0.8, 7)), axis=-1).reshape(-1, 2)


def cloud(x: np.ndarray, t: float) -> np.ndarray:
    """The concentration far from the boundary."""
    spread = 0.01 + 0.08 * t
    return 0.01 / spread * np.exp(-((x[0] - 0.3 - 0.5 * t) ** 2 + (x[1] - 0.55) ** 2) / spread)


args = cli.arguments(__doc__, [16])
table = cli.Table({"n": "d", "steps": "d", "mass": ".5f", "L2 error": ".4f"}, args.output)
for n in args.sizes:
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))

    # Diffusion forgets fine detail, so many clouds give nearly the same readings. alpha picks the
    # smallest of them, and the lower bound says that a concentration is not negative.
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Control(msh, alpha=1e-2, lower=0.0)
    F = (0.02 * ufl.inner(ufl.grad(y), ufl.grad(v)) + 0.5 * y.dx(0) * v) * ufl.dx
    J = vd.Sensors(y, POINTS, lambda t: cloud(POINTS.T, t))

    # The adjoint p runs backwards in time, with the misfits at the sensors as its sources, and the
    # optimum is u = max(-p(0)/alpha, 0). A control in the initial state is stationary, so the
    # solution has one field for it.
    solution = vd.ParabolicControlProblem(
        J, F, y, u, times=np.linspace(0, 0.6, n // 2 + 1), initial_state=u, time_order=2
    ).solve()
    error = solution.control.l2_error(lambda x: cloud(x, 0.0))
    table.add(n, solution.iterations, solution.control.integral(), error)
cli.save(solution, args.output)
