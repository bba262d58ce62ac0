"""Bad input raises on all ranks, names the argument, and leaves the state alone."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, function, poisson, tagged, unit_mesh
from ufl import dx

import vardisc_dolfinx as vd


class Case:
    """A good problem, for a test to spoil."""

    def __init__(self):
        self.msh = unit_mesh(2, 4)
        vars(self).update(vars(poisson(self.msh, 1.0, alpha=1.0)))
        self.V, self.v = self.y.function_space, self.F.arguments()[0]
        self.a = ufl.inner(ufl.grad(self.y), ufl.grad(self.v)) * dx
        self.x, self.other = ufl.SpatialCoordinate(self.msh), unit_mesh(2, 3)
        self.cells = tagged(self.msh, 2, {1: lambda x: x[0] < 0.51})

    def spoilt(self, value):
        """A Function with one bad value, on the last rank alone."""
        f = fem.Function(self.V)
        f.x.array[: WORLD.rank == WORLD.size - 1] = value
        return f

    def amplitudes(self, **bounds):
        u = vd.Amplitudes(self.msh, 2, alpha=1.0, **bounds)
        return {"u": u, "F": self.a - ufl.inner(u, self.x) * self.v * dx}


CASES = [
    ("alpha", lambda c: {"alpha": 0.0}),
    ("alpha", lambda c: {"alpha": np.inf}),
    ("alpha", lambda c: {"alpha": fem.Constant(c.msh, np.nan)}),
    ("alpha", lambda c: {"alpha": c.x[0]}),
    ("alpha", lambda c: {"alpha": "1"}),
    (r"above `upper`.*x = \(1,", lambda c: {"lower": c.x[0], "upper": 0.9}),
    ("`lower` is NaN", lambda c: {"lower": c.spoilt(np.nan)}),
    ("`lower` is NaN", lambda c: {"lower": np.inf}),
    ("`upper` has shape", lambda c: {"upper": [1, 2]}),
    ("`upper` must return", lambda c: {"upper": lambda x: x[0, :1]}),
    ("`upper` is on another mesh", lambda c: {"upper": function(c.other, lambda x: x[0])}),
    ("`upper` depends on the state", lambda c: {"upper": 1 + c.y}),
    ("`reference` is NaN", lambda c: {"reference": c.spoilt(np.inf)}),
    ("amplitude 1", lambda c: c.amplitudes(lower=[0, 2], upper=1)),
    ("`lower` has shape", lambda c: c.amplitudes(lower=[0, 1, 2])),
    ("`upper` is NaN", lambda c: c.amplitudes(upper=np.nan)),
    ("`J` is NaN", lambda c: {"J": (c.y - c.spoilt(np.nan)) ** 2 * dx}),
    ("`J` is NaN", lambda c: {"J": c.J + ufl.sqrt(c.x[0] - 0.5) * dx}),
    ("`F` is NaN", lambda c: {"F": c.F + c.spoilt(np.inf) * c.v * dx}),
    ("`F` is NaN", lambda c: {"F": c.a - fem.Constant(c.msh, np.nan) * c.u * c.v * dx}),
    ("`bcs`", lambda c: {"bcs": [fem.dirichletbc(np.nan, c.bcs[0].dof_indices()[0], c.V)]}),
    ("`bcs`", lambda c: {"bcs": poisson(c.other, 1.0, alpha=1.0).bcs}),
    ("absent", lambda c: {"F": c.a}),
    ("linear in the control", lambda c: {"F": c.a - c.u**2 * c.v * dx}),
    ("linear in the control", lambda c: {"F": c.a - abs(c.u) * c.v * dx}),
    ("no derivative", lambda c: {"F": c.a - c.u.dx(0) * c.v * dx}),
    ("dx alone", lambda c: {"F": c.F - c.u * c.v * ufl.ds}),
    ("`cost_weight`", lambda c: {"F": c.a - ufl.exp(c.u) * c.v * dx}),
    ("`cost_weight` is not positive", lambda c: {"cost_weight": c.x[0] - 0.9}),
    (r"points\[1\] = \[2.0, 0.5\]", lambda c: {"J": vd.Sensors(c.y, [[0, 0], [2, 0.5]], 0.0)}),
    ("linear in `y`", lambda c: {"J": vd.Sensors(c.y**2, [[0, 0]], 0.0)}),
    ("`values` has shape", lambda c: {"J": vd.Sensors(c.y, [[0, 0]], [1, 2])}),
    ("`weights`", lambda c: {"J": vd.Sensors(c.y, [[0, 0]], [1], weights=-1)}),
    ("has shape", lambda c: {"F": c.a, "bcs": [vd.dirichletbc(c.u * c.x, ufl.ds)]}),
    ("holds `y`", lambda c: {"F": c.a, "bcs": [vd.dirichletbc(c.u + c.y, ufl.ds)]}),
    ("linear in the control", lambda c: {"F": c.a, "bcs": [vd.dirichletbc(c.u**2, ufl.ds)]}),
    ("one test function for each", lambda c: {"F": [c.F, c.F]}),
    ("`J` contains a control", lambda c: {"J": c.J + c.u**2 * dx}),
    ("list every control", lambda c: {"F": c.F - vd.Control(c.msh, alpha=1) * c.v * dx}),
    ("marks nothing", lambda c: {"F": c.a - c.u * c.v * c.cells(2)}),
    ("marks nothing", lambda c: {"J": c.y**2 * c.cells((1, 5))}),
    ("no tags", lambda c: {"J": c.y**2 * dx(1)}),
    ("another mesh", lambda c: {"J": (c.y - function(c.other, lambda x: x[0])) ** 2 * dx(c.msh)}),
    ("TrialFunction", lambda c: {"F": ufl.TrialFunction(c.V) * c.v * dx - c.u * c.v * dx}),
    ("`F` does not depend", lambda c: {"y": fem.Function(c.V)}),
    ("`F` must be", lambda c: {"F": c.a == c.u * c.v * dx}),
    ("`J` must be", lambda c: {"J": c.F}),
    ("`u` must be", lambda c: {"u": fem.Function(c.V)}),
    ("singular", lambda c: {"bcs": []}),
    ("not convex", lambda c: {"J": -c.J}),
    ("not convex", lambda c: {"J": (ufl.grad(c.y) ** 2 - 40 * c.y**2 + c.y) * dx}),
    ("`petsc_options`", lambda c: {"petsc_options": {"pc_type": "nonsense"}}),
    ("`method`", lambda c: {"method": "bfgs"}),
    ("`tol`", lambda c: {"tol": -1.0}),
    ("`max_iterations`", lambda c: {"max_iterations": 0.5}),
    ("`initial`", lambda c: {"initial": c.spoilt(np.nan)}),
]


# Those that one rank alone can see run on 3 ranks too.
@pytest.mark.parametrize(
    ("message", "change"),
    [pytest.param(*case, marks=[pytest.mark.short] * ("NaN" in case[0])) for case in CASES],
)
def test_the_error_names_the_argument(message, change):
    case = Case()
    case.y.x.array[:] = 7.0
    arguments = {k: getattr(case, k) for k in ("J", "F", "y", "u", "bcs")} | change(case)
    for name in {"alpha", "lower", "upper", "reference", "cost_weight"} & set(arguments):
        setattr(case.u, name, arguments.pop(name))
    options = {
        k: arguments.pop(k) for k in {"method", "tol", "max_iterations", "initial"} & set(arguments)
    }
    with pytest.raises(vd.InputError, match=message):
        vd.ControlProblem(**arguments).solve(**options)
    assert (case.y.x.array == 7.0).all()


@pytest.mark.parametrize(
    ("dim", "n", "options"), [(1, 50, None), (2, 40, None), (3, 8, {"pc_type": "gamg"})]
)
def test_a_singular_operator_is_found_by_every_solver(dim, n, options):
    case = poisson(unit_mesh(dim, n), 1.0, alpha=1.0)
    case.bcs = []
    with pytest.raises(vd.VardiscError, match="singular"):
        case.problem(petsc_options=options).solve()


@pytest.mark.parametrize(
    ("cell", "element"),
    [("triangle", ("CR", 1)), ("triangle", ("Lagrange", 6)), ("hexahedron", ("Lagrange", 3))],
)
def test_unsupported_elements(cell, element):
    msh = unit_mesh(2 + (cell == "hexahedron"), 2, cell_type=getattr(mesh.CellType, cell))
    with pytest.raises(vd.InputError, match="not supported"):
        vd.clip(fem.Function(fem.functionspace(msh, element)), 0, 1)
