"""A control that is taken for a Function gets an error with the cure."""

import copy

import pytest
import ufl
from dolfinx import fem
from helpers import reaction
from ufl import dx

import vardisc_dolfinx as vd


@pytest.mark.short
def test_a_symbol_has_no_values():
    p = reaction()
    V = p.y.function_space
    nodal, a = vd.Control(V.mesh, alpha=1.0, space=V), vd.Amplitudes(V.mesh, 1, alpha=1.0)
    for use in (
        lambda: fem.form(p.u * dx),
        lambda: fem.form(p.F),
        lambda: fem.form(nodal * a[0] * dx),
        lambda: fem.Expression(2 * p.u, V.element.interpolation_points),
        lambda: p.u.x,
    ):
        with pytest.raises(vd.InputError, match=r"problem\.evaluate.*\.l2_projection"):
            use()
    assert not hasattr(p.u, "x") and not hasattr(p.u, "anything")


def test_a_projection_is_no_function():
    p = reaction()
    control = p.solve().control
    for use in (
        lambda: control**2 * dx,
        lambda: control * dx,
        lambda: p.y - control,
        lambda: 2 * control,
        lambda: control.x,
    ):
        with pytest.raises(vd.InputError, match=r"\.expr.*\.function.*evaluate"):
            use()
    with pytest.raises(ValueError, match=r"\.expr or \.function"):
        ufl.inner(control, p.y)
    assert not hasattr(control, "x")
    assert copy.copy(control).norm() == control.norm()
    with pytest.raises(vd.InputError, match=r"solution\.at"):
        _ = p.in_time().solve().control.x


def test_a_constraint_is_sent_to_its_argument():
    p = reaction()
    for problem in (p.problem, p.in_time):
        with pytest.raises(vd.InputError, match="constraints="):
            problem(state_constraint=vd.Constraint(p.y, upper=1.0))
