"""One small problem of each kind that a file must hold. As a script, it saves or checkpoints."""

import sys
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import vardisc_dolfinx as vd

KINDS = [
    "plain",
    "amplitudes",
    "boundary",
    "coefficient",
    "constraints",
    "lavrentiev",
    "nedelec",
    "blocked",
    "time",
]


def problem(kind, comm=MPI.COMM_WORLD, n=4, alpha=1e-3, height=1.0, degree=1):
    msh = mesh.create_unit_square(comm, n, n)
    x, options = ufl.SpatialCoordinate(msh), {}
    target = fem.Constant(msh, height) * (1 + x[0] - 3 * x[0] * x[1])
    V = fem.functionspace(msh, ("N1curl", 2) if kind == "nedelec" else ("Lagrange", degree))
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = vd.Control(msh, alpha=alpha, lower=-1.0, upper=3.0, shape=V.value_shape)
    if kind == "nedelec":
        F = (ufl.curl(y) * ufl.curl(v) + inner(y - u, v)) * dx
        return vd.ControlProblem((y - target * x) ** 2 * dx, F, y, u)
    J, F = (y - target) ** 2 * dx, (inner(grad(y), grad(v)) + y * v) * dx
    if kind == "amplitudes":
        u = vd.Amplitudes(msh, 2, alpha=alpha, lower=-1.0)
        F -= (u[0] * x[0] + u[1] * x[1]) * v * dx
    elif kind == "coefficient":
        u.lower = 0.5
        F += (u * y - 2) * v * dx
    elif kind == "blocked":
        W = fem.functionspace(msh, ("Lagrange", 3))
        z, (v, w) = fem.Function(W), ufl.TestFunctions(ufl.MixedFunctionSpace(V, W))
        F, y = (inner(grad(y), grad(v)) + (y - z) * v + (z - u) * w) * dx, [y, z]
    else:
        F -= u * v * (ds if kind == "boundary" else dx)
    if kind == "constraints":
        options["constraints"] = [vd.Constraint(y, upper=0.76), vd.Constraint(u * dx, upper=0.72)]
    if kind == "lavrentiev":
        u.lower = u.upper = None
        options["state_constraint"] = vd.Lavrentiev(epsilon=1e-2, upper=0.8)
    if kind == "time":
        options = {"times": [0, 0.3, 1], "initial_state": 0.2, "time_order": 2}
        return vd.ParabolicControlProblem(J, F, y, u, **options)
    return vd.ControlProblem(J, F, y, u, **options)


def values(solution):
    """Numbers that depend on all parts of a solution, but not on the ranks."""

    def of(part):
        if isinstance(part, Sequence):
            return [number for each in part for number in of(each)]
        if isinstance(part, vd.Projection):
            return [part.norm(), *part.eval([[0.13, 0.0], [1.0, 0.37]]).ravel()]
        if isinstance(part, fem.Function):
            msh = part.function_space.mesh
            form = fem.form(inner(part, part) * (1 + ufl.SpatialCoordinate(msh)[0]) * dx)
            return [msh.comm.allreduce(fem.assemble_scalar(form))]
        return [] if part is None else list(np.ravel(part))

    names = "controls state adjoint states adjoints multipliers multiplier objective violation"
    return of([getattr(solution, name, None) for name in names.split()])


if __name__ == "__main__":
    problem("plain", n=24, alpha=1e-7).solve(
        checkpoint=sys.argv[1], callback=lambda step: print(step.iteration, flush=True)
    )
