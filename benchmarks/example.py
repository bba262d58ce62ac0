"""The paper's Dirichlet example and its 3D analogue, on DOLFINx's own meshes."""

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


def laplace(y: Any, v: Any) -> ufl.Form:
    """The form of -Δy."""
    return ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx


class Example:
    """The mesh, the space and the data. None of this is timed."""

    def __init__(self, n: int, dim: int = 2, degree: int = 1, alpha: float = 1e-3) -> None:
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        self.msh = msh = create(MPI.COMM_WORLD, *[n] * dim)
        self.V = fem.functionspace(msh, ("Lagrange", degree))
        msh.topology.create_connectivity(dim - 1, dim)
        self.facets = mesh.exterior_facet_indices(msh.topology)
        dofs = fem.locate_dofs_topological(self.V, dim - 1, self.facets)
        self.bcs = [fem.dirichletbc(0.0, dofs, self.V)]
        self.dim, self.alpha, self.v = dim, alpha, ufl.TestFunction(self.V)
        x = ufl.SpatialCoordinate(msh)
        self.sine = np.prod([ufl.sin(ufl.pi * x[i]) for i in range(dim)])
        self.exact = ufl.min_value(UPPER, ufl.max_value(LOWER, 2 * self.sine))
        # UFL's own estimate for the square of three sines would be 18.
        self.dx = ufl.dx(degree=2 * degree + 2)

    def forward(self, load: ufl.Form, options: dict[str, Any] | None = None) -> fem.Function:
        """One solve with DOLFINx's LinearProblem."""
        return LinearProblem(
            laplace(ufl.TrialFunction(self.V), self.v),
            load,
            bcs=self.bcs,
            petsc_options_prefix="forward_",
            petsc_options=options or (CHOLESKY if self.dim == 2 else MULTIGRID),
        ).solve()

    def target(self) -> ufl.core.expr.Expr:
        """The z for which `exact` is optimal. Multigrid keeps this solve out of the peak memory."""
        load = self.exact * self.v * ufl.dx(degree=15 if self.dim == 2 else 5)
        state = self.forward(load, MULTIGRID | {"ksp_rtol": 1e-13})
        return fem.Constant(self.msh, 2 * self.dim * np.pi**2 * self.alpha) * self.sine + state

    def error(self, control: Any) -> float:
        """The L² error of our control, or of a peer's UFL expression."""
        if isinstance(control, vd.Projection):
            return control.l2_error(self.exact)
        square = fem.assemble_scalar(fem.form((control - self.exact) ** 2 * ufl.dx(degree=10)))
        return float(np.sqrt(self.msh.comm.allreduce(square)))
