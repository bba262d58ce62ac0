"""An adjoint that is too small to reach a bound gets the results of the quadrature without it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, perturb, unit_mesh
from ufl import ds, dx, grad, inner

import vardisc_dolfinx as vd
from vardisc_dolfinx.controls.field import FieldOperator
from vardisc_dolfinx.linalg.scope import Scope


@pytest.mark.short
@pytest.mark.parametrize(
    ("degree", "action", "in_time"),
    [(2, "cells", False), (1, "wall", True), (3, "cells", False), (1, "derivative", False)],
)
def test_adjoints_of_all_sizes_agree_with_the_quadrature(degree, action, in_time, monkeypatch):
    """Above degree 1, a polynomial with random signs at its nodes reaches a bound between them."""
    msh = perturb(unit_mesh(2, 3), 3)
    V, x = fem.functionspace(msh, ("P", degree)), ufl.SpatialCoordinate(msh)
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = vd.Control(msh, alpha=0.5, lower=-1 - x[0], upper=2, cost_weight=2 + x[1])
    load = {"cells": u * v * dx, "wall": u * v * ds, "derivative": u * v.dx(0) * dx}[action]
    forms = y**2 * dx, (inner(grad(y), grad(v)) + y * v) * dx - load, y, u
    if in_time:
        problem = vd.ParabolicControlProblem(*forms, initial_state=0.0, times=[0, 0.2, 1])
    else:
        problem = vd.ControlProblem(*forms)
    model = problem._formulation.model
    model.update()
    signs, other, z = np.random.default_rng(WORLD.rank).choice([-1.0, 1.0], (3, len(model.zeros())))

    def results(size):
        values = model.read_controls().at(size * signs)
        with Scope() as scope:
            product = scope.own(values.derivative())(z)
        bounds = [
            values.control_map.error_bound(values.adjoint, values.adjoint + change * other)
            for change in (1e-3, 10)
        ]
        return values.load, product, values.norm, values.cost, values.set_sizes, bounds

    is_linear_at, verdicts = FieldOperator._is_linear_at, set()

    def recorded(operator, adjoint):
        verdicts.add(verdict := is_linear_at(operator, adjoint))
        return verdict

    for size in np.geomspace(0.02, 1.2, 12):
        monkeypatch.setattr(FieldOperator, "_is_linear_at", recorded)
        with_shortcut = results(size)
        monkeypatch.setattr(FieldOperator, "_is_linear_at", lambda *_: False)
        for found, expected in zip(with_shortcut, results(size), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-13)
    assert verdicts == {True, False}
