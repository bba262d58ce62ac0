"""Nonlinear problems, order 2, and stationary and initial controls, in time."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import clipped, integrate, orders, unit_mesh
from ufl import dx, grad, inner

import vardisc_dolfinx as vd

ALPHA, GAUSS = 0.5, np.polynomial.legendre.leggauss(8)


def space(n=4, degree=1):
    msh = unit_mesh(1, n)
    V = fem.functionspace(msh, ("P", degree))
    return msh, fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]


def error_in_time(kind, nonlinear, order, steps):
    """State and adjoint lie in the space, so all error comes from time. The steps are uneven."""
    msh, y, v, x = space(degree=2)
    t = fem.Constant(msh, 0.0)
    s = ufl.variable(t)
    shape = 1 + x * (2 - x)
    state, adjoint = ufl.cos(2 * s) * shape / 2, -ALPHA * ufl.sin(5 * (1 - s)) * shape
    if kind == "field":
        u = vd.Control(msh, alpha=ALPHA, lower=-0.9, upper=1.2)
        source, exact = u, clipped(-adjoint / ALPHA, -0.9, 1.2)
    else:
        u = vd.Amplitudes(msh, 1, alpha=ALPHA, lower=-0.9, upper=1.2)
        source, exact = u[0], clipped(5 / 3 * ufl.sin(5 * (1 - s)), -0.9, 1.2)
    c, fine = float(nonlinear), dx(degree=40)

    def capacity(w):
        return 1 + w**2 if nonlinear else 1

    def operator(w):
        return inner(grad(w), grad(v)) + (w**3 * v if nonlinear else 0)

    F = (operator(y) - source * v) * dx
    F -= (capacity(state) * ufl.diff(state, s) * v + operator(state) - exact * v) * fine
    rest = (3 * c * state**2 * adjoint - capacity(state) * ufl.diff(adjoint, s)) * y
    J = (0.5 * (y - state) ** 2 + rest + inner(grad(adjoint), grad(y))) * dx(degree=10)
    times = np.linspace(0, 1, steps + 1)
    times[1:-1:2] += 0.3 / steps
    solution = vd.ParabolicControlProblem(
        J, F, y, u, times=times, time=t, initial_state=state, capacity=capacity(y), time_order=order
    ).solve()
    assert solution.history[-1].sets[0].lower * solution.history[-1].sets[0].upper > 0
    squares = 0.0
    for start, length in zip(times, np.diff(times), strict=False):
        for node, weight in zip(*GAUSS, strict=True):
            t.value = start + length * (node + 1) / 2
            control = solution.at(t.value).control
            if kind == "field":
                error = control.l2_error(clipped(ufl.sin(5 * (1 - t)) * shape, -0.9, 1.2))
            else:
                error = control[0] - np.clip(5 / 3 * np.sin(5 * (1 - t.value)), -0.9, 1.2)
            squares += length * weight / 2 * error**2
    return np.sqrt(squares)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["field", "amplitudes"])
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("order", [1, 2])
def test_the_order_in_time(kind, nonlinear, order):
    errors = [error_in_time(kind, nonlinear, order, steps) for steps in (8, 16, 32)]
    assert orders(errors).mean() == pytest.approx(order, abs=0.2)


@pytest.mark.short
def test_a_kink_inside_an_interval_and_rough_data_is_damped():
    msh, y, v, x = space(40)
    u, t = vd.Amplitudes(msh, 1, alpha=1.0, upper=0.3), fem.Constant(msh, 0.0)
    F, step = (inner(grad(y), grad(v)) - u[0] * v) * dx, ufl.conditional(x < 0.5, 1.0, -1.0)
    solution = vd.ParabolicControlProblem(
        -y * dx, F, y, u, times=[0, 1], time=t, initial_state=step, time_order=2
    ).solve()
    times = np.linspace(0, 1, 11)
    assert [solution.at(t).control[0] for t in times] == pytest.approx(np.minimum(1 - times, 0.3))
    assert np.ptp(np.concatenate(msh.comm.allgather(y.x.array))) < 0.3
    assert integrate((solution.state[0] - solution.at(0.5).state) ** 2 * dx) < 1e-25
    with pytest.raises(vd.InputError, match="`t`"):
        solution.at(1.1)


@pytest.mark.short
@pytest.mark.parametrize("kind", ["field", "amplitudes"])
def test_a_stationary_control_whose_cost_counts_once(kind, shared_path):
    msh, y, v, _ = space()
    declared = {"alpha": 1.0, "stationary": True}
    u = vd.Control(msh, **declared) if kind == "field" else vd.Amplitudes(msh, 1, **declared)
    F = (inner(grad(y), grad(v)) - (u if kind == "field" else u[0]) * v) * dx
    problem = vd.ParabolicControlProblem(
        [], F, y, u, times=[0, 1, 3], initial_state=0, final_cost=0.5 * (y - 1) ** 2 * dx
    )
    solution = problem.solve()
    value = solution.control.integral() if kind == "field" else solution.control[0]
    assert (value, solution.objective) == pytest.approx((0.3, 0.05))  # (3 u - 1)² / 2 + u² / 2
    assert problem.solve(initial=solution).iterations <= 1
    solution.write(shared_path)


@pytest.mark.parametrize("order", [1, 2])
def test_an_initial_state_agrees_with_its_fourier_mode(order):
    msh, y, v, x = space(16, 3)
    u, mode, T = vd.Control(msh, alpha=1e-2), ufl.cos(ufl.pi * x), 0.1
    times, decay = np.linspace(0, T, 401 if order == 1 else 21), np.exp(-(np.pi**2) * T)
    solution = vd.ParabolicControlProblem(
        [], inner(grad(y), grad(v)) * dx, y, u, times=times, initial_state=300 + u,
        final_cost=0.5 * (y - 300 - mode) ** 2 * dx, time_order=order,
    ).solve()  # fmt: skip
    assert solution.certified
    assert solution.control.l2_error(decay / (decay**2 + 1e-2) * mode) < (3e-3, 3e-5)[order - 1]


def test_a_callable_initial_state_is_read_at_each_solve():
    msh, y, v, _ = space()
    u, level = vd.Control(msh, alpha=1.0, lower=0, upper=0), [1.0]
    problem = vd.ParabolicControlProblem(
        y * dx, -u * v * dx, y, u, times=[0, 1], initial_state=lambda x: level[0] + 0 * x[0]
    )
    for level[0] in (1.0, 5.0):
        assert problem.solve().objective == pytest.approx(level[0])


def test_a_step_whose_state_blows_up_is_shortened():
    msh, y, v, _ = space()
    u = vd.Amplitudes(msh, 1, alpha=1e-3)
    F = (inner(grad(y), grad(v)) - (y**2 + u[0]) * v) * dx
    solution = vd.ParabolicControlProblem(
        [], F, y, u, times=np.linspace(0, 1, 21), initial_state=0.0, final_cost=(y - 6) ** 2 * dx
    ).solve()
    assert min(step.step_length for step in solution.history[1:]) < 1
    assert integrate(y * dx) == pytest.approx(6, abs=1e-2)


@pytest.mark.long
def test_a_cost_on_the_rate_of_a_control():
    """min ∫ w'²/2 + (w - 1)²/2 with w(0) = 0 and w ≤ 0.3, which is reached at cosh(t) = 1 / 0.7."""
    msh, w, v, _ = space(2)
    u, times = vd.Control(msh, alpha=1.0), np.linspace(0, 1.6, 13)
    solution = vd.ParabolicControlProblem(
        0.5 * (w - 1) ** 2 * dx, -u * v * dx, w, u, times=times, initial_state=0.0, time_order=2,
        constraints=[vd.Constraint(w, upper=0.3)],
    ).solve()  # fmt: skip
    touch = np.arccosh(1 / 0.7)
    for t in (0.2, 0.6, 1.5):
        exact = 1 - 0.7 * np.cosh(max(touch - t, 0))
        assert integrate(solution.at(t).state * dx) == pytest.approx(exact, abs=1e-3)
