"""Derivatives and costs where submeshes, sides of facets and real elements meet."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, assert_solves, integrate, tagged, unit_mesh
from ufl import dS, ds, dx, grad, inner

import vardisc_dolfinx as vd


class Plate:
    """-Δy + y = a load, on a square with a submesh of its left half or of its left side."""

    def __init__(self, dim=2, comm=WORLD, **options):
        self.msh = msh = unit_mesh(2, 4, comm, **options)
        self.V, self.x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)
        self.y, self.v = y, v = fem.Function(self.V), ufl.TestFunction(self.V)
        self.L = (inner(grad(y), grad(v)) + y * v) * dx(msh)
        self.J = (y - 1 - self.x[1]) ** 2 * dx(msh)
        self.part = tagged(msh, dim, {1: lambda x: x[0] < (0.51 if dim == 2 else 0.01)})(1)
        self.whole = (dx if dim == 2 else ds)(msh)
        self.sub, self.map, *_ = mesh.create_submesh(msh, dim, self.part.subdomain_data().find(1))

    def problem(self, load, u, J=None, **options):
        J = self.J if J is None else self.J + J
        return vd.ControlProblem(J, self.L - load, self.y, u, entity_maps=[self.map], **options)

    def by_hand(self, keep):
        """ds over the pairs (owned cell, local facet) whose outward direction passes a test."""
        owned = self.msh.topology.index_map(2).size_local
        corners = self.msh.geometry.x[self.msh.geometry.dofmaps[0][:owned]]
        pairs = np.argwhere(keep(corners.mean(axis=1, keepdims=True) - corners))
        return ufl.Measure("ds", self.msh, subdomain_data=[(7, pairs.astype(np.int32).ravel())])(7)


@pytest.mark.short
@pytest.mark.parametrize("dim", [2, 1])
@pytest.mark.parametrize("degree", [1, None, 2])
def test_a_control_on_a_submesh_is_zero_outside_it(dim, degree):
    p = Plate(dim)
    space = degree and fem.functionspace(p.sub, ("P", degree))
    u = vd.Control(p.sub, alpha=1e-2, upper=4.0, space=space)
    found, expected = (p.problem(u * p.v * measure, u).solve() for measure in (p.whole, p.part))
    assert found.objective == pytest.approx(expected.objective, rel=1e-10)
    assert found.control.norm() == pytest.approx(expected.control.norm(), rel=1e-8)


@pytest.mark.short
@pytest.mark.parametrize("dim", [2, 1])
def test_the_sensitivity_by_a_function_of_a_submesh(dim):
    p = Plate(dim)
    f, u = fem.Function(fem.functionspace(p.sub, ("P", 1))), vd.Control(p.msh, alpha=0.1)
    problem = p.problem(u * p.v * dx + f * p.v * p.whole, u, f * p.y * p.whole)
    found = integrate(problem.sensitivity(problem.solve(), f) * dx(p.sub))
    objectives = []
    for f.x.array[:] in (0.5, -0.5):  # The optimal objective is quadratic in f.
        objectives.append(problem.solve().objective)
    assert found == pytest.approx(objectives[0] - objectives[1], rel=1e-9)


@pytest.mark.short
@pytest.mark.parametrize("dim", [2, 1])
def test_amplitudes_reach_beyond_the_mesh_of_their_declaration(dim):
    p, solutions = Plate(dim), []
    for msh in (p.sub, p.msh):
        a = vd.Amplitudes(msh, 2, alpha=0.0)
        solutions.append(p.problem((a[0] + a[1] * p.x[1]) * p.v * dx(p.msh), a).solve())
    np.testing.assert_allclose(*(each.control for each in solutions), rtol=1e-7)


@pytest.mark.short
def test_a_constraint_may_add_integrals_over_two_meshes():
    p = Plate()
    u = vd.Control(p.msh, alpha=0.1)
    for quantity in (p.y * dx(p.sub) + p.y * dx(p.msh), p.y * p.part + p.y * dx(p.msh)):
        limit = vd.Constraint(quantity, upper=1.0)
        state = p.problem(u * p.v * dx, u, constraints=[limit]).solve().state
        assert integrate(state * p.part + state * p.part("everywhere")) == pytest.approx(1.0, 1e-8)


@pytest.mark.short
@pytest.mark.parametrize("sides", ["one", "both"])
@pytest.mark.parametrize("discretized", [False, True])
def test_a_hand_made_ds_on_any_number_of_ranks(sides, discretized):
    objectives = []
    for comm in (MPI.COMM_SELF, WORLD):
        p = Plate(comm=comm)
        measure = p.by_hand(lambda n: (n @ [1, 0.3, 0] > 0) | (sides == "both"))
        u = vd.Control(p.msh, alpha=0.3, upper=0.1, space=p.V if discretized else None)
        problem = p.problem(u * p.v * measure, u)
        solution = problem.solve()
        objectives.append(solution.objective)
        assert_solves(p.L - u * p.v * measure, u, solution.control)
        slope = problem.evaluate(1.5).objective - problem.evaluate(0.5).objective
        assert problem.evaluate(1.0).derivative(1.0) == pytest.approx(slope, rel=1e-10)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-9)


@pytest.mark.short
def test_a_hand_made_ds_in_a_bilinear_term_in_time():
    objectives = []
    for comm in (MPI.COMM_SELF, WORLD):
        p = Plate(comm=comm)
        u, measure = vd.Control(p.msh, alpha=0.1), p.by_hand(lambda n: n @ [1, 0.3, 0] > 0)
        F = p.L + u * (0.1 * p.y - 1) * p.v * measure
        problem = vd.ParabolicControlProblem(p.J, F, p.y, u, times=[0, 1, 2], initial_state=0.0)
        objectives.append(problem.solve().objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-9)


@pytest.mark.short
@pytest.mark.parametrize("element", [("DG", 0), ("P", 2)])
def test_a_control_on_a_submesh_under_all_interior_facets(element):
    """The objective is quadratic, so that differences give its gradient at the optimum."""
    p = Plate()
    Q = fem.functionspace(p.sub, element)
    u = vd.Control(p.sub, alpha=1e-2, space=Q)
    load = u * p.v * p.whole + ufl.avg(u) * ufl.avg(p.v) * dS(p.msh)
    problem = p.problem(load, u, 1e-2 * ufl.jump(u) ** 2 * dS(p.msh))
    solution = problem.solve()
    moved, objectives = fem.Function(Q), []
    for step in (1.0, -1.0):
        moved.interpolate(lambda x, step=step: step * np.cos(5 * x[0] + x[1]))
        moved.x.array[:] += solution.control.function.x.array
        objectives.append(problem.evaluate(moved).objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-8)


@pytest.mark.short
def test_what_has_no_side_is_refused():
    p = Plate()
    u = vd.Control(p.msh, alpha=1e-2, space=p.V)
    with pytest.raises(vd.InputError, match="must be restricted"):
        p.problem(u * p.v * dx, u, inner(grad(u), grad(u)) * dS)
    u = vd.Control(p.msh, alpha=1e-2, space=fem.functionspace(p.msh, ("DG", 0)))
    with pytest.raises(vd.InputError, match="two values"):
        p.problem(u * p.v * p.by_hand(lambda n: n[..., 0] > 0), u)
    if WORLD.size > 1:
        p = Plate(ghost_mode=mesh.GhostMode.none)
        u = vd.Control(p.msh, alpha=1e-2)
        with pytest.raises(vd.InputError, match="shared_facet"):
            p.problem(u * p.v * p.by_hand(lambda n: n @ [1, 0.3, 0] > 0), u)


@pytest.mark.short
def test_a_continuous_state_needs_no_side():
    p = Plate()
    u = vd.Control(p.msh, alpha=1e-2)
    plain, sided = (p.problem(u * p.v * dx, u, y**2 * dS).solve() for y in (p.y, p.y("-")))
    assert plain.objective == pytest.approx(sided.objective, rel=1e-12)


@pytest.mark.short
@pytest.mark.parametrize("in_time", [False, True])
def test_a_block_of_two_real_numbers(in_time, shared_path):
    """They are the moments of the state against x, in units far apart."""
    p = Plate()
    u, units = vd.Control(p.msh, alpha=1e-2), ufl.as_vector([1e-9, 1e6])

    def problem(shapes):
        spaces = [fem.functionspace(p.msh, basix.ufl.real_element("triangle", s)) for s in shapes]
        blocks = [fem.Function(R) for R in spaces]
        v, *tests = ufl.TestFunctions(ufl.MixedFunctionSpace(p.V, *spaces))
        m, r = (each[0] if len(each) == 1 else ufl.as_vector(each) for each in (blocks, tests))
        moments = ufl.elem_mult(units, p.x) * p.y
        F = (inner(grad(p.y), grad(v)) + (p.y - u) * v + inner(m - moments, r)) * dx
        forms = (ufl.elem_div(m, units) - p.x) ** 2 * dx, F, [p.y, *blocks], u
        if in_time:
            return vd.ParabolicControlProblem(*forms, times=[0, 1, 2], initial_state=0.0)
        return vd.ControlProblem(*forms)

    together = problem([(2,)])
    solution = together.solve()
    assert solution.objective == pytest.approx(problem([(), ()]).solve().objective, rel=1e-9)
    solution.save(shared_path / "real.h5")
    assert together.solve(initial=together.load(shared_path / "real.h5")).converged
