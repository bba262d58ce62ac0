"""The paper's Dirichlet example and its relatives, whose optimal controls are known."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import vardisc_dolfinx as vd

LOWER, UPPER = 0.3, 1.0
# The ordering AMF factors 2D problems in half the time of the default one.
CHOLESKY = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,
}
LU = CHOLESKY | {"pc_type": "lu"}
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}


class Example:
    """The mesh, the space and the data. None of this is timed.

    The adjoint is -alpha times `wave`, so the optimal control is the clipped `wave`. The `kind` is
    "diffusion", "convection" at a Péclet number of 50, or "boundary" for a Neumann control.
    """

    def __init__(
        self, n: int, dim: int = 2, degree: int = 1, alpha: float = 1e-3, kind: str = "diffusion"
    ) -> None:
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        self.msh = msh = create(MPI.COMM_WORLD, *[n] * dim)
        self.V = fem.functionspace(msh, ("Lagrange", degree))
        msh.topology.create_connectivity(dim - 1, dim)
        self.facets = mesh.exterior_facet_indices(msh.topology)[: 0 if kind == "boundary" else None]
        self.walls = fem.locate_dofs_topological(self.V, dim - 1, self.facets)
        self.bcs = [fem.dirichletbc(0.0, self.walls, self.V)]
        self.dim, self.alpha, self.kind, self.v = dim, alpha, kind, ufl.TestFunction(self.V)
        self.diffusion, self.wind = (0.02, 1) if kind == "convection" else (1, 0)
        self.reaction, self.measure = (1, ufl.ds) if kind == "boundary" else (0, ufl.dx)
        self.solver = LU if self.wind else CHOLESKY
        x, shape = ufl.SpatialCoordinate(msh), ufl.cos if kind == "boundary" else ufl.sin
        self.wave = 2 * np.prod([shape(ufl.pi * x[i]) for i in range(dim)])
        self.exact = ufl.min_value(UPPER, ufl.max_value(LOWER, self.wave))
        # UFL's own estimate for the square of three sines would be 18.
        self.dx = ufl.dx(degree=2 * degree + 2)

    def operator(self, y: Any, v: Any) -> ufl.Form:
        """The bilinear form of the state equation."""
        lower = (self.wind * y.dx(0) + self.reaction * y) * v
        return (self.diffusion * ufl.inner(ufl.grad(y), ufl.grad(v)) + lower) * ufl.dx

    def target(self) -> ufl.core.expr.Expr:
        """The z for which `exact` is optimal. Multigrid keeps this solve out of the peak memory."""
        state = LinearProblem(
            self.operator(ufl.TrialFunction(self.V), self.v),
            self.exact * self.v * self.measure(degree=15 if self.dim == 2 else 5),
            bcs=self.bcs,
            petsc_options_prefix="forward_",
            petsc_options=LU if self.wind else MULTIGRID | {"ksp_rtol": 1e-13},
        ).solve()
        factor = self.diffusion * self.dim * np.pi**2 + self.reaction
        source = factor * self.wave - self.wind * self.wave.dx(0)
        return fem.Constant(self.msh, self.alpha) * source + state

    def error(self, control: Any) -> float:
        """The L² error of our control, or of a peer's UFL expression."""
        if isinstance(control, vd.Projection):
            return control.l2_error(self.exact)
        square = fem.form((control - self.exact) ** 2 * self.measure(degree=10))
        return float(np.sqrt(self.msh.comm.allreduce(fem.assemble_scalar(square))))
