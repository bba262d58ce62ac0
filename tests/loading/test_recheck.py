"""A stored verdict, or the state of an unfinished run, counts only for the data that it is for."""

import shutil
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, reaction, unit_mesh
from ufl import ds, dx, grad, inner

import vardisc_dolfinx as vd
from vardisc_dolfinx.optimize import methods
from vardisc_dolfinx.solving import run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KINDS = "linear", "nonlinear", "coefficient", "state", "budget", "lavrentiev", "time", "long cubic"


def stated(kind, degree=1, alpha=1e-3, sign=1):
    """A problem with a Constant for each piece of its data."""
    p = reaction(element=("Lagrange", degree), alpha=alpha)
    msh, V, y, u = p.u.msh, p.y.function_space, p.y, p.u
    start = {"k": 1, "source": 0.1, "wall": 0.1, "target": 1, "bound": 0.25, "start": 0.1}
    c = {name: fem.Constant(msh, float(value)) for name, value in start.items()}
    x, v, options = ufl.SpatialCoordinate(msh), p.F.arguments()[0], {}
    u.lower, u.upper = (None, None) if kind == "lavrentiev" else (-2.0, 2.0)
    terms = c["k"] * inner(grad(y), grad(v)) + (y - c["source"]) * v
    terms += y**3 * v if kind in ("nonlinear", "long cubic") else 0
    terms -= u * v * ((1 + y / 4) if kind == "coefficient" else 1)
    p.F, p.J = sign * terms * dx, (y - c["target"] * x[0] * x[1]) ** 2 * dx
    p.bcs = [fem.dirichletbc(c["wall"], fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    if kind in ("state", "budget"):
        options["constraints"] = [vd.Constraint(y if kind == "state" else u * dx, upper=c["bound"])]
    elif kind == "lavrentiev":
        c["epsilon"] = fem.Constant(msh, 1e-2)
        options["state_constraint"] = vd.Lavrentiev(epsilon=c["epsilon"], upper=c["bound"])
    in_time = kind in ("time", "long cubic")
    if not options:
        del c["bound"]
    if not in_time:
        del c["start"]
    return (p.in_time(initial_state=c["start"]) if in_time else p.problem(**options)), c, u


@pytest.mark.parametrize("kind", [pytest.param(KINDS[0], marks=pytest.mark.short), *KINDS[1:]])
def test_a_change_of_any_data_clears_the_verdict(kind, shared_path):
    (problem, data, _), path = stated(kind), shared_path / "a.h5"
    (solution := problem.solve()).save(path)
    for name, constant in data.items():
        if (kind, name) == ("lavrentiev", "bound"):  # It bounds the control, so it is refused.
            continue
        before = float(constant)
        for constant.value in (1.0001 * before, 0.8 * before):
            with pytest.warns(UserWarning, match="not this problem's optimum"):
                loaded = problem.load(path)
            assert not loaded.certified and not loaded.converged
        expected = problem.solve().objective
        assert problem.solve(initial=loaded).objective == pytest.approx(expected, rel=1e-8)
        constant.value = before
    assert repr(problem.load(path)) == repr(solution)


def test_a_tighter_constraint_shows_in_the_violation(shared_path):
    (problem, data, _), path = stated("state"), shared_path / "a.h5"
    problem.solve().save(path)
    data["bound"].value = 0.2
    with pytest.warns(UserWarning, match=r"`constraints\[0\]` has changed"):
        assert problem.load(path).violation == pytest.approx(0.05)


def test_a_change_that_the_cost_does_not_see_is_found(shared_path):
    msh, path = unit_mesh(2, 4), shared_path / "a.h5"
    V, c = fem.functionspace(msh, ("P", 1, (2,))), fem.Constant(msh, 1.0)
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Control(msh, alpha=1e-3)
    F = (inner(grad(y), grad(v)) + inner(y - ufl.as_vector([u, c]), v)) * dx
    (problem := vd.ControlProblem((y[0] - 1) ** 2 * dx, F, y, u)).solve().save(path)
    c.value = 1.001
    with pytest.warns(UserWarning, match="its state does not solve `F`"):
        problem.load(path)


@pytest.mark.parametrize("kind", KINDS[:6])
def test_minus_F_loads_the_same_control(kind, shared_path):
    (solution := stated(kind)[0].solve()).save(shared_path / "a.h5")
    loaded = stated(kind, sign=-1)[0].load(shared_path / "a.h5")
    assert loaded.control.integral() == pytest.approx(solution.control.integral(), rel=1e-9)
    assert (loaded.converged, loaded.certified) == (True, solution.certified)


@pytest.mark.parametrize("how", ["loose", "post-processing", "zero", "dirichlet", "iterative"])
def test_an_unchanged_problem_keeps_its_verdict(how, shared_path):
    p, made, options = reaction(lower=-1, upper=2), {}, {}
    if how == "zero":  # The state is then what rounding has left of the first one.
        p.u.sparsity, options["initial"] = 10.0, 1.5
    elif how == "dirichlet":
        p.F, p.bcs = inner(grad(p.y), grad(p.F.arguments()[0])) * dx, [vd.dirichletbc(p.u, ds)]
    elif how == "iterative":
        made["petsc_options"] = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2}
    else:
        options = {"tol": 0.5} if how == "loose" else {"method": how}
    (solution := p.problem(**made).solve(**options)).save(shared_path / "a.h5")
    assert repr(p.problem(**made).load(shared_path / "a.h5")) == repr(solution)


@pytest.mark.parametrize(
    "kind, degree, alpha",
    [("linear", 2, 1e-5), ("linear", 1, 1e-7), *((kind, 1, 1e-4) for kind in KINDS[1:])],
)
def test_every_checkpoint_of_the_unchanged_problem_loads(
    kind, degree, alpha, shared_path, monkeypatch
):
    if alpha < 1e-6:  # The continuation in alpha begins at once.
        monkeypatch.setattr(methods, "_PATIENCE", 1)
        monkeypatch.setattr(methods, "_PATIENCE_IF_FAR", 1)
        monkeypatch.setattr(methods, "_SHORT", 2)

    def keep(step):
        if WORLD.rank == 0:
            shutil.copy(path, shared_path / f"{step.iteration}.h5")

    path, problem = shared_path / "run.h5", stated(kind, degree, alpha)[0]
    solution = problem.solve(checkpoint=path, callback=keep)
    assert alpha > 1e-6 or np.inf in [step.error_bound for step in solution.history]
    for step in solution.history:
        loaded = problem.load(shared_path / f"{step.iteration}.h5")
        assert not loaded.converged and loaded.iterations == step.iteration
    for k in (1, solution.iterations // 2):
        resumed = problem.solve(checkpoint=shared_path / f"{k}.h5")
        assert resumed.objective == pytest.approx(solution.objective, rel=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_a_restart_state_is_used_only_for_its_own_data(kind, shared_path, monkeypatch):
    used, restart_state = [], run.restart_state

    def watched(*arguments):
        restart = restart_state(*arguments)
        used.append(any(vars(restart).values()))
        return restart

    monkeypatch.setattr(run, "restart_state", watched)
    (problem, data, u), linear = stated(kind), kind in ("linear", "time", "lavrentiev")
    with pytest.raises(vd.ConvergenceError) as stopped:
        problem.solve(max_iterations=2)
    start = stopped.value.solution
    problem.solve(initial=start)
    assert used[-1]
    changes = [(c, "value", 0.7 * float(c)) for c in data.values()]
    changes += [(u, "reference", 0.5)] + [(u, "upper", 0.3)] * (kind != "lavrentiev")
    for k, (holder, attribute, value) in enumerate(changes):
        before = np.copy(getattr(holder, attribute))
        setattr(holder, attribute, value)
        start.save(path := shared_path / f"{k}.h5")
        expected = problem.solve().objective
        for options in ({"initial": start}, {"checkpoint": path}):
            assert problem.solve(**options).objective == pytest.approx(expected, rel=1e-8)
            assert linear or not used[-1]
        setattr(holder, attribute, before)


@pytest.mark.parametrize("first, second", [("linear", "nonlinear"), ("nonlinear", "linear")])
def test_the_checkpoint_of_another_algorithm_is_a_warm_start(first, second, shared_path):
    with pytest.raises(vd.ConvergenceError):
        stated(first)[0].solve(checkpoint=shared_path / "a.h5", max_iterations=1)
    problem = stated(second)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert not problem.load(shared_path / "a.h5").certified
    found = problem.solve(checkpoint=shared_path / "a.h5")
    assert found.objective == pytest.approx(problem.solve().objective, rel=1e-9)
