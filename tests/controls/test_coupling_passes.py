"""A coupling that is assembled in several passes is the same as from one."""

from functools import partial

import numpy as np
import pytest
import ufl
from helpers import perturb, reaction, unit_mesh

from vardisc_dolfinx.controls import coupling, moment_space
from vardisc_dolfinx.spatial.patch import patches


@pytest.mark.short
@pytest.mark.parametrize("measure, degree", [("dx", 1), ("ds", 2), ("dS", 1)])
def test_passes_give_the_same_coupling(measure, degree, monkeypatch):
    monkeypatch.setattr(moment_space, "patches", partial(patches, size=7))
    p = reaction(perturb(unit_mesh(2, 5), 5), ("Lagrange", degree))
    v = p.F.arguments()[0]
    weight = 1 + ufl.SpatialCoordinate(p.y.function_space.mesh)[0]
    action = weight * p.u * (ufl.avg(v) if measure == "dS" else v) * ufl.Measure(measure)
    p.F = ufl.replace(p.F, {p.u: ufl.zero()}) - action

    def assembled():
        system = p.problem()._formulation.system
        P = system.read_controls(np.zeros(system.size), None).operators[0].P
        return P(np.random.default_rng(0).normal(size=system.size)), P.term_sizes, P.norm

    expected, passes, one_pass = assembled(), [], coupling.CouplingForm._on_patches
    monkeypatch.setattr(coupling, "_ENTRIES_PER_PASS", 1)
    monkeypatch.setattr(
        coupling.CouplingForm, "_on_patches", lambda *a: passes.append(1) or one_pass(*a)
    )
    for found, wanted in zip(assembled(), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-13, atol=1e-15)
    assert len(passes) == 4
