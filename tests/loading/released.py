"""The problems of the files in release_0_3_0/. They must stay as they are, like the files."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers import WORLD
from ufl import ds, dx, grad, inner

import vardisc_dolfinx as vd

# By kind, the steps after which its checkpoint was kept.
STEPS = {
    "sparse": 1,
    "constraints": 6,
    "constraints_in_time": 6,
    "amplitudes_in_time": 1,
    "discretized": 2,
    "discretized_constraints": 4,
    "discretized_in_time": 2,
    "nonlinear_amplitudes": 2,
    "cubic_within_bounds": 1,
    "quadratic_at_bounds": 1,
    "facet_submesh": 1,
}


def problem(kind, comm=WORLD):
    msh = mesh.create_unit_square(comm, 3, 3)
    V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
    y, v, options = fem.Function(V), ufl.TestFunction(V), {}
    J = (y - 1 - x[0] + 3 * x[0] * x[1]) ** 2 * dx
    F = (0.1 * inner(grad(y), grad(v)) + y * v) * dx
    bounds = {"alpha": 1e-3, "lower": 0.0, "upper": 1.5}
    if kind == "sparse":
        u = vd.Control(msh, sparsity=1e-2, **bounds)
    elif kind.startswith("constraints"):
        u = vd.Control(msh, cost_weight=1 + x[0], **bounds)
    elif "amplitudes" in kind:
        u = vd.Amplitudes(msh, 2, reference=0.1, **bounds)
    elif kind.startswith("discretized"):
        u = vd.Control(msh, space=V, **bounds)
    elif kind == "cubic_within_bounds":
        u = vd.Control(
            msh, alpha=0.1, lower=-9.0, upper=9.0, space=fem.functionspace(msh, ("P", 3))
        )
    elif kind == "quadratic_at_bounds":
        u = vd.Control(msh, space=fem.functionspace(msh, ("P", 2)), **bounds)
    else:
        msh.topology.create_connectivity(1, 2)
        wall, facet_map, *_ = mesh.create_submesh(msh, 1, mesh.exterior_facet_indices(msh.topology))
        u = vd.Control(wall, alpha=1e-2, space=fem.functionspace(wall, ("P", 3)))
        options["entity_maps"] = [facet_map]

    if kind == "facet_submesh":
        F -= u * v * ds(msh)
    elif kind == "amplitudes_in_time":
        F -= (u[0] * x[0] + u[1] * x[1]) * v * dx
    elif kind == "nonlinear_amplitudes":
        F -= (ufl.exp(u[0] * x[0]) - u[1] * x[1]) * v * dx
    elif kind == "discretized":
        F += (y - ufl.exp(u)) * v * dx
        J += 1e-3 * inner(grad(u), grad(u)) * dx
    else:
        F -= u * v * dx
    if "constraints" in kind:
        options["constraints"] = [vd.Constraint(y, upper=0.9), vd.Constraint(u * dx, upper=0.6)]
    if kind.endswith("in_time"):
        options |= {"times": [0, 0.4, 1], "initial_state": 0.8, "time_order": 2}
        return vd.ParabolicControlProblem(J, F, y, u, **options)
    return vd.ControlProblem(J, F, y, u, **options)


def numbers(solution):
    """Numbers that depend on all parts of a solution, but not on the ranks."""

    def of(part):
        if isinstance(part, vd.Projection):
            return [part.norm(), *part.eval([[0.13, 0.0], [1.0, 0.37], [0.58, 1.0]])]
        if isinstance(part, fem.Function):
            msh = part.function_space.mesh
            form = fem.form(part**2 * (1 + ufl.SpatialCoordinate(msh)[0]) * dx)
            return [msh.comm.allreduce(fem.assemble_scalar(form))]
        if isinstance(part, float | np.ndarray):
            return list(np.ravel(part))
        return [number for each in part for number in of(each)]

    parts = solution.controls, solution.state, solution.adjoint, solution.multipliers
    return [float(number) for number in (*of(parts), solution.objective, solution.iterations)]
