"""The same problem with the tools that people use today."""

import warnings
from typing import Any

import numpy as np
import scipy.optimize
import ufl
from cases import Work
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from example import LOWER, LU, UPPER, Example
from scipy import sparse


def snes(example: Example) -> Work:
    """Newton on the coupled state and adjoint, with the kinks left to ordinary quadrature."""
    W = fem.functionspace(example.msh, ("Lagrange", 1, (2,)))
    both, test, z = fem.Function(W), ufl.TestFunction(W), example.target()
    u = ufl.min_value(
        UPPER, ufl.max_value(LOWER, -both[1] / fem.Constant(example.msh, example.alpha))
    )
    F = example.operator(both[0], test[0]) + example.operator(test[1], both[1])
    F -= u * test[0] * example.measure(degree=4) + (both[0] - z) * test[1] * example.dx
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
    lumped = fem.assemble_vector(fem.form(v * example.measure)).array
    acting = np.flatnonzero(lumped > 1e-12 * lumped.max())
    root = np.sqrt(lumped[acting])

    def work() -> tuple[Any, dict[str, Any]]:
        pyadjoint.get_working_tape().clear_tape()
        u, y = da.Function(V), da.Function(V)
        u.x.array[:] = LOWER
        problem = da.LinearProblem(
            example.operator(ufl.TrialFunction(V), v),
            u * v * example.measure,
            u=y,
            bcs=example.bcs,
            petsc_options_prefix="peer_",
            petsc_options=example.solver,
            adjoint_petsc_options=example.solver,
        )
        problem.solve()
        # Divided by alpha, the Hessian in the scaled variables is near the identity.
        cost = da.assemble_scalar(
            0.5 / example.alpha * (y - z) ** 2 * example.dx + 0.5 * u**2 * example.measure
        )
        reduced = pyadjoint.ReducedFunctional(cost, pyadjoint.Control(u))

        def evaluate(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            u.x.array[acting] = scaled / root
            return float(reduced(u)), reduced.derivative().x.array[acting] / root

        # It stops once the projected gradient is well below the discretization error.
        options = {"ftol": 1e-15, "gtol": 0.05 * root.max() * len(lumped) ** -0.75, "maxiter": 2000}
        bounds = scipy.optimize.Bounds(LOWER * root, UPPER * root)
        result = scipy.optimize.minimize(
            evaluate, LOWER * root, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        u.x.array[acting] = result.x / root
        return u, {"steps": int(result.nfev), "converged": bool(result.success)}

    return work


def ipopt(example: Example) -> Work:
    """IPOPT on the assembled quadratic program for the state and a P1 control."""
    import casadi

    warnings.simplefilter("ignore", FutureWarning)
    trial, v, z = ufl.TrialFunction(example.V), example.v, example.target()
    forms = [example.operator(trial, v), trial * v * example.dx, trial * v * example.measure]

    def work() -> tuple[Any, dict[str, Any]]:
        K, M, B = (fem.assemble_matrix(fem.form(a)).to_scipy() for a in forms)
        load, lumped = fem.assemble_vector(fem.form(z * v * example.dx)).array, B.diagonal()
        free = np.setdiff1d(np.arange(len(load)), example.walls)
        acting = np.flatnonzero(lumped > 1e-12 * lumped.max())
        # Each row has the size 1, and so has each unknown's share of the cost.
        scale = 1 / (example.alpha * lumped.max())
        H = scale * sparse.block_diag([M[free][:, free], example.alpha * B[acting][:, acting]])
        A = sparse.hstack([K[free][:, free], -B[free][:, acting]]) / lumped.max()
        H, A = (casadi.DM(sparse.csc_matrix(matrix)) for matrix in (H, A))
        x, factor = casadi.MX.sym("x", H.shape[0]), casadi.MX.sym("factor")
        none, multipliers = casadi.MX.sym("none", 0), casadi.MX.sym("multipliers", len(free))
        slope = np.r_[-scale * load[free], np.zeros(len(acting))]
        program = {"x": x, "f": casadi.dot(x, H @ x / 2 + slope), "g": A @ x}
        options = {
            "hess_lag": casadi.Function(
                "H", [x, none, factor, multipliers], [factor * casadi.triu(H)]
            ),
            "jac_g": casadi.Function("A", [x, none], [A @ x, casadi.MX(A)]),
            "print_time": False,
            "ipopt": {"print_level": 0, "sb": "yes", "mehrotra_algorithm": "yes", "tol": 1e-7}
            | dict.fromkeys(("hessian_constant", "jac_c_constant"), "yes"),
        }
        solver, open_ = casadi.nlpsol("qp", "ipopt", program, options), np.full(len(free), np.inf)
        ones, u = np.ones(len(acting)), fem.Function(example.V)
        found = solver(
            lbx=np.r_[-open_, LOWER * ones], ubx=np.r_[open_, UPPER * ones], lbg=0, ubg=0
        )
        u.x.array[acting] = np.ravel(found["x"])[len(free) :]
        return u, {"steps": solver.stats()["iter_count"], "converged": solver.stats()["success"]}

    return work
