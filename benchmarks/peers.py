"""The same problem with the tools that people use today."""

from typing import Any

import numpy as np
import scipy.optimize
import ufl
from cases import Work
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from example import CHOLESKY, LOWER, LU, UPPER, Example, laplace


def snes(example: Example) -> Work:
    """Newton on the coupled state and adjoint, with the kinks left to ordinary quadrature."""
    W = fem.functionspace(example.msh, ("Lagrange", 1, (2,)))
    both, test, z = fem.Function(W), ufl.TestFunction(W), example.target()
    u = ufl.min_value(
        UPPER, ufl.max_value(LOWER, -both[1] / fem.Constant(example.msh, example.alpha))
    )
    F = laplace(both, test) - (u * test[0] + (both[0] - z) * test[1]) * example.dx
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(W, 1, example.facets), W)]
    options = LU | {"snes_rtol": 1e-9, "snes_stol": 0, "snes_max_it": 100}

    def work() -> tuple[Any, dict[str, Any]]:
        problem = NonlinearProblem(
            F, both, bcs=bcs, petsc_options_prefix="snes_", petsc_options=options
        )
        problem.solve()
        converged = problem.solver.getConvergedReason() > 0
        return u, {"steps": problem.solver.getIterationNumber(), "converged": converged}

    return work


def adjoint(example: Example) -> Work:
    """dolfinx-adjoint with a P1 control, and L-BFGS-B in variables scaled by the lumped mass."""
    import dolfinx_adjoint as da
    import pyadjoint

    V, v, z = example.V, example.v, example.target()
    root = np.sqrt(fem.assemble_vector(fem.form(v * ufl.dx)).array)

    def work() -> tuple[Any, dict[str, Any]]:
        pyadjoint.get_working_tape().clear_tape()
        u, y = da.Function(V), da.Function(V)
        u.x.array[:] = LOWER
        problem = da.LinearProblem(
            laplace(ufl.TrialFunction(V), v),
            u * v * ufl.dx,
            u=y,
            bcs=example.bcs,
            petsc_options_prefix="peer_",
            petsc_options=CHOLESKY,
            adjoint_petsc_options=CHOLESKY,
        )
        problem.solve()
        # Divided by alpha, the Hessian in the scaled variables is near the identity.
        cost = da.assemble_scalar((0.5 / example.alpha * (y - z) ** 2 + 0.5 * u**2) * example.dx)
        reduced = pyadjoint.ReducedFunctional(cost, pyadjoint.Control(u))

        def evaluate(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            u.x.array[:] = scaled / root
            return float(reduced(u)), reduced.derivative().x.array / root

        # It stops once the projected gradient is well below the discretization error.
        options = {"ftol": 1e-15, "gtol": 0.05 * root.max() ** 2.5, "maxiter": 200}
        bounds = scipy.optimize.Bounds(LOWER * root, UPPER * root)
        result = scipy.optimize.minimize(
            evaluate, LOWER * root, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        u.x.array[:] = result.x / root
        return u, {"steps": int(result.nfev), "converged": bool(result.success)}

    return work
