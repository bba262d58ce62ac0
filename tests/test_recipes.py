"""Each section of docs/recipes.md runs by itself, and gives what its text says."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import WORLD, integrate
from manual import blocks, run, sections
from ufl import ds, dx, grad, inner

import vardisc_dolfinx as vd

pytestmark = pytest.mark.long


def forgotten_time(r):
    with pytest.warns(UserWarning, match="`time` is not given"):
        frozen = vd.ParabolicControlProblem(r.growing, r.F, r.y, r.u, **r.in_time).solve()
    assert frozen.control[-1].norm() == 0
    assert r.moving.control[-1].norm() > 0.1


def time_derivative(r):
    """The term that is left in is a reaction."""
    F = r.F + r.rho_c * (r.y - r.y_old) / 0.1 * r.v * dx
    with pytest.warns(UserWarning, match="time derivative"):
        lossy = vd.ParabolicControlProblem(r.J, F, r.y, r.u, **r.in_time).solve()
    F = r.F + 10 * r.rho_c * r.y * r.v * dx
    reaction = vd.ParabolicControlProblem(r.J, F, r.y, r.u, **r.in_time).solve()
    assert lossy.objective == pytest.approx(reaction.objective, rel=1e-9)
    assert lossy.objective > 2 * r.heated.objective


def loose_ends(r):
    """Tied, the control is the state's trace on the whole boundary."""
    assert integrate((r.tied.state - r.tied.control.function) ** 2 * ds) < 1e-20
    r.g.lower = r.g.upper = None
    bcs = [vd.dirichletbc(r.g, ds), *r.bcs]
    with pytest.warns(UserWarning, match="not tied"):
        loose = vd.ControlProblem(r.smooth, r.conduction, r.y, r.g, bcs=bcs).solve()
    assert integrate((loose.state - loose.control.function) ** 2 * ds) > 1e-3


def pure_neumann(r):
    with pytest.raises(vd.InputError, match="singular"):
        vd.ControlProblem(r.J, r.F, r.y, r.u).solve()
    y, sink = r.neumann.state
    assert abs(integrate(y * dx)) < 1e-12
    assert abs(integrate(sink * dx)) < 1e-9
    # The equation without the sink holds, here for the test function x.
    load = integrate(r.neumann.control.l2_projection * r.x[0] * dx)
    assert integrate(y.dx(0) * dx) == pytest.approx(load, rel=1e-7)
    assert load > 0.1


def function_of_an_integral(r):
    """The mean is ∫ u g with g = x - x²/2, so u is a multiple of g, and ∫ g² = 2/15."""
    y, mean = r.on_average.state
    factor = 0.3 / (r.u.alpha + 2 / 15)
    assert r.on_average.control.l2_error(factor * (r.x[0] - r.x[0] ** 2 / 2)) < 3e-3
    assert integrate(mean * dx) == pytest.approx(integrate(y * dx), rel=1e-10)


def wave(r):
    """Without a force, the membrane is a standing wave, which keeps its energy."""
    free = r.membrane.evaluate(0.0)
    energy = (0.2 * np.pi / 2) ** 2 / 4
    assert free.state_cost == pytest.approx(energy, rel=2e-3)
    assert r.calmed.state_cost < 1e-4 * energy


def complex_fields(r):
    """Both parts solve the complex equation, here for a real test function."""
    z, f, w = r.sound.state, r.sound.control.l2_projection, 1 + r.x[0] - 2 * r.x[1]

    def complex_integral(term):
        return integrate(term(0)) + 1j * integrate(term(1))

    inside = complex_integral(lambda i: (inner(grad(z[i]), grad(w)) - r.k**2 * z[i] * w) * dx)
    boundary = complex_integral(lambda i: z[i] * w * ds)
    load = complex_integral(lambda i: f[i] * w * dx)
    assert inside - 1j * r.k * boundary == pytest.approx(load, rel=1e-9)
    assert r.sound.state_cost < 0.25  # Silence costs 1/2.


def several_experiments(r):
    """The cost is the sum of those of the single experiments, and beats their own optima."""
    singles = [
        vd.ControlProblem(J, F, T, r.u, bcs=[bc])
        for J, F, T, bc in zip(r.costs, r.equations, r.states, r.conditions, strict=True)
    ]

    def total(control):
        costs = [problem.evaluate(control) for problem in singles]
        return sum(each.state_cost for each in costs) + costs[0].control_cost

    assert total(r.compromise.control) == pytest.approx(r.compromise.objective, rel=1e-9)
    for problem in singles:
        assert total(problem.solve().control) > 1.01 * r.compromise.objective


def rate(r):
    """The last power is the integral of its rate over time, and meets its bound."""
    power = r.gentle.state[-1][1]
    gained = sum(0.2 * control.integral() for control in r.gentle.control)
    assert integrate(power * dx) == pytest.approx(gained, rel=1e-9)
    assert max(WORLD.allgather(power.x.array.max(initial=0))) == pytest.approx(2, abs=1e-7)


CHECKS = {
    "A forgotten `time=t`": forgotten_time,
    "A time derivative left in `F`": time_derivative,
    "A Dirichlet control with loose ends": loose_ends,
    "A pure Neumann problem": pure_neumann,
    "A function of an integral as the cost": function_of_an_integral,
    "A wave equation": wave,
    "Complex fields": complex_fields,
    "Several experiments": several_experiments,
    "A cost on the rate or the gradient of a control": rate,
}


@pytest.mark.parametrize("heading", sections("recipes.md"))
def test_a_recipe(heading):
    names = run(blocks("problems.md")[:1] + blocks("recipes.md", heading))
    CHECKS[heading](SimpleNamespace(**names))
