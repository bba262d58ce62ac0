"""Recover a conductivity from the noisy readings of four heating experiments, in SI units.

A steel plate of 100 x 60 mm has a flaw that conducts less, and an inclusion that conducts more. Its
edges are held at 300 K. Four heaters are switched on in turn, and 96 sensors read the temperature
with a noise of sigma = 0.03 K. With the readings z_ki, we

minimize  1/2 sum_k sum_i ((T_k(x_i) - z_ki) / sigma)^2 + alpha/2 |u|^2
where     -div(50 exp(m) grad T_k) = q_k,  k = 1, ..., 4,  and  m - l^2 div grad m = u

The last equation keeps the log-conductivity m smooth over the length l. The discrepancy principle
chooses alpha: the misfit is to be that of the noise. The readings come from quadratic elements on a
mesh of their own. If a mesh's error exceeds the noise, alpha comes out too small, to fit that too.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl.core.expr import Expr

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli

X, Y = np.meshgrid(np.linspace(0.006, 0.094, 12), np.linspace(0.006, 0.054, 8))
POINTS = np.column_stack([X.ravel(), Y.ravel(), 0 * X.ravel()])
HEATERS = [(0.018, 0.046), (0.05, 0.012), (0.05, 0.048), (0.082, 0.014)]
SIGMA, LENGTH = 0.03, 0.01


def bump(x: ufl.SpatialCoordinate, centre: tuple[float, float], radius: float) -> Expr:
    """A Gaussian of height 1."""
    return ufl.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / radius**2)


def truth(x: ufl.SpatialCoordinate) -> Expr:
    """The log-conductivity that we hope to find."""
    return 0.7 * bump(x, (0.07, 0.036), 0.012) - bump(x, (0.03, 0.024), 0.012)


def plate(n: int, degree: int = 1) -> tuple[fem.FunctionSpace, np.ndarray]:
    """A space with n cells along the plate, and its nodes on the edges."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.1, 0.06]], [n, round(0.6 * n)])
    V = fem.functionspace(msh, ("Lagrange", degree))
    msh.topology.create_connectivity(1, 2)
    return V, fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))


def experiment(m: Expr, T: Expr, v: ufl.Argument, heater: tuple[float, float]) -> ufl.Form:
    """The residual of the heat equation with one heater."""
    q = 2e7 * bump(ufl.SpatialCoordinate(v.ufl_function_space().mesh), heater, 0.01)
    return (50 * ufl.exp(m) * ufl.inner(ufl.grad(T), ufl.grad(v)) - q * v) * ufl.dx(degree=3)


def measure() -> np.ndarray:
    """The noisy readings, with a row for each experiment. All ranks get the same."""
    V, edges = plate(80, degree=2)
    msh, readings = V.mesh, np.zeros((len(HEATERS), len(POINTS)))
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, 2), POINTS)
    cells = geometry.compute_colliding_cells(msh, near, POINTS)
    here = np.diff(cells.offsets) > 0
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    options = {"bcs": [fem.dirichletbc(300.0, edges, V)], "petsc_options": direct}
    for row, heater in zip(readings, HEATERS, strict=True):
        m = truth(ufl.SpatialCoordinate(msh))
        a, L = ufl.system(experiment(m, ufl.TrialFunction(V), ufl.TestFunction(V), heater))
        T = LinearProblem(a, L, petsc_options_prefix="true_", **options).solve()
        row[here] = T.eval(POINTS[here], cells.array[cells.offsets[:-1][here]]).ravel()
    msh.comm.Allreduce(MPI.IN_PLACE, readings, MPI.MAX)
    return readings + SIGMA * np.random.default_rng(0).standard_normal(readings.shape)


def inverse_problem(n: int, readings: np.ndarray) -> vd.ControlProblem:
    """The problem on a mesh with n cells along the plate."""
    V, edges = plate(n)

    # The log-conductivity is a block of the state. So the control enters linearly, and needs no
    # space. Its alpha is of no account, since `misfit` chooses another.
    m, w, u = fem.Function(V), ufl.TestFunction(V), vd.Control(V.mesh, alpha=1.0)
    smoothing = (LENGTH**2 * ufl.inner(ufl.grad(m), ufl.grad(w)) + (m - u) * w) * ufl.dx

    # Each experiment is a further block, with its own equation, edges and readings.
    spaces = [V.clone() for _ in HEATERS]
    T, v = [fem.Function(W) for W in spaces], [ufl.TestFunction(W) for W in spaces]
    F = [experiment(m, *each) for each in zip(T, v, HEATERS, strict=True)]
    bcs = [fem.dirichletbc(300.0, edges, W) for W in spaces]
    misfits = [
        vd.Sensors(Tk, POINTS, z, weights=SIGMA**-2) for Tk, z in zip(T, readings, strict=True)
    ]
    return vd.ControlProblem(misfits, [smoothing, *F], [m, *T], u, bcs=bcs)


def norm(f: Expr) -> float:
    """The L2 norm."""
    return np.sqrt(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(f**2 * ufl.dx))))


def compare(found: fem.Function, readings: np.ndarray, path: Path) -> None:
    """Draw the truth, the sensors and the result side by side."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 2.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    V = found.function_space
    exact, x = fem.Function(V), ufl.SpatialCoordinate(V.mesh)
    exact.interpolate(fem.Expression(truth(x), V.element.interpolation_points))
    style = {"vmin": -1.0, "vmax": 1.0, "cmap": "RdBu_r"}
    vd.clip(exact, None, None).plot(ax=left, title="true log-conductivity", **style)
    vd.clip(found, None, None).plot(ax=right, title="recovered", **style)
    dots = middle.scatter(*POINTS.T[:2], c=readings[0], s=25)
    middle.plot(*np.transpose(HEATERS), "r+", markersize=14)
    middle.set(xlabel="x", ylabel="y", xlim=(0, 0.1), ylim=(0, 0.06), aspect=1)
    middle.set_title("heaters (+), and readings with the first, in K", fontsize="medium")
    figure.colorbar(dots, middle.inset_axes((1.04, 0, 0.04, 1)))
    if cli.ROOT:
        figure.savefig(path, dpi=110)


if __name__ == "__main__":
    args = cli.arguments(__doc__, [40, 60])
    columns = {"n": "d", "alpha": ".2e", "misfit": ".1f", "error": ".3f"}
    table, readings, solution = cli.Table(columns, args.output), measure(), None
    for n in args.sizes:
        # Noise alone adds 1/2 to the cost for each reading. A finer mesh starts from the last
        # solution, and from its alpha.
        solution = inverse_problem(n, readings).solve(misfit=readings.size / 2, initial=solution)
        m = solution.state[0]
        exact = truth(ufl.SpatialCoordinate(m.function_space.mesh))
        table.add(n, solution.alpha, solution.state_cost, norm(m - exact) / norm(exact))
    cli.save(solution, args.output)
    if args.output:
        compare(m, readings, args.output / "comparison.png")
