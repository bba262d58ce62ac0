"""What a user gets of a control obeys its bounds everywhere, and at all times."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, function, integrate, perturb, reaction, unit_mesh
from ufl import dx, grad, inner

import vardisc_dolfinx as vd

pytestmark = pytest.mark.short


def inside(expr, msh):
    """The values of an expression on a fine lattice in each owned cell."""
    points = basix.create_lattice(msh.basix_cell(), 9, basix.LatticeType.equispaced, True)
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    return fem.Expression(expr, points).eval(msh, cells)


def mesh_of(cell, n):
    dim = basix.cell.geometry(getattr(basix.CellType, cell)).shape[1]
    options = {"cell_type": getattr(mesh.CellType, cell)} if dim > 1 else {}
    return perturb(unit_mesh(dim, n, **options), n)


@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        ("triangle", 2),
        ("triangle", 1),
        ("interval", 4),
        ("quadrilateral", 2),
        ("tetrahedron", 1),
        ("hexahedron", 1),
    ],
)
@pytest.mark.parametrize("bounds", ["numbers", "sloped", "one side"])
def test_the_function_of_a_clip(cell, degree, bounds):
    msh = mesh_of(cell, 4)
    x = ufl.SpatialCoordinate(msh)
    q = function(msh, lambda x: 4e5 * np.sin(5 * x[0] + 2 * x[1] - x[2]), ("P", degree))
    lower, upper = {
        "numbers": (0.0, 1.5e5),
        "sloped": (-1e5 * x[0], 3e5 * x[0]),
        "one side": (-1e30, 2e5),
    }[bounds]
    u = vd.clip(q, lower, upper)
    f = u.function
    assert inside(f - lower, msh).min(initial=0) > -1e-9
    assert inside(upper - f, msh).min(initial=0) > -1e-9
    assert WORLD.allreduce(inside(u.l2_projection - upper, msh).max(initial=0)) > 100
    w = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    by_cell = fem.assemble_vector(fem.form((f - u.l2_projection) * w * dx(degree=10))).array
    np.testing.assert_allclose(by_cell, 0, atol=1e-9)
    assert integrate(f * dx(degree=10)) == pytest.approx(u.integral(), rel=1e-12)
    # It is the control itself on the cells that stay clear of both kinks.
    sides = [inside(q - bound, msh) for bound in (lower, upper)]
    clear = np.all([(side.min(1) > 5e3) | (side.max(1) < -5e3) for side in sides], axis=0)
    assert WORLD.allreduce(clear.sum())
    np.testing.assert_allclose(inside(f - u.expr, msh)[clear], 0, atol=1e-6)


def test_the_function_of_a_sparse_vector_on_the_boundary_with_a_weight():
    msh = unit_mesh(2, 5)
    V, x = fem.functionspace(msh, ("P", 1, (2,))), ufl.SpatialCoordinate(msh)
    y, v = fem.Function(V), ufl.TestFunction(V)
    data = {"lower": [0.0, -0.2], "upper": 0.5, "sparsity": 1e-3, "cost_weight": x[0] + 0.01}
    u = vd.Control(msh, alpha=1e-3, shape=(2,), **data)
    F = (inner(grad(y), grad(v)) + inner(y, v)) * dx - inner(u, v) * ufl.ds
    J = (y - ufl.as_vector([2 * x[0] * x[1], x[0] - 0.4])) ** 2 * dx
    control = vd.ControlProblem(J, F, y, u).solve().control
    f = control.function
    values = f.x.array.reshape(-1, 2)
    assert (values >= [0.0, -0.2]).all() and (values <= 0.5).all()
    integrals = [integrate(f[k] * dx(f.function_space.mesh)) for k in range(2)]
    assert integrals == pytest.approx(control.integral(), rel=1e-12)


def tracking(msh, element, **bounds):
    """A control that is to follow a wave closely, and so runs into its bounds."""
    Q = fem.functionspace(msh, element)
    y, v, u = fem.Function(Q), ufl.TestFunction(Q), vd.Control(msh, alpha=1e-3, space=Q, **bounds)
    target = 2 * ufl.sin(9 * ufl.SpatialCoordinate(msh)[0])
    return vd.ControlProblem((y - target) ** 2 * dx(degree=14), (y - u) * v * dx, y, u), u


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("triangle", ("P", 3)),
        ("triangle", ("DG", 2)),
        ("interval", ("P", 5)),
        ("quadrilateral", ("P", 3)),
        ("tetrahedron", ("P", 2)),
        ("hexahedron", ("P", 2)),
        ("triangle", "gauss"),
    ],
)
def test_a_discretized_control_obeys_its_bounds_between_the_nodes(cell, element, shared_path):
    msh = mesh_of(cell, 3)
    x = ufl.SpatialCoordinate(msh)
    upper = 0.5 + (x[0] - 0.2) ** 2
    if element == "gauss":  # A linear function whose nodes lie inside the cells.
        element, upper = (
            basix.ufl.element("DG", cell, 1, basix.LagrangeVariant.gl_centroid),
            0.5 + x[0],
        )
    problem, u = tracking(msh, element, lower=0.0, upper=upper)
    solution = problem.solve()
    f = solution.control.function
    assert f.function_space is u.space and solution.history[-1].sets[0].upper > 0
    assert inside(f, msh).min(initial=0) > -1e-14 and f.x.array.min(initial=0) == 0
    assert inside(upper - f, msh).min(initial=0) > -1e-13
    assert problem.evaluate(f).objective == pytest.approx(solution.objective, rel=1e-12)
    assert problem.taylor_test(f, x[0] ** 2).orders == pytest.approx(2, abs=1e-3)
    solution.save(shared_path / "smooth.h5")
    loaded = problem.load(shared_path / "smooth.h5")
    assert loaded.converged and loaded.control.set_sizes() == solution.control.set_sizes()


def test_without_active_bounds_the_basis_does_not_matter():
    """The optimum is a multiple of the target's L² projection."""
    msh = mesh_of("quadrilateral", 3)
    problem, u = tracking(msh, ("P", 3), lower=-9.0, upper=9.0)
    solution = problem.solve()
    w, target = ufl.TestFunction(u.space), 2 * ufl.sin(9 * ufl.SpatialCoordinate(msh)[0])
    residual = ((1 + 5e-4) * solution.control.function - target) * w * dx(degree=14)
    vector = fem.petsc.assemble_vector(fem.form(residual))
    vector.ghostUpdate(addv=True, mode=True)
    assert vector.norm() < 1e-7
    gradient = problem.evaluate(0.0).gradient
    assert gradient.function_space is u.space
    assert integrate((gradient + 2 * solution.state * (1 + 5e-4)) ** 2 * dx) < 1e-14


@pytest.mark.parametrize("far", [1e3, np.inf])
def test_bounds_that_jump_or_fix_a_wall(far):
    def on_wall(x, elsewhere):
        return np.where(x[1] < 1e-9, x[0] ** 2, elsewhere)

    msh = unit_mesh(2, 3)
    problem, u = tracking(msh, ("P", 2))
    u.lower = lambda x: on_wall(x, -far)
    u.upper = lambda x: on_wall(x, np.where(x[0] < 0.2, 0.3, far))
    control = problem.solve().control
    s = np.linspace(0, 1, 11)
    np.testing.assert_allclose(control.eval(np.c_[s, 0 * s]), s**2, atol=1e-14)
    assert control.eval([[0, 0.5], [1 / 6, 0.5], [1 / 6, 1]]).max() <= 0.3 + 1e-14
    assert control.max() > 1.5 and control.min() < -1.5


@pytest.mark.parametrize("kind", ["fixed bounds", "falling bound", "discretized"])
def test_min_and_max_see_all_times(kind):
    msh = unit_mesh(2, 2)
    t = fem.Constant(msh, 0.0)
    p = reaction(msh, space=fem.functionspace(msh, ("P", 1)) if kind == "discretized" else None)
    p.u.alpha, p.u.reference = 1e3, 4 * t - 1  # The control is nearly its reference.
    p.u.upper = 2 - t if kind == "falling bound" else None
    control = p.in_time(time=t, time_order=2).solve().control
    assert control.min() == pytest.approx(-1, abs=1e-3)
    assert control.max() == pytest.approx(1.4 if kind == "falling bound" else 3, abs=1e-3)
