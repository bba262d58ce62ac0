"""What fails inside UFL, FFCx, DOLFINx or Numba ends alike on all ranks, with a name and a cure."""

import logging
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary_dofs, reaction, tagged, unit_mesh
from ufl import avg, ds, dx

import vardisc_dolfinx as vd
from vardisc_dolfinx import jit


@pytest.mark.short
@pytest.mark.skipif(WORLD.size == 1, reason="one rank needs no ghosts")
@pytest.mark.parametrize("place", ["F", "J", "control", "constraints", "measure", "clip"])
@pytest.mark.parametrize("tag", ["everywhere", 3])
def test_interior_facets_need_ghosts(place, tag):
    p = reaction(unit_mesh(2, 6, ghost_mode=mesh.GhostMode.none))
    tags = tagged(p.u.msh, 1, {3: lambda x: x[0] > 0.1})  # Any partition runs along some.
    dS = ufl.Measure("dS", p.u.msh, subdomain_id=tag, subdomain_data=tags.subdomain_data())
    v, limits = p.F.arguments()[0], []
    if place == "F":
        p.F += avg(p.y * v) * dS
    elif place == "J":
        p.J += avg(p.y) ** 2 * dS
    elif place == "control":
        p.F = p.y * v * dx - p.u * avg(v) * dS
    elif place == "constraints":
        limits = [vd.Constraint(avg(p.y) * dS, upper=1.0)]
    elif place == "measure":
        limits = [vd.Constraint(p.y, upper=1.0, measure=dS)]
    with pytest.raises(vd.InputError, match=r"GhostMode\.shared_facet"):
        vd.clip(p.y, 0, 1, measure=dS) if place == "clip" else p.problem(constraints=limits)


@pytest.mark.parametrize("name", ["F", "J", "upper", "initial_state", "capacity", "bcs", "values"])
def test_complex_data_is_told_to_split(name):
    p = reaction()
    V, v = p.y.function_space, p.F.arguments()[0]
    J, F = p.J, p.F
    for z in (2j, fem.Constant(V.mesh, 2j), fem.Function(V, dtype=np.complex128)):
        options = {}
        if name == "F":
            p.F = F + z * p.y * v * ds
        elif name == "J":
            p.J = J + z * p.y * ds
        elif name == "upper":
            p.u.upper = z
        elif name == "values":
            p.J = vd.Sensors(p.y, [[0.5, 0.5]], [1j])
        elif name == "bcs":
            p.bcs = [fem.dirichletbc(np.complex128(1j), boundary_dofs(V), V)]
        else:
            options[name] = z
        with pytest.raises(vd.InputError, match=f"`{name}`.* real and imaginary parts"):
            p.in_time(**options).solve()


@pytest.mark.short
def test_a_form_that_does_not_compile_is_named_with_the_cause():
    p = reaction(unit_mesh(2, 4, ghost_mode=mesh.GhostMode.shared_facet))
    p.J += p.y.dx(0) ** 2 * ufl.dS
    with pytest.raises(vd.InputError, match=r"cannot compile `J` .*must be restricted"):
        p.problem()
    with pytest.raises(vd.InputError, match=r"cannot compile `F` .*no_such_option"):
        reaction().problem(jit_options={"no_such_option": 1})


def test_forms_compile_without_a_cache(shared_path, caplog, monkeypatch):
    (shared_path / "file").touch()
    monkeypatch.setattr(jit, "_reported", [])
    p = reaction(upper=0.5)
    with caplog.at_level(logging.WARNING):
        found = p.problem(jit_options={"cache_dir": shared_path / "file" / "cache"}).solve()
    assert found.objective == pytest.approx(p.solve().objective, rel=1e-12)
    assert caplog.text.count("cannot use its cache") == (WORLD.rank == 0)


def test_a_sum_too_long_for_ufl_is_told_its_cure():
    p = reaction()
    u, v = vd.Amplitudes(p.u.msh, 3000, alpha=1.0), p.F.arguments()[0]
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(10 * u.ufl_shape[0])
    try:
        F = (p.y - sum(u[k] for k in range(3000))) * v * dx
    finally:
        sys.setrecursionlimit(limit)
    with pytest.raises(vd.InputError, match=r"nested too deeply.*as_vector"):
        vd.ControlProblem(p.J, F, p.y, u)
    assert sys.getrecursionlimit() == limit


@pytest.mark.long
def test_a_thousand_amplitudes_compile():
    """With y = s·u for constant shapes s, the optimum is u = s / (alpha + |s|²)."""
    p, s = reaction(), np.linspace(-1, 1, 1000)
    u, v = vd.Amplitudes(p.u.msh, len(s), alpha=2.0), p.F.arguments()[0]
    F = (p.y - ufl.inner(u, fem.Constant(p.u.msh, s))) * v * dx
    solution = vd.ControlProblem(0.5 * (p.y - 1) ** 2 * dx, F, p.y, u).solve()
    np.testing.assert_allclose(solution.control, s / (2 + s @ s), rtol=1e-8)


def test_a_form_that_is_too_deep_for_the_compiler_names_the_cure(monkeypatch):
    monkeypatch.setattr(jit, "_RECURSION_LIMIT", 0)  # Python's own limit stays.
    msh = unit_mesh(1, 4)
    deep = ufl.SpatialCoordinate(msh)[0]
    for _ in range(2 * sys.getrecursionlimit()):
        deep = ufl.sin(deep)
    with pytest.raises(vd.InputError, match="nested too deeply"):
        jit.Jit().form(deep * dx(msh), "J")
