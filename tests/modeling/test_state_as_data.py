"""The state, a block or a view of one is never frozen as if it were data."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import boundary_dofs, reaction, unit_mesh
from ufl import dx, grad, inner

import vardisc_dolfinx as vd

ARGUMENTS = "lower", "upper", "reference", "cost_weight", "constraint", "initial_state", "weights"


def system():
    """A vector block and a scalar one."""
    msh = unit_mesh(2, 1)  # On three ranks, one has no cell.
    V, W = fem.functionspace(msh, ("P", 1, (2,))), fem.functionspace(msh, ("P", 1))
    y, (v, q) = [fem.Function(V), fem.Function(W)], ufl.TestFunctions(ufl.MixedFunctionSpace(V, W))
    u = vd.Control(msh, alpha=1e-2)
    F = (inner(grad(y[0]), grad(v)) + inner(y[0], v) - y[1] * v[0] + (y[1] - u) * q) * dx
    return (y[0][0] - 1) ** 2 * dx, F, y, u


@pytest.mark.short
@pytest.mark.parametrize("argument", ARGUMENTS)
def test_no_argument_takes_the_state_for_data(argument):
    J, F, y, u = system()
    alias = fem.Function(y[1].function_space, x=y[1].x)
    for part in (1 + y[1], y[0][0], y[0].sub(1), 2 * y[0].split()[0], alias, y[1] * dx):
        options = {"times": [0, 1], "initial_state": 0.0}
        cost, name = J, argument
        if argument == "constraint":
            options["constraints"], name = [vd.Constraint(y[0], upper=[None, part])], "upper"
        elif argument == "initial_state":
            options["initial_state"] = [[0.0, 0.0], part]
        elif argument == "weights":
            cost = vd.Sensors(y[1], [[0.5, 0.5]], 0.0, weights=[part])
        else:
            setattr(u, argument, part)
        with pytest.raises(vd.InputError, match=f"`{name}` (depends on the state|must hold)"):
            vd.ParabolicControlProblem(cost, F, y, u, **options).solve()


def test_the_bounds_of_lavrentiev_and_boundary_values_do_not_either():
    p = reaction()
    with pytest.raises(vd.InputError, match="`upper` depends on the state"):
        p.problem(state_constraint=vd.Lavrentiev(epsilon=0.1, upper=2 * p.y)).solve()
    J, F, y, u = system()
    part = y[0].function_space.sub(0)
    part.mesh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological((part, y[1].function_space), 1, np.zeros(0, np.int32))
    with pytest.raises(vd.InputError, match="`bcs` depends on the state"):
        vd.ControlProblem(J, F, y, u, bcs=[fem.dirichletbc(y[1], dofs, part)])


def test_a_block_as_its_own_initial_or_boundary_value_means_its_present_values():
    p = reaction()
    dofs, objectives = boundary_dofs(p.y.function_space), []
    for own in (True, False):
        p.y.interpolate(lambda x: 1 + x[0])
        values = p.y if own else p.y.copy()
        problem = p.in_time(initial_state=values, bcs=[fem.dirichletbc(values, dofs)])
        objectives.append(problem.solve().objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-12)


@pytest.mark.short
def test_a_view_belongs_to_its_function_and_not_to_its_space():
    J, F, y, u = system()
    other = fem.Function(y[0].function_space)
    with pytest.raises(vd.InputError, match="must be the state or components of it"):
        vd.ControlProblem(J, F, y, u, constraints=[vd.Constraint(other.sub(0), upper=0.5)])
    other.x.array[:] = 0.5
    capped = vd.Constraint(y[0].sub(0), upper=other.sub(1))
    solution = vd.ControlProblem(J, F, y, u, constraints=[capped]).solve()
    np.testing.assert_allclose(solution.state[0].x.array[::2], 0.5, rtol=1e-8)
