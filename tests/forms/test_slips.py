"""Warnings of valid input that is rarely meant, and silence for what only resembles it."""

import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import function, reaction, tagged, unit_mesh
from ufl import ds, dx, grad, inner

import vardisc_dolfinx as vd

TIMES = np.linspace(0, 1, 11)


def warnings_of(call):
    """The warnings of a call. Each must say how to silence it, and that must work."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        call()
    messages = [str(each.message) for each in caught if each.category is UserWarning]
    for message in messages:
        with warnings.catch_warnings(action="error"):
            exec(message.partition(", call ")[2].rstrip("."), {"warnings": warnings})
            warnings.warn(message, stacklevel=1)
    return messages


@pytest.mark.short
def test_a_forgotten_time():
    p = reaction()
    msh, v = p.u.msh, p.F.arguments()[0]
    t, x, F = fem.Constant(msh, 0.0), ufl.SpatialCoordinate(msh), p.F

    def warned(term=0, upper=None, **options):
        p.F, p.u.upper = F + term, upper
        found = warnings_of(lambda: p.in_time(**options).evaluate(0.0))
        return any("`time` is not given" in message for message in found)

    assert warned(ufl.sin(3 * t) * v * dx)
    assert warned(t * x[0] * v * ds)
    assert warned(upper=300 + 10 * t)
    assert warned(upper=ufl.exp(-t), update=lambda _: None)
    assert not warned(upper=ufl.exp(-t), time=t)
    assert not warned(upper=ufl.exp(-t), update=lambda now: t.value.fill(now))
    t.value = 0.0
    # A source, an ambient value, a loss and a pressure, all switched off.
    pressure = inner(t * ufl.FacetNormal(msh), grad(v)) * ds
    assert not warned(-2 * t * v * dx + (p.y - t) * v * ds + t * p.y * v * dx + pressure, upper=t)
    assert not warned(initial_state=t * x[0])


@pytest.mark.short
def test_a_time_derivative_left_in_F():
    p = reaction()
    msh, y, v, F = p.u.msh, p.y, p.F.arguments()[0], p.F
    old, dt, rho = fem.Function(y.function_space), fem.Constant(msh, 0.1), fem.Constant(msh, 7e3)

    def warned(form, **options):
        p.F = form
        found = warnings_of(lambda: p.in_time(times=TIMES, **options).evaluate(0.0))
        return any("time derivative" in message for message in found)

    assert warned(F + (y - old) / 0.1 * v * dx)
    assert warned(F + rho / dt * inner(y - old, v) * dx)
    assert warned(F + 10 * y * v * dx - 10 * old * v * dx)
    assert warned(dt * inner(grad(y), grad(v)) * dx + (y - old - p.u) * v * dx, initial_state=old)
    # Perfusion towards the start, a Robin condition, and a Gaussian source.
    assert not warned(F + 3 * (y - old) * v * dx + 10 * (y - old) * v * ds, initial_state=old)
    assert not warned(F + (0.1 * y - old * ufl.exp(-(old**2) / 0.1)) * v * dx)


@pytest.mark.short
@pytest.mark.parametrize("mixed", [False, True])
def test_a_smooth_dirichlet_control_with_a_loose_end(mixed):
    msh = unit_mesh(2, 4)
    P2, left = basix.ufl.element("P", "triangle", 2), tagged(msh, 1, {1: lambda x: x[0] < 0.01})(1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([P2, P2]) if mixed else P2)
    V, y, v = W.sub(1) if mixed else W, fem.Function(W), ufl.TestFunction(W)
    walls = tagged(msh, 1, {1: lambda x: x[1] * (1 - x[1]) < 0.01}).subdomain_data().find(1)
    u = vd.Control(msh, alpha=1e-3, space=fem.functionspace(msh, ("P", 1)))
    ordinary = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)
    F, bcs = (inner(grad(y), grad(v)) + inner(y, v)) * dx, [vd.dirichletbc(u, left, V), ordinary]
    J = ((y[1] if mixed else y) - 1) ** 2 * dx

    def warned(J, tied):
        u.lower, u.upper = (function(msh, lambda x, s=s: s * ~tied(x[1])) for s in (-9.0, 9.0))
        return bool(warnings_of(vd.ControlProblem(J, F, y, u, bcs=bcs).solve))

    smooth = J + 0.01 * u.dx(1) ** 2 * left
    assert warned(smooth, lambda s: s < -1)
    assert warned(smooth, lambda s: s < 0.01)
    assert not warned(smooth, lambda s: s * (1 - s) < 0.01)
    assert not warned(J, lambda s: s < -1)
