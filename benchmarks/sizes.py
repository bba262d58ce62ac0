"""Small meshes with many time steps, sensors or amplitudes."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import vardisc_dolfinx as vd


def build(many: str, count: int) -> vd.ControlProblem | vd.ParabolicControlProblem:
    """Return a problem with `count` "steps", "linear steps", "sensors" or "amplitudes"."""
    n = 4 if "steps" in many else 16
    msh, random = mesh.create_unit_square(MPI.COMM_WORLD, n, n), np.random.default_rng(0)
    V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = source = vd.Control(msh, alpha=1e-2, lower=-1.0, upper=2.0)
    J = 0.5 * (y - x[0] - 0.5) ** 2 * dx
    if many == "sensors":
        points = random.uniform(0, 1, (count, 2))
        J = vd.Sensors(y, points, points[:, 0] + 0.5, weights=1 / count)
    elif many == "amplitudes":
        shapes = fem.Function(fem.functionspace(msh, ("DG", 0, (count,))))
        shapes.x.array[:] = random.normal(size=len(shapes.x.array)) / np.sqrt(count)
        u = vd.Amplitudes(msh, count, alpha=1e-2, lower=-1.0, upper=2.0)
        source = inner(u, shapes)
    F = (inner(grad(y), grad(v)) + ((y**3 if many == "steps" else y) - source) * v) * dx
    if "steps" not in many:
        return vd.ControlProblem(J, F, y, u)
    times = np.linspace(0, 1, count + 1)
    return vd.ParabolicControlProblem(J, F, y, u, times=times, initial_state=0.1)
