"""States of several Functions, and Dirichlet controls on parts of a state."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, integrate, perturb, tagged, unit_mesh
from ufl import div, dx, grad, inner

import vardisc_dolfinx as vd

ELEMENTS = basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)


def channel(msh, style, control, kind):
    """A flow with an outlet at x = 1, driven by a force or by its inflow."""
    ds = tagged(msh, 1, {1: lambda x: x[0] < 1e-9, 2: lambda x: abs(x[1] - 0.5) > 0.499})
    walls, x = ds.subdomain_data().find(2), ufl.SpatialCoordinate(msh)
    if style == "mixed":
        W = fem.functionspace(msh, basix.ufl.mixed_element(list(ELEMENTS)))
        y, space, V = fem.Function(W), W.sub(0), W.sub(0).collapse()[0]
        (w, p), (v, q) = ufl.split(y), ufl.TestFunctions(W)
        dofs = fem.locate_dofs_topological((space, V), 1, walls)
        bcs, capacity = [fem.dirichletbc(fem.Function(V), dofs, space)], np.diag([1.0, 1, 0])
    else:
        space, Q = spaces = [fem.functionspace(msh, element) for element in ELEMENTS]
        w, p = y = [fem.Function(V) for V in spaces]
        v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(space, Q))
        v, q = map(ufl.TestFunction, spaces) if style == "list" else (v, q)
        dofs = fem.locate_dofs_topological(space, 1, walls)
        bcs, capacity = [fem.dirichletbc(np.zeros(2), dofs, space)], [1.0, 0.0]
    momentum = 0.1 * inner(grad(w), grad(v)) - p * div(v)
    momentum += inner(grad(w) * w, v) if "nonlinear" in kind else 0
    if control == "profile":
        u = vd.Amplitudes(msh, 2, alpha=1e-3, upper=[9, 0.1])
        bcs.append(vd.dirichletbc(u * x[1] * (1 - x[1]), ds(1), space))
    else:
        u = vd.Control(msh, alpha=1e-2, lower=-0.1, upper=0.6, shape=(2,))
        momentum -= inner(u, v) if control == "force" else 0
        bcs += [vd.dirichletbc(u, ds(1), space)] * (control == "inflow")
    F = [momentum * dx(degree=5), -q * div(w) * dx]
    F = F if style == "list" else F[0] + F[1]
    J = [(w - ufl.as_vector([x[1], 0.2])) ** 2 * dx, vd.Sensors(p, [[0.3, 0.4]], [0.1])]
    if "in time" in kind:
        steps = {"times": [0, 0.5, 1], "initial_state": 0.0, "capacity": capacity}
        return vd.ParabolicControlProblem(J, F, y, u, bcs=bcs, **steps).solve(), w, p
    return vd.ControlProblem(J, F, y, u, bcs=bcs).solve(), w, p


@pytest.mark.parametrize(
    ("control", "kind"),
    [
        ("force", "linear"),
        pytest.param("inflow", "linear", marks=pytest.mark.short),
        ("profile", "linear"),
        ("inflow", "nonlinear"),
        ("inflow", "in time"),
        ("force", "nonlinear in time"),
    ],
)
def test_blocked_and_mixed_statements_of_a_flow_agree(control, kind, shared_path):
    msh = perturb(unit_mesh(2, 4), 4)
    mixed, w, p = channel(msh, "mixed", control, kind)
    assert integrate(w**2 * dx) > 1e-3
    for style in ("blocked", "list"):
        blocked, *found = channel(msh, style, control, kind)
        assert blocked.objective == pytest.approx(mixed.objective, rel=1e-10)
        for a, b in zip((w, p), found, strict=True):
            assert integrate((a - b) ** 2 * dx) < 1e-16 * integrate(a**2 * dx)
    blocked.write(shared_path)
    WORLD.Barrier()
    assert {"state_0.pvd", "adjoint_1.pvd"} < {path.name for path in shared_path.iterdir()}


def test_a_multiplier_on_a_submesh_equals_a_dirichlet_control():
    msh = perturb(unit_mesh(2, 5), 5)
    edge, entity_map = mesh.create_submesh(
        msh, 1, mesh.locate_entities_boundary(msh, 1, lambda x: x[0] == x[0])
    )[:2]
    spaces = [fem.functionspace(m, ("P", 1)) for m in (msh, edge)]
    (y, flux), (v, mu) = map(fem.Function, spaces), map(ufl.TestFunction, spaces)
    u, ds, x = vd.Control(msh, alpha=1e-2, upper=0.5), ufl.ds(msh), ufl.SpatialCoordinate(msh)
    a, J = inner(grad(y), grad(v)) * dx, (y - x[0] * x[1] * 2) ** 2 * dx
    F = [a + flux * v * ds, (y - u) * mu * ds]
    problem = vd.ControlProblem(J, F, [y, flux], u, entity_maps=[entity_map])
    weak, strong = (
        problem.solve(),
        vd.ControlProblem(J, a, y, u, bcs=[vd.dirichletbc(u, ds)]).solve(),
    )
    assert strong.control.set_sizes().upper > 0
    assert strong.control.l2_error(weak.control) < 1e-9
    assert problem.solve(initial=weak).iterations <= 1
    assert weak.control.load_vector().sum() == pytest.approx(weak.control.integral())
