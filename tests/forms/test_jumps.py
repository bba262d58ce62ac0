"""A condition on a control or on the state is refused where the form jumps, and only there."""

import warnings

import pytest
import ufl
from dolfinx import fem
from helpers import function, reaction
from ufl import conditional, dS, dx

import vardisc_dolfinx as vd


class Forms:
    def __init__(self):
        self.p = p = reaction()
        msh, self.y, self.v = p.u.msh, p.y, p.F.arguments()[0]
        self.x, self.n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
        self.u = vd.Control(msh, alpha=1e-3, space=p.y.function_space)
        self.a = vd.Amplitudes(msh, 2, alpha=1e-3)
        self.unset, self.melting = fem.Constant(msh, 0.0), function(msh, lambda x: 900 + x[0])
        self.F = ufl.replace(p.F, {p.u: self.u + self.a[0]})

    def problem(self, source=None, cost=None):
        F = self.F if source is None else self.F - source
        J = self.p.J if cost is None else self.p.J + cost
        with warnings.catch_warnings(action="error", category=UserWarning):
            return vd.ControlProblem(J, F, self.y, [self.u, self.a])


JUMPS = {
    "a small disc far away": lambda f: conditional(
        (f.x[0] + 1e3 - f.a[0]) ** 2 + (f.x[1] - f.a[1]) ** 2 < 1e-6, f.a[0], 0.0
    ),
    "a level set": lambda f: f.y * conditional(f.u > 0, 5.0, 4.0),
    "a sign beside large terms": lambda f: ufl.sign(f.a[1] - 2e5) + 1e3 * f.y + f.a[1],
    "a factor that is set later": lambda f: f.unset * conditional(f.a[1] < f.x[0], 1.0, 0.0),
}
KINKS = {
    "huber": lambda f, w: conditional(abs(w) < 0.3, w**2 / 2, 0.3 * (abs(w) - 0.15)),
    "a table": lambda f, w: conditional(w < 1073.15, 54 - 3.33e-2 * (w - 273.15), 27.3),
    "drag": lambda f, w: ufl.sign(w) * w**2 + conditional(w > 0, ufl.sqrt(w), 0.0),
    "melting": lambda f, w: conditional(w > f.melting, 3e5 * (w - f.melting), 0.0),
}


@pytest.mark.short
@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_with_a_control_is_refused(name):
    f = Forms()
    with pytest.raises(vd.InputError, match=r"A control stands in the condition .* `F`"):
        f.problem(source=JUMPS[name](f) * f.v * dx)
    with pytest.raises(vd.InputError, match=r"A control stands in the condition .* `J`"):
        f.problem(cost=JUMPS[name](f) * dx)


def test_a_jump_with_the_state():
    f = Forms()
    too_hot = conditional(f.y > 317.15, 1.0, 0.0)
    with pytest.raises(vd.InputError, match="`y` stands in the condition"):
        f.problem(cost=too_hot * dx)
    with pytest.raises(UserWarning, match="`F` jumps with `y`"):
        f.problem(source=too_hot * f.v * dx)


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_passes(name):
    f = Forms()
    terms = KINKS[name](f, f.y) + (0 if name == "a table" else KINKS[name](f, f.u))
    f.problem(terms * f.v * dx, terms * dx)


def test_an_upwind_flux_is_continuous_and_has_its_derivative():
    f = Forms()
    speed = (f.a[1] + 0.3) * f.n("+")[0]
    upwind = conditional(speed > 0, f.y.dx(0)("+"), f.y.dx(0)("-"))
    problem = f.problem(0.01 * speed * upwind * ufl.avg(f.v) * dS)
    assert problem.taylor_test([f.x[0], 1.0], [0.0, 1.0]).orders == pytest.approx(2, abs=0.05)
