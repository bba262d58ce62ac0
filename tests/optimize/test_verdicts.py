"""What comes back as converged is a minimum, and what comes back as certified is proved."""

import warnings

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import function, reaction, unit_mesh
from ufl import dx, grad, inner

import vardisc_dolfinx as vd
from vardisc_dolfinx.models import objective

pytestmark = pytest.mark.short


def direct(cost, msh, **control):
    """A problem whose state is the control, with the cost of that as its `J`."""
    m = len(control["lower"])
    V = fem.functionspace(msh, ("DG", 0, (m,)))
    y, a = fem.Function(V), vd.Amplitudes(msh, m, **control)
    return vd.ControlProblem(cost(y) * dx, inner(y - a, ufl.TestFunction(V)) * dx, y, a)


@pytest.mark.parametrize("alpha", [0.0, 0.1])
@pytest.mark.parametrize("signs", [(1, 1, 1), (1, -1, 1), (-1, -1, 1)])
def test_a_saddle_in_a_corner_is_left(alpha, signs):
    """The most concave direction leads out of the bounds. A fourth amplitude moves meanwhile."""

    def cost(y):
        a, b, c = (sign * y[k] for k, sign in enumerate(signs))
        return (
            a**2 + b**2 + c**2 - 3 * a * b + 20 * (a + b) * c + (y[3] - 1) ** 2 + y[3] ** 4 / 1e30
        )

    lower, upper = np.minimum([*signs, -9], 0), np.maximum([*signs, 9], 0)
    solution = direct(cost, unit_mesh(1, 3), alpha=alpha, lower=lower, upper=upper).solve()
    assert solution.control == pytest.approx([*signs[:2], 0, 2 / (2 + alpha)], abs=1e-8)


@pytest.mark.parametrize("unit", [1.0, 1e9, 1e-6])
def test_amplitudes_without_slope_and_curvature_beside_a_regular_one(unit):
    def cost(y):
        a, b, c, d = y / fem.Constant(msh, unit)
        return (a - 1) ** 2 + (b**3 + 8) ** 2 + (c**3 - 1) ** 2 + (d**3 + 1) ** 2

    msh = unit_mesh(1, 3)
    solution = direct(cost, msh, alpha=0.0, lower=[None, None, 0, 0]).solve()
    assert solution.control / unit == pytest.approx([1, -2, 1, 0], abs=1e-4)


@pytest.mark.parametrize("smooth", [True, False])
def test_a_cubed_field_leaves_zero(smooth):
    """Without a cost on its gradient, it must do so although the target's mean is negative."""
    msh = unit_mesh(2, 4)
    Q = fem.functionspace(msh, ("P", 1) if smooth else ("DG", 0))
    u = vd.Control(msh, alpha=0.0, lower=0.0, upper=1.0, space=Q)
    y, v = fem.Function(Q), ufl.TestFunction(Q)
    target = function(msh, lambda x: np.where(smooth | (x[0] < 0.25), 0.125, -1.0), ("DG", 0))
    J = ((y - target) ** 2 + (inner(grad(u), grad(u)) if smooth else 0)) * dx
    solution = vd.ControlProblem(J, (y - u**3) * v * dx, y, u).solve()
    assert solution.control.integral() == pytest.approx(0.5 if smooth else 0.125, rel=1e-6)


def test_a_control_that_rounding_swamps_raises():
    """y' = 18 y + u grows by ten digits, so the control is a small difference of large terms."""
    p = reaction(unit_mesh(2, 2))
    a = vd.Amplitudes(p.u.msh, 1, alpha=1e-2)
    p.F = ufl.replace(p.F, {p.u: a[0] + 19 * p.y})
    p.J, p.u = p.y**2 * dx, a
    with pytest.raises(vd.ConvergenceError, match="Rounding limits") as failure:
        p.in_time(times=np.linspace(0, 1, 41), initial_state=1.0).solve()
    assert not failure.value.solution.converged


@pytest.mark.parametrize("kind", ["field", "amplitudes", "discretized"])
@pytest.mark.parametrize("why", ["at rest", "by symmetry"])
def test_an_optimal_control_of_zero_is_no_failure(kind, why):
    msh = unit_mesh(2, 8)
    p = reaction(
        msh, alpha=1e-6, space=fem.functionspace(msh, ("P", 1)) if kind[0] == "d" else None
    )
    x, v, symbol = ufl.SpatialCoordinate(msh), p.F.arguments()[0], p.u
    if kind == "amplitudes":
        p.u = vd.Amplitudes(msh, 1, alpha=1e-6)
        p.F = ufl.replace(p.F, {symbol: p.u[0]})
    if why == "at rest":
        p.F, p.J = p.F - 293.15 * v * dx, (p.y - 293.15) ** 2 * dx
    elif kind == "amplitudes":
        p.J = (p.y - x[0] + 0.5) ** 2 * dx
    else:  # The target is orthogonal to all linear functions on each cell.
        cubic = function(msh, lambda x: np.sin(9 * x[0]), ("DG", 3))
        w, linear = ufl.TestFunction(Q := fem.functionspace(msh, ("DG", 1))), ufl.TrialFunction(Q)
        options = {"petsc_options_prefix": "l2_", "petsc_options": {"ksp_rtol": 1e-16}}
        part = fem.petsc.LinearProblem(linear * w * dx, cubic * w * dx, **options).solve()
        p.J = (p.y - cubic + part) ** 2 * dx
    with warnings.catch_warnings(action="error", category=UserWarning):
        solution = p.solve()
    assert solution.history[-1].norm < 1e-7


@pytest.mark.serial
@pytest.mark.parametrize("degree", [3, 7, 8])
def test_a_rule_with_a_negative_weight(degree, monkeypatch):
    """A weight that peaks where the rule is negative makes M indefinite. A smooth one does not."""
    msh = unit_mesh(3, 1, MPI.COMM_SELF)
    p = reaction(msh, ("P", 2), alpha=1.0)
    x = ufl.SpatialCoordinate(msh)
    if degree > 3:
        with monkeypatch.context() as patched:  # No factorization is needed for the proof.
            patched.setattr(objective, "is_semidefinite", None)
            p.J = ufl.exp(x[0]) * (p.y - 1) ** 2 * dx(degree=degree)
            assert p.solve().certified
    points, weights = basix.make_quadrature(msh.basix_cell(), degree)
    first, *others = msh.geometry.x[msh.geometry.dofmaps[0][0]]
    peak = first + points[weights.argmin()] @ (others - first)
    weight = ufl.exp(-300 * (x - fem.Constant(msh, peak)) ** 2) + 1e-2
    p.J = weight * p.y**2 * dx(degree=degree)
    hessian = fem.assemble_matrix(fem.form(ufl.derivative(ufl.derivative(p.J, p.y), p.y)))
    assert np.linalg.eigvalsh(hessian.to_dense())[0] < -1e-8
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises((UserWarning, vd.InputError), match="convex"),
    ):
        p.solve()
