"""Adaptive refinement wins the order back that a re-entrant corner takes away.

minimize  1/2 |y - z|^2 + alpha/2 |u|^2
where     -div grad y = u + f in an L-shaped domain,  y = 0 on its boundary,  -0.3 <= u <= 0.3
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli


def l_shape(n: int) -> mesh.Mesh:
    """The square from -1 to 1 without its fourth quadrant, with n cells per unit of length."""
    square = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [2 * n, 2 * n])
    left = mesh.locate_entities(square, 2, lambda x: x[0] < 1e-9)
    top = mesh.locate_entities(square, 2, lambda x: x[1] > -1e-9)
    return mesh.create_submesh(square, 2, np.union1d(left, top))[0]


def mode(msh: mesh.Mesh) -> tuple[ufl.core.expr.Expr, ufl.core.expr.Expr]:
    """s, which grows like r^(2/3) from the corner and is zero on the boundary, and -div grad s."""
    x = ufl.SpatialCoordinate(msh)
    harmonic = ufl.inner(x, x) ** (1 / 3) * ufl.sin(2 / 3 * (ufl.pi + ufl.atan2(-x[1], -x[0])))
    cutoff = (1 - x[0] ** 2) * (1 - x[1] ** 2)
    slopes = ufl.inner(ufl.grad(cutoff), ufl.grad(harmonic))
    return cutoff * harmonic, -2 * slopes - harmonic * ufl.div(ufl.grad(cutoff))


def exact(msh: mesh.Mesh) -> ufl.core.expr.Expr:
    """The optimal control."""
    return ufl.min_value(0.3, ufl.max_value(-0.3, mode(msh)[0]))


def build(msh: mesh.Mesh) -> vd.ControlProblem:
    """`adapt` calls this on every mesh. f and z are made so that y = s and p = -alpha s."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, (s, source), alpha = fem.Function(V), ufl.TestFunction(V), mode(msh), 1e-2
    msh.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    u = vd.Control(msh, alpha=alpha, lower=-0.3, upper=0.3)
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx
    F -= (source - exact(msh)) * v * ufl.dx(degree=8)
    J = 0.5 * (y - s - alpha * source) ** 2 * ufl.dx(degree=6)
    return vd.ControlProblem(J, F, y, u, bcs=[fem.dirichletbc(0.0, boundary, V)])


def draw(msh: mesh.Mesh, sizes: dict, errors: dict, path: str) -> None:
    """The mesh, and the errors against the number of unknowns."""
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure

    owned = msh.geometry.dofmaps[0][: msh.topology.index_map(2).size_local]
    cells = msh.comm.gather(msh.geometry.x[owned, :2])
    if cli.ROOT:
        figure = Figure(figsize=(9, 4.2), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.add_collection(PolyCollection(np.concatenate(cells), fc="none", ec="k", lw=0.15))
        left.set(xlim=(-1, 1), ylim=(-1, 1), aspect="equal", title="The last mesh")
        left.locator_params(nbins=4)
        for name in sizes:
            right.loglog(sizes[name], errors[name], "o-", label=name)
        N = np.array(sizes["adaptive"])
        right.loglog(N, errors["adaptive"][-1] * N[-1] / N / 2, "k--", lw=0.8, label="1 / N")
        right.set(xlabel="unknowns N", ylabel="L² error of the control")
        right.legend()
        figure.savefig(path, dpi=130)


if __name__ == "__main__":
    args = cli.arguments(__doc__, [4, 8, 16, 32, 64])
    table = cli.Table({"mesh": ">8", "N": "6d", "L2 error": ".3e", "estimate": ".3e"}, args.output)
    sizes, errors = {"uniform": [], "adaptive": []}, {"uniform": [], "adaptive": []}

    def note(name: str, solution: vd.Solution, estimate: float) -> None:
        """Add a row to the table and a point to the curve."""
        V = solution.state.function_space
        sizes[name].append(V.dofmap.index_map.size_global)
        errors[name].append(solution.control.l2_error(exact(V.mesh)))
        table.add(name, sizes[name][-1], errors[name][-1], estimate)

    # The solution grows like r^(2/3) from the corner, so uniform meshes lose the order: their error
    # falls more slowly than 1/N in the number of unknowns N. `estimate` tells that error from the
    # forms alone, without the exact solution.
    for n in args.sizes:
        problem = build(l_shape(n))
        solution = problem.solve()
        note("uniform", solution, problem.estimate(solution).error)

    # `adapt` solves, estimates and refines until the estimate is below `tol`. We ask for half the
    # error of the finest uniform mesh.
    tol = errors["uniform"][-1] / 2
    solution = vd.adapt(
        build, l_shape(2), tol=tol, callback=lambda r: note("adaptive", r.solution, r.error)
    )
    cli.save(solution, args.output)
    if args.output:
        draw(solution.state.function_space.mesh, sizes, errors, args.output / "corner.png")
