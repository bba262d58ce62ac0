"""What a user does with a discretized control, and what is refused."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, function, integrate, reaction, unit_mesh
from ufl import dx, exp, grad

import vardisc_dolfinx as vd


def coefficient(element=("P", 1), n=4, **control):
    """exp(u) as a reaction coefficient."""
    msh = unit_mesh(2, n)
    options = {"lower": -0.3, "upper": 1.0, "space": fem.functionspace(msh, element)}
    p = reaction(msh, **options | control)
    v = p.F.arguments()[0]
    p.F = (
        ufl.replace(p.F, {p.u: 0.5})
        + exp(p.u) * p.y * v * dx
        - 0.1 * ufl.inner(grad(p.y), grad(v)) * 9 * dx
    )
    return p


@pytest.mark.parametrize(
    "element", [pytest.param(("P", 1), marks=pytest.mark.short), ("DG", 0), ("P", 2)]
)
def test_it_offers_what_a_projection_does(element, shared_path):
    p = coefficient(element)
    solution = p.solve()
    u, f = solution.control, solution.control.function
    assert isinstance(u, vd.Projection)
    assert f.function_space is p.u.space
    assert WORLD.allreduce(f.x.array.max(initial=-9), max) == 1.0
    assert u.integral() == pytest.approx(integrate(f * dx))
    assert u.norm() ** 2 == pytest.approx(integrate(u.expr**2 * dx))
    assert u.norm() == pytest.approx(solution.history[-1].norm)
    assert u.l2_error(f) + u.max_error(f) < 1e-13
    assert u.load_vector().sum() == pytest.approx(u.integral())
    assert u.set_sizes() == solution.history[-1].sets[0]
    assert sum(vars(u.set_sizes()).values()) == pytest.approx(1.0)
    assert u.eval([[0.01, 0.02]]) == pytest.approx(1.0)
    assert integrate((u.interpolate(p.u.space) - f) ** 2 * dx) < 1e-26
    assert "not certified" in repr(solution)
    solution.write(shared_path / "result")
    solution.plot(shared_path / "u.png")
    WORLD.Barrier()
    assert (shared_path / "result" / "control.pvd").exists()
    assert (shared_path / "u.png").exists()


@pytest.mark.parametrize("kind", [pytest.param("stationary", marks=pytest.mark.short), "in time"])
def test_files_and_checkpoints(kind, shared_path):
    p, path = coefficient(), shared_path / "run.h5"
    budget = [vd.Constraint(p.u**2 * dx, upper=0.2)]
    problem = p.problem(constraints=budget)
    if kind == "in time":
        problem = p.in_time(constraints=budget, time_order=2)
    whole = problem.solve()
    with pytest.raises(vd.ConvergenceError, match="max_iterations"):
        problem.solve(max_iterations=whole.iterations - 4, checkpoint=path)
    assert not problem.load(path).converged
    rest = problem.solve(checkpoint=path)
    assert rest.iterations < whole.iterations
    assert rest.objective == pytest.approx(whole.objective, rel=1e-9)
    loaded = problem.load(path)
    assert loaded.converged
    assert loaded.objective == rest.objective
    assert np.array_equal(loaded.multipliers, rest.multipliers)
    at = [s.control if kind == "stationary" else s.at(0.7).control for s in (rest, loaded)]
    assert at[0].l2_error(at[1]) < 1e-14
    loaded.write(shared_path / "result")
    loaded.plot(shared_path / "u.png")
    p.u.upper = 0.1
    with pytest.warns(UserWarning, match="does not obey `lower` and `upper`"):
        assert not problem.load(path).converged


def test_starts():
    coarse, p = coefficient().solve(), coefficient(n=8)
    problem = p.problem()
    cold = problem.solve()
    for initial in (
        coarse,
        coarse.control,
        99.0,
        lambda x: x[0],
        function(p.u.msh, lambda x: x[1]),
    ):
        assert problem.solve(initial=initial).objective == pytest.approx(cold.objective, rel=1e-10)
    assert problem.solve(initial=cold).iterations == 0
    assert problem.solve(initial=cold.control).iterations == 0
    assert problem.solve(tol=1e-3).iterations < cold.iterations
    with pytest.raises(vd.ConvergenceError, match="rounding floor"):
        problem.solve(tol=1e-30)


def test_callables_are_the_same_data_as_ufl():
    p = coefficient(("DG", 0))
    x, problem = ufl.SpatialCoordinate(p.u.msh), p.problem()
    p.u.reference, p.u.cost_weight, p.u.upper = x[0] ** 2, 1 + x[1], 0.5 + x[0]
    expected = problem.solve()
    own = 1e-3 / 2 * (1 + x[1]) * (expected.control.function - x[0] ** 2) ** 2 * dx
    assert expected.objective == pytest.approx(integrate(p.J + own), rel=1e-12)
    p.u.reference, p.u.cost_weight = lambda x: x[0] ** 2, lambda x: 1 + x[1]
    p.u.upper = lambda x: 0.5 + x[0]
    assert problem.solve().objective == pytest.approx(expected.objective, rel=1e-12)


def test_the_refusals_of_an_undiscretized_control_name_the_cure():
    p = reaction()
    u, v = p.u, p.F.arguments()[0]
    attempts = [
        lambda: vd.ControlProblem(p.J, p.F + exp(u) * v * dx, p.y, u),
        lambda: vd.ControlProblem(p.J, p.F + u.dx(0) * v * dx, p.y, u),
        lambda: vd.ControlProblem(p.J + grad(u) ** 2 * dx, p.F, p.y, u),
        lambda: p.in_time(capacity=1 + u),
        lambda: vd.Control(u.msh, alpha=0),
        lambda: vd.Control(p.y.function_space, alpha=1),
    ]
    for other in (
        vd.Amplitudes(u.msh, 1, alpha=0),
        vd.Control(u.msh, alpha=1, space=p.y.function_space),
    ):
        F = p.F + (other[0] if other.ufl_shape else other) * v * dx
        attempts.append(lambda F=F, other=other: vd.ControlProblem(p.J, F, p.y, [u, other]))
    for attempt in attempts:
        with pytest.raises(vd.InputError, match="`space=`"):
            attempt()
    problem, u.alpha = p.problem(), 0.0
    with pytest.raises(vd.InputError, match="`space=`"):
        problem.solve()


def test_what_is_refused_with_a_space():
    p = coefficient()
    msh, Q, problem = p.u.msh, p.u.space, p.problem()
    mixed = fem.functionspace(msh, basix.ufl.mixed_element([Q.ufl_element()] * 2))
    attempts = {
        "`sparsity` is not": lambda: vd.Control(msh, alpha=1, space=Q, sparsity=1),
        "another mesh": lambda: vd.Control(unit_mesh(2, 2), alpha=1, space=Q),
        "`shape` is": lambda: vd.Control(msh, alpha=1, space=Q, shape=(2,)),
        "has the element": lambda: vd.Control(msh, alpha=1, space=mixed),
        "collapse": lambda: vd.Control(msh, alpha=1, space=mixed.sub(0)),
        "`alpha`": lambda: vd.Control(msh, alpha=-1, space=Q),
        "varies in time": lambda: p.in_time(final_cost=p.u**2 * dx),
        "without `space`": lambda: p.problem(state_constraint=vd.Lavrentiev(epsilon=1, upper=1)),
        "no estimate": lambda: problem.estimate(problem.solve()),
        "`method`": lambda: problem.solve(method="armijo"),
        "`initial` is NaN": lambda: problem.solve(initial=np.nan),
    }
    for message, attempt in attempts.items():
        with pytest.raises(vd.InputError, match=message):
            attempt()
    p.u.lower = 2.0
    with pytest.raises(vd.InputError, match="`lower` is above `upper`"):
        problem.solve()
