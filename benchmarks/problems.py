"""A range of problems, each with the plain forward solve that is its unit of time."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix.ufl
import meshes
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from example import CHOLESKY, LU, MULTIGRID
from ufl import div, dx, grad, inner

import vardisc_dolfinx as vd


@dataclass
class Row:
    """`build` makes our problem, and `unit` gives the seconds of the best forward solve."""

    build: Callable[[], Any]
    unit: Callable[[], float]
    unknowns: int
    initial: float | None = None


class Setting:
    """A space with zero boundary values, and a target that no bounded control reaches."""

    def __init__(self, n: int, dim: int = 2, element: Any = ("P", 1), kind: str = "shaken") -> None:
        self.msh = msh = getattr(meshes, kind)(n, dim)
        self.V = V = fem.functionspace(msh, element)
        self.y, self.v, self.x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
        msh.topology.create_connectivity(dim - 1, dim)
        self.walls, self.bcs = mesh.exterior_facet_indices(msh.topology), []
        if not V.ufl_element().is_mixed:
            dofs = fem.locate_dofs_topological(V, dim - 1, self.walls)
            self.bcs = [fem.dirichletbc(np.zeros(V.value_shape), dofs, V)]
        x = self.x
        self.target = ufl.sin(2 * np.pi * x[0]) * ufl.sin(np.pi * x[1]) * ufl.exp(x[0]) / 6
        self.laplace = inner(grad(self.y), grad(self.v)) * dx
        self.solvers = [CHOLESKY, MULTIGRID] if dim == 2 else [MULTIGRID]

    def row(self, J: ufl.Form, F: ufl.Form, u: Any, **options: Any) -> Row:
        """The row of a stationary linear problem."""
        return Row(
            lambda: vd.ControlProblem(J, F, self.y, u, bcs=self.bcs, **options),
            lambda: min(self._forward(F, u, k) for k in range(len(self.solvers))),
            self.unknowns,
        )

    @property
    def unknowns(self) -> int:
        """The size of the state."""
        return self.V.dofmap.index_map.size_global * self.V.dofmap.index_map_bs

    def _forward(self, F: ufl.Form, u: Any, k: int) -> float:
        constant = fem.Constant(self.msh, np.ones(u.ufl_shape))
        a, L = ufl.system(ufl.replace(F, {u: constant, self.y: ufl.TrialFunction(self.V)}))
        options = {"petsc_options": self.solvers[k], "petsc_options_prefix": f"unit{k}_"}
        return seconds(petsc.LinearProblem(a, L, bcs=self.bcs, **options).solve)


def seconds(work: Callable[[], Any]) -> float:
    """The CPU time of a call."""
    started = time.process_time()
    work()
    return time.process_time() - started


def poisson(n: int, alpha: float, dim: int = 2, degree: int = 1, kind: str = "shaken") -> Row:
    """Distributed control with both bounds active."""
    s = Setting(n, dim, ("P", degree), kind)
    u = vd.Control(s.msh, alpha=alpha, lower=-10, upper=5)
    return s.row(
        0.5 * (s.y - s.target) ** 2 * dx(degree=2 * degree + 2), s.laplace - u * s.v * dx, u
    )


def boundary(n: int, alpha: float) -> Row:
    """Neumann control, observed in the middle of the square."""
    s = Setting(n)
    s.bcs, u = [], vd.Control(s.msh, alpha=alpha, lower=-3, upper=2)
    middle = mesh.locate_entities(s.msh, 2, lambda x: (abs(x[:2] - 0.5) < 0.38).all(axis=0))
    window = ufl.Measure("dx", s.msh, subdomain_data=mesh.meshtags(s.msh, 2, middle, 1))
    F = s.laplace + s.y * s.v * dx - u * s.v * ufl.ds
    return s.row(0.5 * (s.y - s.target) ** 2 * window(1, degree=4), F, u)


def convection(n: int, alpha: float) -> Row:
    """A Péclet number of 200."""
    s = Setting(n)
    s.solvers, u = [LU], vd.Control(s.msh, alpha=alpha, lower=-1, upper=0.5)
    F = 0.005 * s.laplace + (s.y.dx(0) + 0.5 * s.y.dx(1) - u) * s.v * dx
    return s.row(0.5 * (s.y - s.target) ** 2 * dx(degree=4), F, u)


def stokes(n: int, alpha: float) -> Row:
    """A force on a Taylor-Hood flow in a box that is open on the right."""
    velocity = basix.ufl.element("P", "triangle", 2, shape=(2,))
    s = Setting(n, 2, basix.ufl.mixed_element([velocity, basix.ufl.element("P", "triangle", 1)]))
    closed = s.walls[mesh.compute_midpoints(s.msh, 1, s.walls)[:, 0] < 1 - 1e-9]
    rest = fem.Function(s.V.sub(0).collapse()[0])
    dofs = fem.locate_dofs_topological((s.V.sub(0), rest.function_space), 1, closed)
    s.bcs, s.solvers = (
        [fem.dirichletbc(rest, dofs, s.V.sub(0))],
        [CHOLESKY | {"mat_mumps_icntl_14": 100}],
    )
    (w, p), (v, q) = ufl.split(s.y), ufl.split(s.v)
    u = vd.Control(s.msh, alpha=alpha, lower=-25, upper=25, shape=(2,))
    swirl = ufl.curl(64 * (s.x[0] * (1 - s.x[0]) * s.x[1] * (1 - s.x[1])) ** 2)
    F = (inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(u, v)) * dx
    return s.row(0.5 * (w - swirl) ** 2 * dx(degree=6), F, u)


def rubber(n: int, alpha: float, dim: int = 3) -> Row:
    """Three amplitudes on a nearly incompressible solid."""
    s = Setting(n, dim, ("P", 2, (dim,)))
    s.solvers, u = [CHOLESKY], vd.Amplitudes(s.msh, dim, alpha=alpha, lower=-1, upper=1)
    stress = 2 * ufl.sym(grad(s.y)) + 500 * div(s.y) * ufl.Identity(dim)
    F = (inner(stress, grad(s.v)) - s.x[1] * inner(u, s.v)) * dx
    return s.row(0.5 * (s.y[0] - s.target) ** 2 * dx(degree=4), F, u)


def lavrentiev(n: int, alpha: float, dim: int = 2) -> Row:
    """Two regularized bounds on the state."""
    s = Setting(n, dim)
    u, limits = vd.Control(s.msh, alpha=alpha), vd.Lavrentiev(epsilon=1e-4, lower=-0.06, upper=0.03)
    J = 0.5 * (s.y - s.target) ** 2 * dx(degree=4)
    return s.row(J, s.laplace - u * s.v * dx, u, state_constraint=limits)


def dirichlet(n: int, alpha: float) -> Row:
    """Control of all boundary values. The unit has given ones."""
    s = Setting(n)
    u, J = (
        vd.Control(s.msh, alpha=alpha, lower=-0.1, upper=0.05),
        0.5 * (s.y - s.target) ** 2 * dx(degree=4),
    )
    unit, bcs = s.row(J, s.laplace - u * s.v * dx, u).unit, [vd.dirichletbc(u, ufl.ds(s.msh))]
    return Row(lambda: vd.ControlProblem(J, s.laplace, s.y, u, bcs=bcs), unit, s.unknowns)


def coefficient(n: int, alpha: float) -> Row:
    """-Δy + u y = 10."""
    s = Setting(n)
    u, z = vd.Control(s.msh, alpha=alpha, lower=0, upper=40), 0.3 + s.target
    return s.row(0.5 * (s.y - z) ** 2 * dx(degree=4), s.laplace + (u * s.y - 10) * s.v * dx, u)


def state_bound(n: int, alpha: float) -> Row:
    """Bounds on the control, and one on the state."""
    s = Setting(n)
    u, J = (
        vd.Control(s.msh, alpha=alpha, lower=-10, upper=5),
        0.5 * (s.y - s.target) ** 2 * dx(degree=4),
    )
    return s.row(J, s.laplace - u * s.v * dx, u, constraints=[vd.Constraint(s.y, lower=-0.06)])


def budget(n: int, alpha: float) -> Row:
    """A bound on the integral of the control."""
    s = Setting(n)
    u = vd.Control(s.msh, alpha=alpha, lower=0, upper=5)
    J, limit = 0.5 * (s.y - s.target) ** 2 * dx(degree=4), vd.Constraint(u * dx, upper=0.5)
    return s.row(J, s.laplace - u * s.v * dx, u, constraints=[limit])


def sensors(n: int, alpha: float) -> Row:
    """A source from 60 readings."""
    s = Setting(n)
    u = vd.Control(s.msh, alpha=alpha, lower=-10, upper=5)
    points = np.random.default_rng(1).uniform(0.05, 0.95, (60, 2))
    readings = [float(s.target(tuple(point))) / 2 for point in points]
    return s.row(vd.Sensors(s.y, points, readings, weights=1 / 60), s.laplace - u * s.v * dx, u)


def cubic_in_time(n: int, alpha: float, steps: int = 20) -> Row:
    """∂y/∂t - Δy + 10 y³ = u. The unit is one sweep with DOLFINx's NonlinearProblem."""
    s = Setting(n)
    u, t = vd.Control(s.msh, alpha=alpha, lower=-100, upper=50), fem.Constant(s.msh, 0.0)
    a, old = s.laplace + 10 * s.y**3 * s.v * dx, fem.Function(s.V)
    J = 0.5 * (s.y - 10 * ufl.sin(2 * np.pi * t) * s.target) ** 2 * dx(degree=4)
    timing = {"times": np.linspace(0, 1, steps + 1), "time": t, "initial_state": 0.0, "bcs": s.bcs}

    def unit() -> float:
        s.y.x.array[:] = 0.0
        F = a + (steps * (s.y - old) - 50 * ufl.sin(2 * np.pi * t)) * s.v * dx
        options = {
            "petsc_options": CHOLESKY | {"snes_rtol": 1e-10},
            "petsc_options_prefix": "unit_",
        }
        step = petsc.NonlinearProblem(F, s.y, bcs=s.bcs, **options)

        def sweep() -> None:
            for t.value in timing["times"][1:]:
                old.x.array[:] = s.y.x.array
                step.solve()

        return seconds(sweep)

    F = a - u * s.v * dx
    return Row(lambda: vd.ParabolicControlProblem(J, F, s.y, u, **timing), unit, s.unknowns)


def cubic(n: int, alpha: float) -> Row:
    """-Δy + 10 y³ = u. The unit is one solve with DOLFINx's NonlinearProblem."""
    s = Setting(n)
    u, a = vd.Control(s.msh, alpha=alpha, lower=-100, upper=50), s.laplace + 10 * s.y**3 * s.v * dx
    row = s.row(0.5 * (s.y - 10 * s.target) ** 2 * dx(degree=4), a - u * s.v * dx, u)

    def unit() -> float:
        s.y.x.array[:] = 0.0
        options = {
            "petsc_options": CHOLESKY | {"snes_rtol": 1e-10},
            "petsc_options_prefix": "unit_",
        }
        return seconds(petsc.NonlinearProblem(a - 50 * s.v * dx, s.y, bcs=s.bcs, **options).solve)

    return Row(row.build, unit, row.unknowns)


def heat(n: int, alpha: float, steps: int = 50, final: bool = False, wall: bool = False) -> Row:
    """The heat equation. The unit is one sweep of implicit Euler, which keeps its factor.

    With `final`, only the last state is observed. With `wall`, the control heats one side.
    """
    s = Setting(n)
    u, t = vd.Control(s.msh, alpha=alpha, lower=-10, upper=5), fem.Constant(s.msh, 0.0)
    J, where = 0.5 * (s.y - ufl.sin(2 * np.pi * t) * s.target) ** 2 * dx(degree=4), dx
    if wall:
        side = mesh.locate_entities_boundary(s.msh, 1, lambda x: x[0] < 1e-9)
        s.bcs, where = [], ufl.ds(1, domain=s.msh, subdomain_data=mesh.meshtags(s.msh, 1, side, 1))
    timing = {"times": np.linspace(0, 1, steps + 1), "time": t, "initial_state": 0.0, "bcs": s.bcs}
    if final:
        J, timing["final_cost"] = None, 0.5 * (s.y - s.target) ** 2 * dx(degree=4)

    def unit() -> float:
        a = ufl.derivative(steps * s.y * s.v * dx + s.laplace, s.y)
        options = {"petsc_options": CHOLESKY, "petsc_options_prefix": "unit_"}
        step = petsc.LinearProblem(a, (steps * s.y + 1) * s.v * dx, u=s.y, bcs=s.bcs, **options)

        def sweep() -> None:
            step.solve()
            for _ in range(1, steps):
                step.b.zeroEntries()
                petsc.assemble_vector(step.b, step.L)
                petsc.set_bc(step.b, s.bcs)
                step.solver.solve(step.b, s.y.x.petsc_vec)

        return seconds(sweep)

    F = s.laplace - u * s.v * where
    return Row(lambda: vd.ParabolicControlProblem(J, F, s.y, u, **timing), unit, s.unknowns)


ROWS: dict[str, tuple[Callable[..., Row], dict[str, Any]]] = {
    "P1": (poisson, dict(n=384, alpha=1e-3)),
    "P1, small alpha": (poisson, dict(n=384, alpha=1e-6)),
    "P1, gmsh": (poisson, dict(n=256, alpha=1e-5, kind="unstructured")),
    "P2": (poisson, dict(n=128, alpha=1e-6, degree=2)),
    "P1, 3D": (poisson, dict(n=32, alpha=1e-6, dim=3)),
    "P1, 3D, gmsh": (poisson, dict(n=32, alpha=1e-5, dim=3, kind="unstructured")),
    "P2, 3D": (poisson, dict(n=12, alpha=1e-6, dim=3, degree=2)),
    "hexahedra": (poisson, dict(n=16, alpha=1e-6, dim=3, kind="hexahedra")),
    "boundary control": (boundary, dict(n=256, alpha=1e-7)),
    "convection": (convection, dict(n=256, alpha=1e-6)),
    "Stokes": (stokes, dict(n=64, alpha=1e-7)),
    "rubber, amplitudes": (rubber, dict(n=10, alpha=1e-6, dim=3)),
    "heat": (heat, dict(n=64, alpha=1e-3)),
    "heat, small alpha": (heat, dict(n=64, alpha=1e-6)),
    "heat, final cost": (heat, dict(n=64, alpha=1e-6, final=True)),
    "heated wall": (heat, dict(n=64, alpha=1e-6, final=True, wall=True)),
    "sensors": (sensors, dict(n=256, alpha=1e-7)),
    "budget": (budget, dict(n=256, alpha=1e-5)),
    "Lavrentiev": (lavrentiev, dict(n=128, alpha=1e-5)),
    "Lavrentiev, 3D": (lavrentiev, dict(n=20, alpha=1e-5, dim=3)),
    "cubic": (cubic, dict(n=192, alpha=1e-5)),
    "Dirichlet control": (dirichlet, dict(n=256, alpha=1e-4)),
    "coefficient": (coefficient, dict(n=128, alpha=1e-5)),
    "state bound": (state_bound, dict(n=128, alpha=1e-5)),
    "cubic, in time": (cubic_in_time, dict(n=48, alpha=1e-3)),
}
