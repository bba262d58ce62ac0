"""The Dirichlet example and Table 1 of Hinze and Vierling, arXiv:0912.0488.

minimize  1/2 |y - z|^2 + alpha/2 |u|^2
where     -div grad y = u in the unit square,  y = 0 on its boundary,  0.3 <= u <= 1
"""

from mpi4py import MPI  # noqa: F401 (it must be loaded before DOLFINx)

import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli, paper

PAPER_L2 = {
    16: 2.5865e-3, 32: 6.5043e-4, 64: 1.6090e-4, 128: 4.0844e-5, 256: 1.0025e-5, 512: 2.5318e-6,
}  # fmt: skip


def example(msh: mesh.Mesh, alpha: float = 1e-3) -> tuple[vd.ControlProblem, ufl.core.expr.Expr]:
    """The problem and its exact control."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    msh.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    bc = fem.dirichletbc(0.0, boundary, V)

    # The control is a symbol. It has no function space and no degrees of freedom. F is the weak
    # form (grad y, grad v) - (u, v) = 0, written as for a forward solve.
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = vd.Control(msh, alpha=alpha, lower=0.3, upper=1.0)
    F = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx - u * v * ufl.dx

    # The solver derives the adjoint p and the optimality condition itself:
    #     -div grad p = y - z,    u = clip(-p/alpha, 0.3, 1).
    # To know the answer, we work backwards. With s = sin(pi x) sin(pi y), the target z below gives
    # p = -2 alpha s, so the optimal control is r = clip(2 s). The paper prints the sine term with
    # the opposite sign.
    x = ufl.SpatialCoordinate(msh)
    s = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    r = ufl.min_value(1.0, ufl.max_value(0.3, 2 * s))
    z = fem.Constant(msh, 4 * ufl.pi**2 * alpha) * s + paper.state_of(r, ufl.derivative(F, y), [bc])

    # J holds the cost of the state only. The term alpha/2 |u|^2 comes with the control.
    J = 0.5 * (y - z) ** 2 * ufl.dx

    return vd.ControlProblem(J, F, y, u, bcs=[bc]), r


if __name__ == "__main__":
    args = cli.arguments(__doc__, list(PAPER_L2))
    paper.error_table(example, args, PAPER_L2, method="undamped", initial=0.3, tol=1e-11)
