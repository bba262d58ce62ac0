"""The Neumann example and Table 2 of Hinze and Vierling, arXiv:0912.0488.

minimize  1/2 |y - z|^2 + 1/2 |u|^2
where     -div grad y + y = u in the unit square,  dy/dn = 0 on its boundary,  -1 <= u <= 1
"""

from mpi4py import MPI  # noqa: F401 (it must be loaded before DOLFINx)

import ufl
from dolfinx import fem, mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli, paper

PAPER_L2 = {
    16: 3.9866e-3, 32: 1.0025e-3, 64: 2.5188e-4, 128: 6.2936e-5, 256: 1.5740e-5, 512: 3.9346e-6,
}  # fmt: skip


def example(msh: mesh.Mesh) -> tuple[vd.ControlProblem, ufl.core.expr.Expr]:
    """The problem and its exact control."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = vd.Control(msh, alpha=1.0, lower=-1.0, upper=1.0)

    # The Neumann condition is natural, so there are no `bcs`.
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v - u * v) * ufl.dx

    # The optimum obeys -div grad p + p = y - z and u = clip(-p, -1, 1). The target z below makes
    # the adjoint p = -2 c, so the optimal control is r = clip(2 c). The paper prints the cosine
    # term with the opposite sign.
    x = ufl.SpatialCoordinate(msh)
    c = ufl.cos(ufl.pi * x[0]) * ufl.cos(ufl.pi * x[1])
    r = ufl.min_value(1.0, ufl.max_value(-1.0, 2 * c))
    z = 2 * (2 * ufl.pi**2 + 1) * c + paper.state_of(r, ufl.derivative(F, y))
    J = 0.5 * (y - z) ** 2 * ufl.dx

    return vd.ControlProblem(J, F, y, u), r


if __name__ == "__main__":
    args = cli.arguments(__doc__, list(PAPER_L2))
    paper.error_table(example, args, PAPER_L2, method="undamped", initial=-1.0, tol=1e-11)
