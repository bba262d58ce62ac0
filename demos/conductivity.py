"""Recover a conductivity from temperature sensors, in SI units, on a graded gmsh mesh.

A steel plate of 100 x 60 mm is heated by 1 MW/m^3, and its edges are held at 300 K. A flaw lowers
its conductivity of 50 W/(m K) by up to 20. With the readings z_i of 96 sensors, we

minimize  1/2 sum (T(x_i) - z_i)^2 + alpha/2 |u|^2
where     -div((50 + u) grad T) = 1e6,  -20 <= u <= 0

The readings come from a forward solve with the true flaw. Needs gmsh.
"""

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli

X, Y = np.meshgrid(np.linspace(0.006, 0.094, 12), np.linspace(0.006, 0.054, 8))
POINTS = np.column_stack([X.ravel(), Y.ravel(), 0 * X.ravel()])


def plate(n: int, grading: float) -> mesh.Mesh:
    """About n cells along the plate, and `grading` times smaller ones at a corner."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if cli.ROOT:
        surface = gmsh.model.occ.addRectangle(0, 0, 0, 0.1, 0.06)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [surface], 1)
        corners = gmsh.model.getEntities(0)
        gmsh.model.mesh.setSize(corners, 0.1 / n)
        gmsh.model.mesh.setSize(corners[:1], 0.1 / n / grading)
        gmsh.model.mesh.generate(2)
    msh = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2).mesh
    gmsh.finalize()
    return msh


def readings(T: fem.Function) -> np.ndarray:
    """The values of T at the sensors, on all ranks."""
    msh = T.function_space.mesh
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, 2), POINTS)
    cells = geometry.compute_colliding_cells(msh, near, POINTS)
    here, values = np.diff(cells.offsets) > 0, np.zeros(len(POINTS))
    values[here] = T.eval(POINTS[here], cells.array[cells.offsets[:-1][here]]).ravel()
    msh.comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
    return values


def recover(n: int, grading: float = 4) -> tuple[vd.Solution, float]:
    """The solution, and its relative distance from the true flaw."""
    msh = plate(n, grading)
    V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
    T, v = fem.Function(V), ufl.TestFunction(V)
    msh.topology.create_connectivity(1, 2)
    edges = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    bcs = [fem.dirichletbc(300.0, edges, V)]

    # The control multiplies the state, so the problem is nonlinear and its answer a local one. With
    # the adjoint p, whose sources are the misfits at the sensors, it obeys
    #     u = clip(grad T . grad p / alpha).
    # alpha has the unit K^2 / ((W/(m K))^2 m^2). The upper bound says that a flaw conducts less.
    u = vd.Control(msh, alpha=1e-2, lower=-20.0, upper=0.0)
    F = ((50 + u) * ufl.inner(ufl.grad(T), ufl.grad(v)) - 1e6 * v) * ufl.dx

    # An ordinary DOLFINx solve, with the true flaw in the place of u, gives the readings.
    flaw = -20 * ufl.exp(-((x[0] - 0.035) ** 2 + (x[1] - 0.015) ** 2) / 0.012**2)
    a, L = ufl.system(ufl.replace(F, {u: flaw, T: ufl.TrialFunction(V)}))
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    truth = LinearProblem(a, L, bcs=bcs, petsc_options=direct, petsc_options_prefix="true_").solve()

    # Sensors is the cost 1/2 sum (T(x_i) - z_i)^2. The points need not be nodes of the mesh.
    solution = vd.ControlProblem(vd.Sensors(T, POINTS, readings(truth)), F, T, u, bcs=bcs).solve()
    size = np.sqrt(msh.comm.allreduce(fem.assemble_scalar(fem.form(flaw**2 * ufl.dx))))
    return solution, solution.control.l2_error(flaw) / size


if __name__ == "__main__":
    args = cli.arguments(__doc__, [16, 32, 48])
    table = cli.Table({"n": "d", "objective": ".5e", "steps": "d", "error": ".3f"}, args.output)
    for n in args.sizes:
        solution, error = recover(n)
        table.add(n, solution.objective, solution.iterations, error)
    cli.save(solution, args.output)
