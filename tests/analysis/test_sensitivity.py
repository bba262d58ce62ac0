"""`sensitivity` against central differences of whole solves."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, function, integrate, reaction, tagged, unit_mesh
from ufl import dS, ds, dx, grad, inner

import vardisc_dolfinx as vd


def difference(problem, data, change, h=1e-5):
    """The derivative of the optimal objective along a change of the values of some data."""
    values = data.x.array if isinstance(data, fem.Function) else data.value
    given, objectives = values.copy(), []
    for step in (h, -h):
        values[...] = given + step * change
        objectives.append(problem.solve().objective)
    values[...] = given
    return (objectives[0] - objectives[1]) / (2 * h)


def assert_sensitivity(problem, solution, data, rel=1e-5):
    found = problem.sensitivity(solution, data)
    if isinstance(data, fem.Function):
        change = fem.Function(data.function_space)
        change.x.array[:] = np.cos(np.arange(len(change.x.array)))
        change.x.scatter_forward()
        assert found.function_space is data.function_space
        along, change = integrate(inner(found, change) * dx), change.x.array
    else:
        assert np.shape(found) == data.ufl_shape
        change = np.arange(1.0, 1 + data.value.size).reshape(data.ufl_shape)
        along = np.sum(found * change)
    assert along == pytest.approx(difference(problem, data, change), rel=rel, abs=0)
    assert abs(along) > 1e-7


class Wall:
    """A convection problem with data of each kind in each place."""

    def __init__(self, kind, n=5):
        self.msh = msh = unit_mesh(2, n, ghost_mode=mesh.GhostMode.shared_facet)
        V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
        self.y, v = y, v = fem.Function(V), ufl.TestFunction(V)
        self.K = fem.Constant(msh, np.array([[1.0, 0.1], [0.0, 0.8]]))
        self.gain, self.ambient = fem.Constant(msh, 2.0), fem.Constant(msh, 0.3)
        self.target = function(msh, lambda x: np.sin(3 * x[0]) * x[1], ("Lagrange", 2))
        self.wind = function(msh, lambda x: x[:2] ** 2, ("DG", 0, (2,)))
        bounds = {"lower": -0.5, "upper": 1.0, "space": V if kind == "discretized" else None}
        self.u = u = vd.Control(msh, alpha=1e-2, **({} if kind == "lavrentiev" else bounds))
        F = (inner(self.K * grad(y), grad(v)) + inner(self.wind, grad(y)) * v) * dx
        F += (y - self.ambient) * v * ds + self.gain * ufl.jump(grad(y))[0] * v("+").dx(0) / 99 * dS
        left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        wall = self.ambient if kind != "lavrentiev" else 0.3
        self.options = {"bcs": [fem.dirichletbc(wall, left, V)]}
        if kind == "dirichlet":
            right = tagged(msh, 1, {1: lambda x: x[0] > 0.99})(1)
            self.options["bcs"].append(vd.dirichletbc(self.gain * u / 8 + self.ambient, right))
        else:
            acting = {"coefficient": u * (1 - y), "discretized": ufl.sin(u)}.get(kind, u)
            F -= self.gain * acting * v * dx
        self.F = F + y**3 * v * dx if kind == "cubic" else F
        self.J = self.gain * (y - self.target) ** 2 * dx
        if kind == "constraints":
            limits = [vd.Constraint(self.gain * u * (1 + x[0]) * dx, upper=-0.3)]
            self.options["constraints"] = [*limits, vd.Constraint(y, upper=0.38)]
        if kind == "lavrentiev":
            self.options["state_constraint"] = vd.Lavrentiev(epsilon=0.05, upper=0.5)
        self.data = [self.K, self.gain, self.ambient, self.target, self.wind]


KINDS = ["plain", "constraints", "cubic", "coefficient", "dirichlet", "discretized", "lavrentiev"]


@pytest.mark.short
@pytest.mark.parametrize("kind", KINDS)
def test_it_equals_the_difference_of_two_solves(kind):
    p = Wall(kind)
    problem = vd.ControlProblem(p.J, p.F, p.y, p.u, **p.options)
    solution = problem.solve()
    sets = solution.history[-1].sets[0]
    assert sets.inactive > 0 < sets.lower + sets.upper
    if kind == "constraints":
        assert solution.multipliers[0] > 0 < WORLD.allreduce(solution.multipliers[1].x.array.sum())
    solves = problem._formulation.system.solves
    problem.sensitivity(solution, p.gain)
    assert problem._formulation.system.solves == solves
    for data in p.data:
        assert_sensitivity(problem, solution, data)


@pytest.mark.short
@pytest.mark.parametrize(
    "kind, order", [("plain", 1), ("constraints", 2), ("cubic", 2), ("discretized", 1)]
)
def test_in_time(kind, order):
    p = Wall(kind, n=3)
    t, capacity = fem.Constant(p.msh, 0.0), fem.Constant(p.msh, 0.5)
    start = function(p.msh, lambda x: 0.3 * x[1])
    if kind == "constraints":
        p.options["constraints"][0] = vd.Constraint(p.gain * p.u * dx, upper=0.1, when="total")
    options = {"times": [0, 0.3, 1], "time": t, "time_order": order, **p.options}
    options |= {"capacity": capacity * (1 + t), "final_cost": p.ambient * p.y**2 * dx}
    problem = vd.ParabolicControlProblem(
        (1 + t) * p.J, p.F, p.y, p.u, initial_state=p.gain * start / 2, **options
    )
    solution = problem.solve()
    assert kind != "constraints" or solution.multipliers[0] > 0
    for data in (p.gain, p.ambient, p.target, capacity, start):
        assert_sensitivity(problem, solution, data)
    with pytest.raises(vd.InputError, match="`time`"):
        problem.sensitivity(solution, t)


def test_a_closed_form_in_kelvin_for_a_solution_from_a_path_or_a_file(shared_path):
    """With constant data, y = 300 + u / c. The optimum is alpha d² / (2 (alpha + 1/c²))."""
    p = reaction(alpha=1e-8)
    c, target, v = fem.Constant(p.u.msh, 4e3), fem.Constant(p.u.msh, 350.0), p.F.arguments()[0]
    p.F = (50 * inner(grad(p.y), grad(v)) + (c * (p.y - 300) - p.u) * v) * dx
    p.J = (p.y - target) ** 2 / 2 * dx
    problem = p.problem()
    problem.solve().save(shared_path / "warm.h5")
    for solution in (*problem.path([1e-7, 1e-9]), problem.load(shared_path / "warm.h5")):
        share = solution.alpha / (solution.alpha + 4e3**-2)
        assert problem.sensitivity(solution, target) == pytest.approx(50 * share, rel=1e-8)
        by_c = 50**2 * share**2 / solution.alpha / 4e3**3
        assert problem.sensitivity(solution, c) == pytest.approx(by_c, rel=1e-8)


def test_a_mixed_function_amplitudes_and_a_submesh():
    msh = unit_mesh(2, 4)
    cells = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.51)
    part, cell_map, *_ = mesh.create_submesh(msh, 2, cells)
    V, W = (fem.functionspace(m, ("Lagrange", 1)) for m in (msh, part))
    y, z, (v, w) = fem.Function(V), fem.Function(W), ufl.TestFunctions(ufl.MixedFunctionSpace(V, W))
    elements = [basix.ufl.element(*e) for e in (("RT", "triangle", 1), ("DG", "triangle", 0))]
    f, c = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(elements))), 1.5
    c, a, (flux, source) = fem.Constant(msh, c), vd.Amplitudes(msh, 1, alpha=0.1), ufl.split(f)
    F = (inner(grad(y) - flux, grad(v)) + (c * y - a[0] - source) * v) * dx(msh)
    F += (z - c**2 * y) * w * dx(part)
    J = (z - ufl.SpatialCoordinate(part)[0]) ** 2 * dx(part)
    problem = vd.ControlProblem(J, F, [y, z], a, entity_maps=[cell_map])
    for data in (c, f):
        assert_sensitivity(problem, problem.solve(), data)


@pytest.mark.short
def test_what_it_does_not_cover_is_refused():
    p = reaction()
    msh, V, v = p.u.msh, p.y.function_space, p.F.arguments()[0]
    names = "alpha", "upper", "limit", "weights", "edge", "absent", "fine"
    c = {name: fem.Constant(msh, 0.5) for name in names}
    wall, pair = fem.Function(V), fem.Function(fem.functionspace(msh, ("Lagrange", 1, (2,))))
    p.u.alpha, p.u.upper = c["alpha"], 2 * c["upper"]
    # Each also stands in F, so that a derivative of the forms alone would be wrong.
    everywhere = sum(value for name, value in c.items() if name != "absent") + wall + pair.sub(0)
    p.F -= (everywhere + ufl.conditional(p.y.dx(0) * 0 + wall < c["edge"], 1.0, 0.0)) * v / 9 * dx
    p.bcs = [fem.dirichletbc(wall, fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.01))]
    p.J = [p.J, vd.Sensors(p.y, [[0.5, 0.5]], [1.0], weights=c["weights"])]
    problem = p.problem(constraints=[vd.Constraint(p.y * dx, upper=c["limit"])])
    solution = problem.solve()
    refused = [
        (c["alpha"], "control's `alpha`"), (c["upper"], "control's `upper`"),
        (c["limit"], "multipliers"), (c["weights"], "Sensors"), (c["edge"], "conditional"),
        (c["absent"], "does not stand"), (wall, "`bcs`"), (pair, "ufl.split"),
        (pair.sub(0), "whole fem.Function"), (p.y, "the state"), (p.u, "evaluate"),
        (0.5, "in place of a number"),
    ]  # fmt: skip
    for data, message in refused:
        with pytest.raises(vd.InputError, match=message):
            problem.sensitivity(solution, data)

    with pytest.raises(vd.ConvergenceError) as failure:
        problem.solve(max_iterations=1, tol=1e-30)
    for other, message in [
        (failure.value.solution, "not converged"), (reaction().solve(), "not one of this problem"),
    ]:  # fmt: skip
        with pytest.raises(vd.InputError, match=message):
            problem.sensitivity(other, c["fine"])
    problem.sensitivity(solution, c["fine"])
    for name in ("fine", "weights"):
        c[name].value = 0.501
        with pytest.raises(vd.InputError, match="other data"):
            problem.sensitivity(solution, c["fine"])
        c[name].value = 0.5


@pytest.mark.short
@pytest.mark.parametrize("kind", ["cells", "facets", "total", "stationary"])
def test_a_price_in_a_budget_under_a_cost_weight(kind):
    """The moments of the control do not give this integral, so its gap has a derivative too.

    The solver meets the true integral, but moves the control by the moments. So the multiplier,
    and with it the sensitivity, has an error of discretization against whole solves.
    """
    msh = unit_mesh(2, 6)
    x, price = ufl.SpatialCoordinate(msh), fem.Constant(msh, 1.3)
    p = reaction(msh, lower=-1, upper=2, cost_weight=x[0] + 0.01, stationary=kind == "stationary")
    v, measure = p.F.arguments()[0], ds if kind == "facets" else dx
    p.F = ufl.replace(p.F, {p.u: 0.0}) - p.u * v * measure
    everywhere = function(msh, lambda x: 1 + 0 * x[0], ("DG", 0))
    spending = price * everywhere * p.u * measure
    if kind in ("cells", "facets"):
        problem = p.problem(constraints=[vd.Constraint(spending, upper=0.01)])
    else:
        limit = vd.Constraint(spending, upper=0.01, when="total")
        problem = p.in_time(constraints=[limit], time_order=2)
    solution = problem.solve()
    # The whole budget is spent, so a price that is higher by a share costs that share of it.
    worth = solution.multipliers[0] * 0.01
    assert worth > 0
    assert 1.3 * problem.sensitivity(solution, price) == pytest.approx(worth, rel=1e-6)
    by_place = problem.sensitivity(solution, everywhere)
    assert integrate(by_place * dx) == pytest.approx(worth, rel=1e-6)
    assert_sensitivity(problem, solution, price, rel=2e-2)


READERS = [
    "update", "upper", "reference", "view", "limit", "values", "initial_state", "capacity", "bcs",
]  # fmt: skip


@pytest.mark.short
@pytest.mark.parametrize("reader", READERS)
def test_data_that_a_python_function_also_reads_is_refused(reader):
    p = reaction()
    msh, V, v = p.u.msh, p.y.function_space, p.F.arguments()[0]
    read, unread, f, wall = fem.Constant(msh, 0.5), *(fem.Function(V) for _ in range(3))
    p.F += (read * p.y - f - unread) * v * dx

    def of_x(x):
        return read.value + 0 * x[0]

    options = {
        "update": {"update": lambda t: f.x.array.fill(t * read.value)},
        "limit": {"constraints": [vd.Constraint(p.y, upper=of_x)]},
        "values": {"final_cost": vd.Sensors(p.y, [[0.5, 0.5]], lambda t: read.value * t)},
        "initial_state": {"initial_state": of_x},
        "capacity": {"capacity": of_x},
        "bcs": {
            "bcs": [fem.dirichletbc(wall, fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.01))],
            "update": lambda t: wall.interpolate(of_x),
        },
    }.get(reader, {})
    if reader == "view":
        p.u.upper = read.value
    elif reader in ("upper", "reference"):
        setattr(p.u, reader, of_x)
    problem = p.in_time(**options)
    solution = problem.solve()
    before = f.x.array.copy(), wall.x.array.copy()
    with pytest.raises(vd.InputError, match="also read"):
        problem.sensitivity(solution, read)
    assert read.value == 0.5
    np.testing.assert_array_equal([f.x.array, wall.x.array], before)
    assert_sensitivity(problem, solution, unread)


@pytest.mark.short
@pytest.mark.parametrize("kind", ["constraints", "discretized", "lavrentiev"])
def test_a_solution_for_other_data_is_refused(kind):
    p = Wall(kind)
    wall, left = fem.Constant(p.msh, 0.3), p.options["bcs"][0].dof_indices()[0]
    p.options["bcs"] = [fem.dirichletbc(wall, left, p.y.function_space)]
    problem = vd.ControlProblem(p.J, p.F, p.y, p.u, **p.options)
    solution = problem.solve()
    expected = problem.sensitivity(solution, p.gain)
    changes = [(wall, "value", 0.31), (p.u, "reference", 0.1), (p.u, "alpha", 0.02)]
    if kind == "lavrentiev":
        changes += [(p.options["state_constraint"], name, 0.06) for name in ("epsilon", "upper")]
    else:
        changes += [(p.u, "lower", -0.6), (p.u, "lower", -0.4)]
    if kind == "constraints":
        changes += [(p.options["constraints"][0], "upper", bound) for bound in (-0.31, -0.29)]
    for owner, name, value in changes:
        given = float(getattr(owner, name))
        setattr(owner, name, value)
        with pytest.raises(vd.InputError, match="other data"):
            problem.sensitivity(solution, p.gain)
        setattr(owner, name, given)
    assert problem.sensitivity(solution, p.gain) == pytest.approx(expected, rel=1e-12)
