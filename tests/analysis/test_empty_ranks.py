"""With a single cell, all ranks but one are empty. Constants solve these problems exactly."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import integrate, unit_mesh
from ufl import ds, dx, grad, inner

import vardisc_dolfinx as vd


@pytest.mark.short
@pytest.mark.parametrize("in_time", [True, False])
@pytest.mark.parametrize("kind", ["field", "ends", "amplitudes", "discretized"])
def test_all_questions(kind, in_time):
    msh = unit_mesh(1, 1)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, source = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    target = fem.Constant(msh, 1.0)
    if kind == "amplitudes":
        u = vd.Amplitudes(msh, 1, alpha=1.0)
    else:
        u = vd.Control(msh, alpha=1.0, space=V if kind == "discretized" else None)
    # The ends count twice in the cost, so there alpha is a half.
    load = u * v / 2 * ds if kind == "ends" else (u[0] if u.ufl_shape else u) * v * dx
    size = 2 if kind == "ends" else 1
    u.alpha = 1 / size
    F, J = (inner(grad(y), grad(v)) - source * v) * dx - load, (y - target) ** 2 / 2 * dx
    if in_time:  # One step of length 1 gives y = u + source too.
        problem = vd.ParabolicControlProblem(J, F, y, u, times=[0, 1], initial_state=0.0)
    else:
        problem = vd.ControlProblem(J, F + y * v * dx, y, u)

    evaluation = problem.evaluate(3.0)
    assert (evaluation.state_cost, evaluation.control_cost) == pytest.approx((2.0, 4.5))
    assert evaluation.derivative(1.0) == pytest.approx(5.0)
    assert evaluation.derivative(evaluation.gradient) == pytest.approx(25 / size)
    assert np.allclose(problem.taylor_test(3.0, 1.0), 2, atol=1e-3)
    solution = problem.solve()
    assert solution.control.max() == pytest.approx(0.5)
    assert problem.sensitivity(solution, target) == pytest.approx(0.5)
    assert integrate((problem.sensitivity(solution, source) + 0.5) ** 2 * dx) < 1e-18
    s = size * problem.solve(misfit=0.02).alpha
    assert s / (1 + s) == pytest.approx(0.2, rel=0.005)
    assert len(problem.path()) == 8
