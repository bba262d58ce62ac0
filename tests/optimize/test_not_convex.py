"""Problems with saddle points and negative curvature, for both kinds of control."""

from contextlib import suppress

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from helpers import boundary_dofs, bubble, poisson, reaction, unit_mesh
from ufl import ds, dx, exp, grad, inner

import vardisc_dolfinx as vd

KINDS = pytest.mark.parametrize("discretized", [False, True])


def control(msh, discretized, **arguments):
    return {"space": fem.functionspace(msh, ("P", 1)) if discretized else None} | arguments


def first_eigenvalue(n):
    V = fem.functionspace(unit_mesh(2, n, MPI.COMM_SELF), ("P", 1))
    z, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    inside = np.setdiff1d(np.arange((n + 1) ** 2), boundary_dofs(V))
    K, M = (
        fem.assemble_matrix(fem.form(a * dx)).to_dense() for a in (inner(grad(z), grad(v)), z * v)
    )
    return scipy.linalg.eigh(K[np.ix_(inside, inside)], M[np.ix_(inside, inside)])[0][0]


@pytest.mark.short
@KINDS
@pytest.mark.parametrize("lower", [None, 0.0])
def test_a_start_at_a_maximum_is_left(discretized, lower):
    """y is constant, and (y² - 1)² + alpha/2 y² is least at y² = 1 - alpha/4."""
    msh = unit_mesh(2, 4)
    p = reaction(msh, **control(msh, discretized, alpha=0.4, lower=lower))
    p.J = (p.y**2 - 1) ** 2 * dx
    assert p.solve().objective == pytest.approx(0.01 + 0.2 * 0.9, rel=1e-10)


def test_a_concave_quadratic_cost_needs_a_space():
    """y equals u, and -y²/2 + alpha/2 u² is least at the upper bound."""
    msh = unit_mesh(2, 4)
    plain, given = (
        reaction(msh, **control(msh, discretized, alpha=0.4, lower=0.0, upper=2.0))
        for discretized in (False, True)
    )
    for p in (plain, given):
        p.J = -0.5 * p.y**2 * dx
    with pytest.raises(ValueError, match=r"not convex.*space="):
        plain.solve()
    assert given.solve().objective == pytest.approx(-2 + 0.2 * 4, rel=1e-10)

    a = vd.Amplitudes(msh, 1, alpha=0.0, lower=0.0, upper=2.0)
    plain.J += 0.2 * a[0] ** 2 * dx(msh)
    plain.F, plain.u = ufl.replace(plain.F, {plain.u: a[0]}), a
    assert plain.solve().objective == pytest.approx(-2 + 0.2 * 4, rel=1e-10)


def test_newton_steps_are_taken_where_alpha_outweighs_a_concave_cost():
    """y equals u, and (u² - 0.8 u²)/2 + u⁴/400 - 0.21 u is convex, with its minimum at 1."""
    p = reaction(unit_mesh(2, 3), alpha=1.0)
    p.J = (-0.4 * p.y**2 + p.y**4 / 400 - 0.21 * p.y) * dx
    solution = p.solve()
    assert solution.control.max_error(1.0) < 1e-9
    assert solution.iterations <= 5


def test_a_start_without_slope_and_curvature_is_left():
    p = reaction(unit_mesh(2, 3))
    u = vd.Amplitudes(msh := p.u.msh, 1, alpha=0, lower=0, upper=1)
    p.J, p.F, p.u = (p.y - 0.125) ** 2 * dx(msh), ufl.replace(p.F, {p.u: u[0] ** 3}), u
    assert p.solve().control == pytest.approx([0.5])


@KINDS
@pytest.mark.parametrize("start", [None, 45.0, 1.0, 1000.0])
@pytest.mark.parametrize("upper", [1.0, None])
def test_the_cheapest_state_of_norm_one_is_an_eigenfunction(discretized, start, upper):
    msh = unit_mesh(2, 6)
    p = poisson(msh, 0.0, **control(msh, discretized, alpha=1e-4))
    problem = p.problem(constraints=[vd.Constraint(p.y**2 * dx, lower=1.0, upper=upper)])
    initial = start and fem.Constant(msh, start) * (1 + ufl.SpatialCoordinate(msh)[0]) * bubble(msh)
    solution = problem.solve(initial=initial)
    assert solution.objective == pytest.approx((1 + 1e-4 * first_eigenvalue(6) ** 2) / 2, rel=1e-9)
    assert solution.iterations < 60


def test_a_cost_that_only_a_constraint_bounds():
    msh = unit_mesh(2, 6)
    p = poisson(msh, 0.0, **control(msh, True, alpha=0))
    p.J = -(p.y**2) * dx
    solution = p.problem(constraints=[vd.Constraint(p.u**2 * dx, upper=1.0)]).solve()
    assert solution.objective == pytest.approx(-(first_eigenvalue(6) ** -2), rel=1e-9)


@KINDS
def test_a_nonlinear_constraint_that_cannot_be_met(discretized):
    msh = unit_mesh(2, 4)
    p = poisson(msh, 0.0, **control(msh, discretized, alpha=1e-4, lower=-1, upper=1))
    with pytest.raises(vd.ConvergenceError, match="cannot be met"):
        p.problem(constraints=[vd.Constraint(p.y**2 * dx, lower=1.0)]).solve()


@pytest.mark.parametrize("in_time", [False, True])
def test_damped_steps_go_on_from_a_checkpoint(in_time, shared_path):
    """Runs of three steps each come to the end, although the adjoint's controls lie far off."""
    msh = unit_mesh(2, 4)
    p = poisson(msh, 0.0, alpha=1e-8, lower=-0.9, upper=5)
    # A robust misfit is not convex, so the model of Gauss and Newton needs damping too.
    p.J = ufl.ln(1 + (100 * (p.y - bubble(msh) / 30)) ** 2) / 2e4 * dx
    gain, v = vd.Amplitudes(msh, 1, alpha=1e-3), p.F.arguments()[0]
    p.F, p.u = ((1 + p.u) * inner(grad(p.y), grad(v)) - (1 + gain[0]) * v) * dx, [p.u, gain]
    problem = p.in_time() if in_time else p.problem()
    whole, found = problem.solve(), None
    assert whole.iterations > 6
    for _ in range(whole.iterations):
        p.y.x.array[:] = 0.0
        with suppress(vd.ConvergenceError):
            found = problem.solve(max_iterations=3, checkpoint=shared_path / "run.h5")
            break
    assert found.objective == pytest.approx(whole.objective, rel=1e-8)


def test_a_far_bound_does_not_loosen_the_other():
    p = reaction()
    p.F += p.y**3 * p.F.arguments()[0] * dx
    solution = p.problem(constraints=[vd.Constraint(p.u * dx, lower=-1e12, upper=0.1)]).solve()
    assert solution.control.integral() == pytest.approx(0.1, rel=1e-10)


def test_a_state_bound_without_a_gradient_at_the_start():
    p = reaction()
    u = vd.Amplitudes(p.u.msh, 1, alpha=1.0)
    p.J, p.F, p.u = None, ufl.replace(p.F, {p.u: u[0] ** 2}), u
    solution = p.problem(constraints=[vd.Constraint(p.y, lower=4.0)]).solve()
    assert abs(solution.control) == pytest.approx([2.0])


@pytest.mark.long
def test_a_lens_for_a_wave():
    """The cost is concave. No Function of a space does as well as the undiscretized control."""
    found = []
    for discretized in (False, True):
        msh = unit_mesh(2, 16)
        W, x, k = fem.functionspace(msh, ("P", 1, (2,))), ufl.SpatialCoordinate(msh), 12.0
        y, v = fem.Function(W), ufl.TestFunction(W)
        u = vd.Control(msh, **control(msh, discretized, alpha=1e-3, lower=0, upper=1))
        F = (inner(grad(y), grad(v)) - k**2 * (1 + u) * inner(y, v)) * dx
        F += k * (y[1] * v[0] - y[0] * v[1] - ufl.conditional(x[0] < 1e-6, 2, 0) * v[1]) * ds
        J = -20 * exp(-100 * ((x[0] - 0.8) ** 2 + (x[1] - 0.5) ** 2)) * y**2 * dx(degree=4)
        found.append(vd.ControlProblem(J, F, y, u).solve())
        assert found[-1].iterations < 60
        assert found[-1].error_bound < 1e-8
    assert found[0].objective < found[1].objective < -2


@pytest.mark.long
def test_no_step_of_a_tomography_takes_thousands_of_solves():
    msh = unit_mesh(2, 10)
    V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh) - ufl.as_vector([0.5, 0.5])
    R = fem.functionspace(msh, basix.ufl.real_element("triangle", ()))
    spaces = [S.clone() for S in 2 * [V] + 2 * [R]]
    y, v = [fem.Function(S) for S in spaces], ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    u, J, F = vd.Control(msh, alpha=1e-6, lower=0.2, upper=5, reference=1.0), [], 0
    for i, flux in enumerate([x[0], x[0] * x[1]]):
        J.append((y[i] - 0.3 * flux) ** 2 * ds)
        F += (
            u * inner(grad(y[i]), grad(v[i])) * dx
            + ((y[2 + i] - flux) * v[i] + y[i] * v[2 + i]) * ds
        )
    solution = vd.ControlProblem(J, F, y, u).solve()
    assert max(step.pde_solves for step in solution.history) < 1000
    assert solution.error_bound < 1e-7
