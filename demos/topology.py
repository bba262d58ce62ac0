"""Find the stiffest cantilever that takes 40 % of a box: topology optimization with SIMP.

The beam is clamped on the left, and pulled down at the middle of its right end. With its density u
and its displacement y, we

minimize  (load, y) + beta/2 |grad u|^2
where     -div((0.001 + u^3) sigma(y)) = 0,  0 <= u <= 1,  mean of u <= 0.4

The cube makes grey material poor value, so the optimum is black and white. The cost on the gradient
gives its borders a width, and so keeps fine meshes from growing ever finer struts.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.core.expr import Expr

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli

SHARE, BETA, POISSON = 0.4, 4e-3, 0.3


def beam(n: int) -> tuple[fem.FunctionSpace, fem.DirichletBC]:
    """The space of displacements on 2n x n squares, and the clamp."""
    box, cell = [[0, 0], [2, 1]], mesh.CellType.quadrilateral
    msh = mesh.create_rectangle(MPI.COMM_WORLD, box, [2 * n, n], cell)
    V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    return V, fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)


def work(v: fem.Function | ufl.Argument) -> ufl.Form:
    """The work of the load along a displacement. For the state, that is the compliance."""
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    return ufl.conditional(ufl.And(x[0] > 1.999, abs(x[1] - 0.5) < 0.1), -1.0, 0.0) * v[1] * ufl.ds


def equilibrium(u: Expr, y: Expr, v: ufl.Argument) -> ufl.Form:
    """The residual of plane stress, for a Young's modulus of 0.001 + u^3."""
    strain = ufl.sym(ufl.grad(y))
    stress = (strain + POISSON / (1 - POISSON) * ufl.div(y) * ufl.Identity(2)) / (1 + POISSON)
    return (1e-3 + u**3) * ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=3) - work(v)


def cantilever(n: int) -> vd.ControlProblem:
    """The problem on 2n x n squares."""
    V, wall = beam(n)
    y, v = fem.Function(V), ufl.TestFunction(V)

    # The control is cubed, so it gets a space. It has no cost of its own but that in J.
    Q = fem.functionspace(V.mesh, ("Lagrange", 1))
    u = vd.Control(V.mesh, alpha=0.0, lower=0.0, upper=1.0, space=Q)
    J = work(y) + BETA / 2 * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx
    volume = vd.Constraint(u * ufl.dx, upper=2 * SHARE)
    return vd.ControlProblem(J, equilibrium(u, y, v), y, u, bcs=[wall], constraints=[volume])


if __name__ == "__main__":
    args = cli.arguments(__doc__, [20, 40, 60])
    columns = {"n": "d", "compliance": ".4f", "share": ".4f", "steps": "d", "PDE solves": "d"}
    table = cli.Table(columns, args.output)
    for n in args.sizes:
        # The problem has many local minima. Evenly spread material is the usual start.
        solution = cantilever(n).solve(initial=SHARE)
        value = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(work(solution.state))))
        solves = sum(step.pde_solves for step in solution.history)
        table.add(n, value, solution.control.integral() / 2, solution.iterations, solves)
    cli.save(solution, args.output)
    if args.output:  # Without its bounds, the picture has no lines around the active sets.
        density = vd.clip(solution.control.function, None, None)
        density.plot(args.output / "control.png", title="density", cmap="Greys")
