"""dG(0) in time."""

from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    bubble,
    clipped,
    function,
    integrate,
    orders,
    poisson,
    unit_mesh,
    vector,
    wave,
)
from scipy.optimize import lsq_linear
from ufl import dx, grad, inner
from vtk_files import read

import vardisc_dolfinx as vd
from vardisc_dolfinx.linalg.solver import Solver


def manufactured(dim, n, steps, decay=1.0, alpha=1e-2):
    """y = g s and p = -2 alpha g s with g = exp(-decay t). Returns the error and the steps."""
    msh = unit_mesh(dim, n)
    t, k = fem.Constant(msh, 0.0), dim * np.pi**2
    rate = fem.Constant(msh, decay)
    state = ufl.exp(-rate * t) * bubble(msh)
    exact = clipped(2 * state, 0.3, 1.0)
    case = poisson(
        msh,
        (1 + 2 * alpha * (k + rate)) * state,
        (k - rate) * state - exact,
        alpha=alpha,
        lower=0.3,
        upper=1.0,
    )
    times = np.linspace(0, 0.5, steps + 1)
    solution = vd.ParabolicControlProblem(
        case.J,
        case.F,
        case.y,
        case.u,
        bcs=case.bcs,
        times=times,
        initial_state=state,
        time=t,
        final_cost=-2 * alpha * state * case.y * dx,
    ).solve()
    assert t.value == 0
    assert min(solution.history[-1].sets[0].lower, solution.history[-1].sets[0].upper) > 0
    squares = []
    for i, u in enumerate(solution.control):
        for node in (0.5 - 12**-0.5, 0.5 + 12**-0.5):
            t.value = times[i] + node * times[1]
            squares.append(u.l2_error(exact) ** 2)
    return np.sqrt(np.mean(squares) * 0.5), solution.iterations


def test_order_one_in_time():
    errors, steps = zip(*(manufactured(1, 200, n) for n in (8, 16, 32)), strict=True)
    assert orders(errors) == pytest.approx(1, abs=0.1)
    assert np.ptp(steps) <= 1


def test_order_two_in_space():
    errors, steps = zip(*(manufactured(2, n, 3, decay=0.0) for n in (8, 16, 32)), strict=True)
    assert orders(errors) == pytest.approx(2, abs=0.1)
    assert np.ptp(steps) <= 1


@pytest.mark.parametrize(("measure", "sparsity"), [("dx", 0.0), ("ds", 0.0), ("dx", 3e-3)])
def test_the_discrete_system_with_everything_depending_on_time(measure, sparsity):
    msh, times = unit_mesh(2, 6), np.array([0.1, 0.15, 0.3, 0.35, 0.6])
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, x, t = (
        fem.Function(V),
        ufl.TestFunction(V),
        ufl.SpatialCoordinate(msh),
        fem.Constant(msh, 9.0),
    )
    u, edge = (
        vd.Control(msh, alpha=1e-2, lower=-t, upper=x[0] + t, sparsity=sparsity),
        fem.Function(V),
    )
    a = ((1 + t) * inner(grad(y), grad(v)) + 2 * y.dx(1) * v - t * v) * dx
    J, final, capacity = (
        (y - 20 * t * wave(msh)) ** 2 * dx,
        t * (y - x[1]) ** 2 / 9 * dx,
        1 + x[0] + t,
    )
    bcs = [fem.dirichletbc(edge, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))]

    def update(time):
        t.value = time
        edge.interpolate(lambda x: time * x[1])
        edge.x.scatter_forward()

    solution = vd.ParabolicControlProblem(
        J,
        a - u * v * getattr(ufl, measure),
        y,
        u,
        bcs=bcs,
        times=times,
        initial_state=x[0] * x[1],
        time=t,
        update=update,
        final_cost=final,
        capacity=capacity,
    ).solve()
    np.testing.assert_array_equal(y.x.array, solution.state[-1].x.array)
    update(times[-1])
    carried, value = vector(ufl.derivative(final, y, v), []), integrate(final)
    for n in reversed(range(4)):
        update(times[n : n + 2].mean())
        tau, p, control = (
            fem.Constant(msh, times[n + 1] - times[n]),
            solution.adjoint[n],
            solution.control[n],
        )
        y.x.array[:] = solution.state[n].x.array
        fixed = bcs[0].dof_indices()[0]
        np.testing.assert_array_equal(y.x.array[fixed], edge.x.array[fixed])
        q = -100 * (p - clipped(p, -sparsity, sparsity))
        assert control.l2_error(clipped(q, -t, x[0] + t)) < 1e-12
        before = solution.state[n - 1] if n else x[0] * x[1]
        assert (
            vector(capacity * (y - before) / tau * v * dx + a, bcs, control.load_vector()).norm()
            < 1e-11
        )
        adjoint = ufl.derivative(ufl.replace(a, {v: p}) - J, y, v)
        assert vector(capacity * p * v * dx + tau * adjoint, bcs, carried).norm() < 1e-11
        carried = vector(capacity * p * v * dx, [])
        value += tau.value * (integrate(J) + 0.005 * control.norm() ** 2)
    sets = solution.history[-1].sets[0]
    assert min(sets.lower, sets.inactive, sets.upper) > 0
    assert sets.zero > 0 if sparsity else solution.objective == pytest.approx(value, rel=1e-12)


@pytest.mark.short
def test_heater_powers_agree_with_bounded_least_squares():
    def parts(comm):
        msh = unit_mesh(1, 6, comm)
        V = fem.functionspace(msh, ("Lagrange", 1))
        y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]
        return (
            msh,
            y,
            v,
            inner(grad(y), grad(v)) * dx,
            [x * v * dx, (1 - x) * v * ufl.ds],
            function(msh, lambda x: x[0]),
        )

    msh, y, v, a, loads, z = parts(MPI.COMM_WORLD)
    u = vd.Amplitudes(msh, 2, alpha=1e-3, lower=-0.5, upper=3)
    F = a - sum(ufl.replace(load, {v: u[i] * v}) for i, load in enumerate(loads))
    problem = vd.ParabolicControlProblem(
        0.5 * (y - z) ** 2 * dx, F, y, u, times=np.linspace(0, 1, 6), initial_state=0
    )
    solution = problem.solve(initial=1.0)
    assert problem.solve(initial=solution).iterations <= 1

    _, y, v, a, loads, z = parts(MPI.COMM_SELF)
    K, M = (fem.assemble_matrix(fem.form(ufl.derivative(f, y))).to_dense() for f in (a, y * v * dx))
    B, one = np.array([fem.assemble_vector(fem.form(f)).array for f in loads]).T, np.eye(5)
    S = np.linalg.solve(np.kron(one, 5 * M + K) - np.kron(np.eye(5, k=-1), 5 * M), np.kron(one, B))
    root = np.kron(one, np.linalg.cholesky(M).T)
    b = np.r_[root @ np.tile(z.x.array, 5), np.zeros(10)]
    dense = lsq_linear(np.vstack([root @ S, 1e-3**0.5 * np.eye(10)]), b, (-0.5, 3), "bvls", 1e-14)
    assert 0 < np.count_nonzero(dense.active_mask) < 10
    np.testing.assert_allclose(solution.control, dense.x.reshape(5, 2), atol=1e-9)
    assert solution.objective == pytest.approx(dense.cost / 5, rel=1e-10)


def heat(times, **options):
    msh = unit_mesh(2, 6)
    case = poisson(msh, wave(msh), alpha=1e-2, lower=-0.1, upper=0.1)
    options = {"initial_state": lambda x: x[0], "time": fem.Constant(msh, 0.0)} | options
    return vd.ParabolicControlProblem(
        case.J, case.F, case.y, case.u, bcs=case.bcs, times=times, **options
    )


def test_the_adjoint_identity_and_one_factorization_for_each_step_size(monkeypatch):
    built, build = [], Solver.__init__
    monkeypatch.setattr(Solver, "__init__", lambda *args: built.append(1) or build(*args))
    problem = heat(np.r_[np.linspace(0, 0.7, 8), np.linspace(1, 1.9, 4)])
    problem.solve()
    problem.solve()
    assert len(built) == 2
    model = problem._formulation.model
    a, b = np.random.default_rng(MPI.COMM_WORLD.rank).random((2, len(model.zeros())))
    forwards, backwards = (
        MPI.COMM_WORLD.allreduce(x) for x in (b @ model.solve(a), a @ model.solve_adjoint(b))
    )
    assert forwards == pytest.approx(backwards, rel=1e-14)


@pytest.mark.parametrize("method", ["undamped", "armijo", "fixed-point", "post-processing"])
def test_every_method(method):
    problem = heat([0, 0.1, 0.3])
    assert problem.solve(method=method).objective == pytest.approx(
        problem.solve().objective, rel=1e-9
    )


def test_a_time_series_for_paraview(shared_path):
    solution = heat([0, 0.1, 0.3]).solve()
    solution.write(shared_path)
    for n in range(2):
        data = read(shared_path / "control.pvd", n)
        assert data["volume"] @ data["control"].mean(axis=1).ravel() == pytest.approx(
            solution.control[n].integral()
        )
    entries = ElementTree.parse(shared_path / "state.pvd").iter("DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == [0.1, 0.3]


@pytest.mark.parametrize(
    ("times", "options", "name"),
    [
        ([0, 1, 1], {}, "times"),
        ([0], {}, "times"),
        ([0, 1], {"time": 0.0}, "time"),
        ([0, 1], {"initial_state": np.nan}, "initial_state"),
        ([0, 1], {"initial_state": [1, 2]}, "initial_state"),
        ([0, 1], {"capacity": -1.0}, "capacity"),
        ([0, 1], {"final_cost": 1.0}, "final_cost"),
    ],
)
def test_bad_input(times, options, name):
    with pytest.raises(vd.InputError, match=f"`{name}`"):
        heat(times, **options).solve()
