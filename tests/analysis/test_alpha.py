"""`path` and `solve(misfit=...)`."""

import re

import kept
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, poisson, reaction, unit_mesh, wave
from ufl import ds, dx, grad, inner

import vardisc_dolfinx as vd


def solves(solution):
    return sum(step.pde_solves for step in solution.history)


def uniform(unit=1.0, **control):
    """y = u / unit for constants, so `state_cost` is ½ (s / (1 + s))² with s = alpha unit²."""
    p = reaction(**control)
    v = p.F.arguments()[0]
    p.F = (inner(grad(p.y), grad(v)) + (p.y - p.u / fem.Constant(p.u.msh, unit)) * v) * dx
    p.J = (p.y - 1) ** 2 / 2 * dx
    return p


@pytest.mark.short
@pytest.mark.parametrize("kind", kept.KINDS)
def test_a_path_has_the_solutions_of_single_solves(kind):
    problem, steps = kept.problem(kind), []
    path = problem.path([1e-1, 1e-2, 1e-3], callback=steps.append)
    assert path.alphas.tolist() == [1e-1, 1e-2, 1e-3]
    assert path[1:].alphas.tolist() == [1e-2, 1e-3]
    for solution in path[1:]:
        single = kept.problem(kind, alpha=solution.alpha).solve()
        assert solution.state_cost == pytest.approx(single.state_cost, rel=1e-7)
        assert solution.control_cost == pytest.approx(single.control_cost, rel=1e-6)
    progress = [step.progress for step in steps]
    assert progress == sorted(progress)
    assert progress[0] < 1 / 3 and progress[-1] > 0.95
    level = np.sqrt(path[0].state_cost * path[1].state_cost)
    assert problem.solve(misfit=level).state_cost == pytest.approx(level, rel=0.01)


@pytest.mark.parametrize(
    "kind, smallest",
    [(kind, 1e-6) for kind in ("cells", "boundary", "sensors", "heat")]
    + [(kind, 1e-9) for kind in ("cells", "boundary", "sensors", "final")],
)
def test_ten_alphas_cost_at_most_four_times_the_smallest(kind, smallest):
    """Closer alphas may cost more: see "Paths" in docs/benchmarks.md."""

    def problem(alpha):
        msh = unit_mesh(2, 32 if kind in ("cells", "boundary", "sensors") else 12)
        p = poisson(msh, wave(msh), alpha=alpha, lower=-10.0, upper=5.0)
        if kind == "boundary":
            v = p.F.arguments()[0]
            p.F, p.bcs = (inner(grad(p.y), grad(v)) + p.y * v) * dx - p.u * v * ds, []
        if kind == "sensors":
            points = np.random.default_rng(0).uniform(0.1, 0.9, (30, 2))
            p.J = vd.Sensors(p.y, points, np.sin(6 * points[:, 0]) / 6, weights=1 / 30)
        if kind == "final":
            final, p.J = p.J, None
            return p.in_time(times=np.linspace(0, 0.2, 9), final_cost=final)
        return p.in_time(times=np.linspace(0, 1, 9)) if kind == "heat" else p.problem()

    alphas = np.geomspace(1e-2, smallest, 10)
    path, alone = problem(1.0).path(alphas), problem(alphas[-1]).solve()
    assert path[-1].objective == pytest.approx(alone.objective, rel=1e-10)
    assert sum(map(solves, path)) <= 4 * solves(alone)


def test_only_the_first_alpha_lowers_epsilon():
    msh, constraint = unit_mesh(2, 16), vd.Lavrentiev(epsilon=1e-4, upper=0.1)

    def problem(alpha):
        return poisson(msh, wave(msh), alpha=alpha).problem(state_constraint=constraint)

    first, *later = problem(1.0).path(np.geomspace(1e-4, 1e-5, 4))
    singles = [problem(each.alpha).solve() for each in later]
    assert first.history[-1].round > 1 and first.multiplier.max() > 0
    for each, single in zip(later, singles, strict=True):
        assert each.history[-1].round == 1 and solves(each) < solves(single)
        distance = each.control.l2_error(single.control)
        assert distance <= each.error_bound + single.error_bound


@pytest.mark.parametrize("discretized", [False, True])
@pytest.mark.parametrize("unit", [1e5, 1.0, 1e-8])
def test_the_default_path_and_a_misfit_follow_the_units(unit, discretized):
    p = uniform(unit)
    if discretized:
        u = vd.Control(p.u.msh, alpha=0.0, space=p.y.function_space)
        p.F, p.u = ufl.replace(p.F, {p.u: u}), u
    problem, alpha = p.problem(), p.u.alpha
    path = problem.path()
    s = path.alphas * unit**2
    assert 3 < s[0] < 50 and s[-1] < 1e-5
    assert np.allclose(
        [each.state_cost for each in path], (s / (1 + s)) ** 2 / 2, rtol=1e-5, atol=0
    )
    assert not p.y.x.array.any()
    for level in (0.45, 1e-7):
        solution = problem.solve(misfit=level)
        s = solution.alpha * unit**2
        assert (s / (1 + s)) ** 2 / 2 == pytest.approx(level, rel=0.01)
        assert np.array_equal(p.y.x.array, solution.state.x.array)
    assert p.u.alpha == alpha


def test_tight_bounds_set_the_scale():
    """The control reaches its bound at alpha = 1e4, long before the curvature matters."""
    path = uniform(upper=1e-4).problem().path()
    assert path[0].control.max() < 0.5e-4
    assert path[3].control.min() == 1e-4


@pytest.mark.short
def test_further_controls_keep_their_ratio_and_all_keep_their_alpha(shared_path):
    p = reaction()
    alpha = p.u.alpha = fem.Constant(p.u.msh, 0.5)
    a = vd.Amplitudes(p.u.msh, 1, alpha=1.5)
    p.F -= a[0] * p.F.arguments()[0] * ds
    problem = vd.ControlProblem(p.J, p.F, p.y, [p.u, a])
    path = problem.path([0.1, 0.01])
    with pytest.raises(vd.ConvergenceError, match=r"At alpha = 0\.1: .*`tol`"):
        problem.path([0.1], tol=1e-30)
    assert (p.u.alpha is alpha, alpha.value, a.alpha) == (True, 0.5, 1.5)
    p.u.alpha, a.alpha = 0.01, 0.03
    expected = problem.solve()
    assert path[1].objective == pytest.approx(expected.objective, rel=1e-12)

    distance = np.sqrt(expected.control.norm() ** 2 + 3 * expected.controls[1][0] ** 2)
    assert f"{distance:.5e}" in str(path).splitlines()[2]
    assert path._repr_html_().count("<tr>") == 3
    figure = path.plot(shared_path / "curve.png")
    assert (figure is None) == (WORLD.rank > 0)
    if figure is not None:
        assert np.allclose(figure.axes[0].lines[0].get_xydata()[1], [expected.state_cost, distance])


@pytest.mark.short
@pytest.mark.parametrize("level", [0.6, 0.1])
def test_a_level_out_of_reach_is_told_the_range(level):
    p = uniform(upper=0.5)
    with pytest.raises(vd.InputError, match=r"`misfit`.* out of reach") as error:
        p.problem().solve(misfit=level)
    least, most = re.findall(r"(?:from|to) (\S+) at alpha", str(error.value))
    assert np.allclose([float(least), float(most)], [0.125, 0.5], rtol=2e-3)
    assert p.u.alpha == 1e-3
    assert not p.y.x.array.any()


def test_a_plateau_between_two_modes_is_crossed():
    p = reaction()
    x, v, a = ufl.SpatialCoordinate(p.u.msh), p.F.arguments()[0], vd.Amplitudes(p.u.msh, 2, alpha=1)
    F = (p.y - a[0] - 1e-4 * a[1] * (x[0] - 0.5)) * v * dx
    solution = vd.ControlProblem((p.y - x[0]) ** 2 * dx, F, p.y, a).solve(misfit=1e-3)
    assert solution.state_cost == pytest.approx(1e-3, rel=0.01)


def test_the_initial_state_may_be_y_itself():
    p = reaction()
    p.y.x.array[:] = 2.0
    problem = p.in_time(initial_state=p.y)
    path = problem.path([1e-1, 1e-3])
    assert path[-1].objective == pytest.approx(problem.solve().objective, rel=1e-10)


def test_bad_arguments_are_named():
    p = reaction()
    problem = p.problem()
    for bad in ([], [1e-3, 1e-2], [1.0, 1.0], [1.0, 0.0], [np.nan], 1e-3, "all"):
        with pytest.raises(vd.InputError, match="`alphas`"):
            problem.path(bad)
    for bad in (0.0, -1.0, np.inf, [1.0]):
        with pytest.raises(vd.InputError, match="`misfit`"):
            problem.solve(misfit=bad)
    p.u.upper = 0.0
    with pytest.raises(vd.InputError, match="no scale"):
        problem.path()
    t = p.u.alpha = fem.Constant(p.u.msh, 1.0)
    with pytest.raises(vd.InputError, match="one `alpha` for all times"):
        p.in_time(time=t).path([1.0])
