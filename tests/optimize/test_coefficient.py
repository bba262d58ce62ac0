"""Controls that multiply the state."""

import dolfinx.io.gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from helpers import (
    MUMPS,
    WORLD,
    assert_solves,
    boundary_dofs,
    bubble,
    clipped,
    function,
    gmsh,
    integrate,
    needs_gmsh,
    orders,
    poisson,
    tagged,
    unit_mesh,
)
from ufl import div, ds, dx, grad, inner

import vardisc_dolfinx as vd


@pytest.mark.parametrize(("dim", "sizes"), [(1, (16, 32, 64)), (2, (8, 16, 32))])
def test_the_closed_form_has_order_two_and_takes_few_steps(dim, sizes):
    errors = []
    for n in sizes:
        msh = unit_mesh(dim, n)
        V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)
        y, v = fem.Function(V), ufl.TestFunction(V)
        u = vd.Control(msh, alpha=0.01, lower=0.1, upper=0.3)
        state, adjoint = (
            x[0] * (1 - x[0]) * (4 * x[1] * (1 - x[1]) if dim > 1 else 1),
            0.05 * bubble(msh),
        )
        exact = clipped(state * adjoint / 0.01, 0.1, 0.3)
        F = (inner(grad(y), grad(v)) + u * y * v) * dx
        F -= (exact * state - div(grad(state))) * v * dx(degree=12)
        J = 0.5 * (y - state + (dim * np.pi**2 + exact) * adjoint) ** 2 * dx(degree=12)
        bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
        solution = vd.ControlProblem(J, F, y, u, bcs=bcs).solve()
        errors.append(solution.control.l2_error(exact))
        assert solution.iterations <= 4
    assert_solves(F, u, solution.control, bcs)
    assert not solution.certified
    assert orders(errors).mean() > 1.85


@pytest.mark.parametrize("kind", ["diffusion", pytest.param("robin", marks=pytest.mark.short)])
def test_the_optimality_system_and_a_warm_start(kind):
    msh = unit_mesh(2, 6)
    V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = vd.Control(msh, alpha=1e-3, lower=0.0, upper=1.5, reference=0.2)
    measure = dx if kind == "diffusion" else ds
    term = (lambda y, v: inner(grad(y), grad(v))) if kind == "diffusion" else (lambda y, v: y * v)
    F = (0.3 * inner(grad(y), grad(v)) + (y - 4 * x[0]) * v) * dx + u * term(y, v) * measure
    J = (y - (2 if kind == "diffusion" else 1.5) * x[1] - x[0] ** 2) ** 2 * dx
    problem = vd.ControlProblem(J, F, y, u)
    solution = problem.solve()
    law = clipped(0.2 + term(solution.state, solution.adjoint) / 1e-3, 0.0, 1.5)
    assert solution.control.l2_error(law) < 1e-7
    assert solution.control.set_sizes().inactive > 0
    assert_solves(F, u, solution.control)
    y.x.array[:] = 0.0
    assert problem.solve(initial=solution).iterations <= 1


def test_material_constants_from_a_state():
    msh = unit_mesh(1, 8)
    case = poisson(msh, 0.0, alpha=1.0)
    y, v, u = (
        case.y,
        case.F.arguments()[0],
        vd.Amplitudes(msh, 2, alpha=1e-14, lower=0.1, reference=1),
    )
    d = tagged(msh, 1, {1: lambda x: x[0] < 0.51, 2: lambda x: x[0] > 0.49})
    F = sum(u[i] * inner(grad(y), grad(v)) * d(i + 1) for i in range(2)) - v * dx
    k = np.array([1.0, 0.5]) * 3

    def state(x):
        # The flux is c - x, where c makes the state vanish at both ends.
        c = (k[1] + 3 * k[0]) / (4 * (k[0] + k[1]))
        return np.where(
            x[0] < 0.5,
            (c * x[0] - x[0] ** 2 / 2) / k[0],
            (c * (x[0] - 1) + (1 - x[0] ** 2) / 2) / k[1],
        )

    solution = vd.ControlProblem(
        (y - function(msh, state)) ** 2 * dx, F, y, u, bcs=case.bcs
    ).solve()
    assert solution.control == pytest.approx(k, rel=1e-6)


def graded_plate(grading):
    """About 16 cells along a plate in metres, and `grading` times smaller ones at a corner."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if WORLD.rank == 0:
        surface = gmsh.model.occ.addRectangle(0, 0, 0, 0.1, 0.06)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [surface], 1)
        corners = gmsh.model.getEntities(0)
        gmsh.model.mesh.setSize(corners, 0.1 / 16)
        gmsh.model.mesh.setSize(corners[:1], 0.1 / 16 / grading)
        gmsh.model.mesh.generate(2)
    msh = dolfinx.io.gmsh.model_to_mesh(gmsh.model, WORLD, 0, gdim=2).mesh
    gmsh.finalize()
    return msh


@needs_gmsh
@pytest.mark.long
def test_a_conductivity_from_sensors_takes_no_more_steps_on_a_graded_mesh():
    X, Y = np.meshgrid(np.linspace(0.006, 0.094, 12), np.linspace(0.006, 0.054, 8))
    points, steps = np.column_stack([X.ravel(), Y.ravel()]), []
    for grading in (1, 8, 64):
        msh = graded_plate(grading)
        V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)
        T, v, bcs = (
            fem.Function(V),
            ufl.TestFunction(V),
            [fem.dirichletbc(300.0, boundary_dofs(V), V)],
        )
        u = vd.Control(msh, alpha=1e-2, lower=-20.0, upper=0.0)
        F = ((50 + u) * inner(grad(T), grad(v)) - 1e6 * v) * dx
        flaw = -20 * ufl.exp(-((x[0] - 0.035) ** 2 + (x[1] - 0.015) ** 2) / 0.012**2)
        a, L = ufl.system(ufl.replace(F, {u: flaw, T: ufl.TrialFunction(V)}))
        truth = LinearProblem(a, L, bcs=bcs, petsc_options=MUMPS, petsc_options_prefix="t_").solve()
        sensors = vd.Sensors(T, points, vd.clip(truth, None, None).eval(points))
        solution = vd.ControlProblem(sensors, F, T, u, bcs=bcs).solve()
        assert solution.control.l2_error(flaw) ** 2 < integrate(flaw**2 * dx) / 4
        # The steps that it takes to notice the rounding floor, near 3e-10, vary by chance.
        steps.append(sum(s.error_bound > 1e-8 * s.norm for s in solution.history))
    assert max(steps) <= steps[0] + 2
