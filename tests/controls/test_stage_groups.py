"""Stages that are integrated together give what each gives alone."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, perturb, unit_mesh
from ufl import ds, dx, grad, inner

import vardisc_dolfinx as vd
from vardisc_dolfinx.controls import stage_groups
from vardisc_dolfinx.linalg.matrices import multiply
from vardisc_dolfinx.linalg.scope import Scope


@pytest.mark.short
@pytest.mark.parametrize(
    ("measure", "degree", "order", "n"),
    [(ds, 1, 2, 5), (dx, 1, 1, 5), (dx, 2, 1, 3), (dx, 1, 1, 1)],
)
def test_groups_of_unequal_length_agree_with_single_stages(measure, degree, order, n, monkeypatch):
    msh = perturb(unit_mesh(2, n), n)
    V, x = fem.functionspace(msh, ("P", degree, (2,))), ufl.SpatialCoordinate(msh)
    y, v, upper = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    bounds = {"lower": ufl.as_vector([-x[0], -1]), "upper": ufl.as_vector([upper, 1 + x[1]])}
    u = vd.Control(msh, alpha=0.5, shape=(2,), reference=x / 4, cost_weight=1 + x[0], **bounds)
    F = inner(grad(y), grad(v)) * dx - inner(u, v) * measure

    def update(t):
        upper.value = 0.3 if t < 0.1 else 0.6

    timing = {"times": np.linspace(0, 1, 9) ** 2, "time_order": order, "update": update}
    problem = vd.ParabolicControlProblem(y**2 * dx, F, y, u, initial_state=0.0, **timing)
    model = problem._formulation.model
    model.update()
    p, other, z = np.random.default_rng(WORLD.rank).normal(size=(3, len(model.zeros())))

    def results(groups):
        control_map = model.read_controls()
        assert len(control_map.operators[0]._groups) == groups
        values = control_map.with_alpha_times(2).at(p)
        with Scope() as scope:
            D = scope.own(values.derivative())
            products = D(z), multiply(D.matrix, z)
        numbers = (
            values.norm,
            values.cost,
            values.control_map.error_bound(values.adjoint, other),
            values.set_sizes,
        )
        return values.load, *products, *numbers

    together = results(2)
    monkeypatch.setattr(stage_groups, "_NODAL_VALUES", 1)
    for found, expected in zip(together, results(8 * order), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-14)
