"""Arguments that differ between the ranks, or that have changed since the problem was made."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, boundary_dofs, reaction
from ufl import dx

import vardisc_dolfinx as vd

RANK = WORLD.rank
pytestmark = pytest.mark.short
on_several_ranks = pytest.mark.skipif(WORLD.size == 1, reason="it takes two ranks")


def stale(f):
    f.x.array[f.function_space.dofmap.index_map.size_local :] = 77.0
    return f


@on_several_ranks
def test_the_owners_of_a_function_give_its_values():
    p = reaction()
    V, v = p.y.function_space, p.F.arguments()[0]
    source, upper, start, wall = data = [fem.Function(V) for _ in range(4)]
    for f in data:
        f.interpolate(lambda x: 0.3 + x[0])
    p.F -= source * v * dx
    p.u.upper, p.bcs = upper, [fem.dirichletbc(wall, boundary_dofs(V))]

    def numbers(spoil):
        def update(t):
            source.interpolate(lambda x: t * x[1])
            spoil(source)

        problem = p.in_time(initial_state=start, update=update)
        for f in data:
            spoil(f)
        solution = problem.solve()
        return [
            solution.objective,
            problem.evaluate(spoil(start.copy())).objective,
            solution.control[0].l2_error(spoil(start)),
            vd.clip(spoil(start), None, spoil(upper)).integral(),
        ]

    assert numbers(stale) == pytest.approx(numbers(lambda f: f), rel=1e-12)


@on_several_ranks
def test_what_differs_between_the_ranks_is_refused_by_name(shared_path):
    p = reaction()
    msh, V, v, own = p.u.msh, p.y.function_space, p.F.arguments()[0], 1.0 + RANK
    c = fem.Constant(msh, 1.0)
    p.F -= c * v * dx
    problem, in_time = p.problem(), p.in_time()
    solution = in_time.solve()

    def stated(J=p.J, F=p.F, u=p.u, **options):
        return vd.ControlProblem(J, F, p.y, u, **options)

    refused = {
        "J": lambda: stated([p.J, vd.Sensors(p.y, [[0.5, 0.5]], np.array([own]))]),
        "F": lambda: stated(F=p.F + RANK * p.y * v * dx(msh)),  # On rank 0 that term vanishes.
        "bcs": lambda: stated(bcs=[fem.dirichletbc(own, boundary_dofs(V), V)]),
        "constraints": lambda: stated(constraints=[vd.Constraint(p.y, upper=own)]),
        "alpha": lambda: vd.Control(msh, alpha=RANK),
        "upper": lambda: stated(u=[p.u, vd.Amplitudes(msh, 1, alpha=1.0, upper=[own])]),
        "times": lambda: p.in_time(times=np.linspace(0, 1, 1 + RANK + 1)),
        "initial_state": lambda: p.in_time(initial_state=own),
        "values": lambda: vd.ParabolicControlProblem(
            vd.Sensors(p.y, [[0.5, 0.5]], lambda t: own),
            p.F,
            p.y,
            p.u,
            times=[0, 1],
            initial_state=0,
        ).solve(),
        "tol": lambda: problem.solve(tol=1e-3 * own),
        "callback": lambda: problem.solve(callback=None if RANK else print),
        "initial": lambda: problem.solve(initial=own),
        "alphas": lambda: problem.path([own]),
        "control": lambda: problem.evaluate(own * ufl.SpatialCoordinate(msh)[0]),
        "t": lambda: solution.at(0.1 * own),
        "path": lambda: solution.save(shared_path / f"{RANK}.h5"),
    }
    for name, call in refused.items():
        with pytest.raises(vd.InputError, match=f"`{name}` differs between the ranks"):
            call()
    with pytest.raises(vd.InputError, match="`F` differs"):
        p.in_time(update=lambda t: c.value.fill(1 + t * RANK)).solve()
    c.value = 1 + 1e-15 * RANK
    assert problem.solve().certified


@pytest.mark.parametrize("name", ["bcs", "constraints", "J", "u"])
def test_a_list_with_other_entries_is_refused(name):
    p = reaction()
    V = p.y.function_space
    lists = {"J": [p.J], "u": [p.u], "bcs": [], "constraints": []}
    entries = {
        "J": p.y * dx,
        "u": vd.Amplitudes(V.mesh, 1, alpha=1.0),
        "bcs": fem.dirichletbc(0.0, boundary_dofs(V), V),
        "constraints": vd.Constraint(p.y, upper=0.1),
    }
    problem = vd.ControlProblem(F=p.F, y=p.y, **lists)
    objective = problem.solve().objective
    lists[name].append(entries[name])
    with pytest.raises(vd.InputError, match=f"The list `{name}`"):
        problem.solve()
    lists[name].pop()
    assert problem.solve().objective == pytest.approx(objective, rel=1e-12)
