"""Discretized controls in the settings of two demos, and a peer for the inverse problem."""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from example import CHOLESKY
from problems import Row, seconds

import vardisc_dolfinx as vd

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import conductivity
import topology

# The weight of the cost on the gradient of the log-conductivity.
BETA = 50.0


def _forward(F: ufl.Form, bcs: list[fem.DirichletBC]) -> float:
    """The seconds of one plain solve, where `F` has a TrialFunction for the state."""
    options = {"petsc_options": CHOLESKY, "petsc_options_prefix": "unit_"}
    return seconds(petsc.LinearProblem(*ufl.system(F), bcs=bcs, **options).solve)


def _nodal_conductivity(n: int, readings: np.ndarray) -> vd.ControlProblem:
    """The experiments of demos/conductivity.py, with the log-conductivity as a nodal control."""
    c = conductivity
    V, edges = c.plate(n)
    u, spaces = vd.Control(V.mesh, alpha=0.0, space=V), [V.clone() for _ in c.HEATERS]
    T, v = [fem.Function(W) for W in spaces], [ufl.TestFunction(W) for W in spaces]
    F = [c.experiment(u, *each) for each in zip(T, v, c.HEATERS, strict=True)]
    J = [vd.Sensors(y, c.POINTS, z, weights=c.SIGMA**-2) for y, z in zip(T, readings, strict=True)]
    J.append(BETA / 2 * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx)
    return vd.ControlProblem(J, F, T, u, bcs=[fem.dirichletbc(300.0, edges, W) for W in spaces])


def inverse(n: int, alpha: float) -> Row:
    """The nodal conductivity. The unit is one solve for each of its experiments."""
    readings, (V, edges) = conductivity.measure(), conductivity.plate(n)
    arguments = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = [conductivity.experiment(*arguments, heater) for heater in conductivity.HEATERS]
    return Row(
        lambda: _nodal_conductivity(n, readings),
        lambda: sum(_forward(F, [fem.dirichletbc(300.0, edges, V)]) for F in forms),
        len(forms) * V.dofmap.index_map.size_global,
    )


def cantilever(n: int, alpha: float) -> Row:
    """demos/topology.py."""
    V, wall = topology.beam(n)
    density = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 1)))
    F = topology.equilibrium(density, ufl.TrialFunction(V), ufl.TestFunction(V))
    unknowns = 2 * V.dofmap.index_map.size_global
    return Row(
        lambda: topology.cantilever(n), lambda: _forward(F, [wall]), unknowns, topology.SHARE
    )


ROWS = {
    "conductivity": (inverse, dict(n=80, alpha=0.0)),
    "topology": (cantilever, dict(n=40, alpha=0.0)),
}


def adjoint(n: int, levels: list[float], limit: float) -> dict[str, Any]:
    """The CPU times at which dolfinx-adjoint's L-BFGS-B falls below each level of the objective.

    It gives up after `limit` seconds. Its variables are scaled by the lumped mass.
    """
    import dolfinx_adjoint as da
    import pyadjoint

    c, readings = conductivity, conductivity.measure()
    started = time.process_time()
    pyadjoint.get_working_tape().clear_tape()
    V, edges = c.plate(n)
    u, v = da.Function(V), ufl.TestFunction(V)

    # It has no values at points, so the sensors are the centres of the cells of a second mesh.
    points, counts = c.POINTS[:, :2], np.array(c.X.shape[::-1])
    spacing = np.ptp(points, axis=0) / (counts - 1)
    box = [points.min(axis=0) - spacing / 2, points.max(axis=0) + spacing / 2]
    grid = mesh.create_rectangle(V.mesh.comm, box, counts, mesh.CellType.quadrilateral)
    S = fem.functionspace(grid, ("DG", 0))
    order = np.abs(S.tabulate_dof_coordinates()[:, None] - c.POINTS).sum(axis=2).argmin(axis=1)

    cost = da.assemble_scalar(BETA / 2 * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx)
    problems = []
    for k, heater in enumerate(c.HEATERS):
        T, z = da.Function(V), fem.Function(S)
        z.x.array[:] = readings[k, order]
        problem = da.LinearProblem(
            *ufl.system(c.experiment(u, ufl.TrialFunction(V), v, heater)),
            u=T,
            bcs=[fem.dirichletbc(300.0, edges, V)],
            petsc_options_prefix=f"peer{k}_",
            petsc_options=CHOLESKY,
            adjoint_petsc_options=CHOLESKY,
        )
        problem.solve()
        problems.append(problem)  # The tape would otherwise build it again in each evaluation.
        misfit = (da.interpolate_nonmatching(T, S) - z) / c.SIGMA
        cost += da.assemble_scalar(misfit**2 / (2 * float(spacing.prod())) * ufl.dx)
    reduced = pyadjoint.ReducedFunctional(cost, pyadjoint.Control(u))
    root = np.sqrt(fem.assemble_vector(fem.form(v * ufl.dx)).array)
    history = []

    def evaluate(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        u.x.array[:] = scaled / root
        value, gradient = float(reduced(u)), reduced.derivative().x.array / root
        history.append((value, time.process_time() - started))
        return value, gradient

    def stop_if_done(_: np.ndarray) -> None:
        value, spent = history[-1]
        if value <= min(levels) or spent > limit:
            raise StopIteration

    options = {"ftol": 0.0, "gtol": 0.0, "maxiter": 10**5, "maxfun": 10**5, "maxcor": 30}
    scipy.optimize.minimize(
        evaluate, 0 * root, jac=True, method="L-BFGS-B", callback=stop_if_done, options=options
    )
    times = [next((t for value, t in history if value <= level), None) for level in levels]
    return {"times": times, "steps": len(history), "objective": min(history)[0]}
