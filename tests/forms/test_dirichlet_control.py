"""Boundary values as the control."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import integrate, orders, perturb, tagged, unit_mesh
from ufl import ds, dx, grad, inner

import vardisc_dolfinx as vd


def closed_form(n, degree, alpha=0.5, **options):
    msh = unit_mesh(2, n)
    V, x = fem.functionspace(msh, ("P", degree)), ufl.SpatialCoordinate(msh)
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Control(msh, alpha=alpha)
    G = x[0] * (1 - x[0]) + x[1] * (1 - x[1])
    F, J = (inner(grad(y), grad(v)) + 4 / alpha * v) * dx, 0.5 * (y + (2 + 1 / alpha) * G) ** 2 * dx
    solution = vd.ControlProblem(J, F, y, u, bcs=[vd.dirichletbc(u, ds)], **options).solve()
    return solution, solution.control.l2_error(-G / alpha)


def test_the_closed_form():
    solutions, errors = zip(*(closed_form(n, 1) for n in (32, 64, 128)), strict=True)
    assert orders(errors).min() > 1.45
    assert solutions[-1].objective == pytest.approx(11 / 45 + 2 / 15, rel=1e-3)
    assert solutions[-1].certified
    assert closed_form(2, 4)[1] < 1e-9  # This space holds the state and the adjoint.


def test_the_interior_keeps_its_symmetric_solver():
    options = {"ksp_type": "cg", "pc_type": "gamg"}
    assert closed_form(16, 1, petsc_options=options)[1] == pytest.approx(closed_form(16, 1)[1])
    closed_form(4, 1, petsc_options={"pc_type": "cholesky"})


@pytest.mark.short
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_an_ordinary_condition_wins_and_the_rest_is_a_projection(dim):
    msh = perturb(unit_mesh(dim, 3), 3)
    V, x = fem.functionspace(msh, ("P", 1)), ufl.SpatialCoordinate(msh)
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = vd.Control(msh, alpha=1e-2, lower=0, upper=1, sparsity=1e-3)
    dofs = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    rest = tagged(msh, dim - 1, {1: lambda x: x[0] == x[0], 2: lambda x: x[0] < 1e-9})(1)
    bcs = [vd.dirichletbc(2 * u + x[0], rest), fem.dirichletbc(0.25, dofs, V)]
    J, F = (y - 3 * x[0] * x[dim - 1]) ** 2 * dx, inner(grad(y), grad(v)) * dx
    control = vd.ControlProblem(J, F, y, u, bcs=bcs).solve().control
    assert (y.x.array[dofs] == 0.25).all()
    # x[0] is in the trace space, and vanishes at the fixed nodes.
    moment = fem.form(control.l2_projection * x[0] * rest, entity_maps=control.entity_maps)
    moment = msh.comm.allreduce(fem.assemble_scalar(moment))
    assert integrate((y - x[0]) * x[0] * rest) == pytest.approx(2 * moment, rel=1e-10)
    assert moment > 0.1


def test_the_normal_flux_of_a_raviart_thomas_state():
    msh = unit_mesh(2, 3)
    V = fem.functionspace(msh, ("RT", 1))
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Control(msh, alpha=1e-12)
    n, x = ufl.FacetNormal(msh), ufl.SpatialCoordinate(msh)
    F = (ufl.div(y - x) * ufl.div(v) + inner(y - x, v)) * dx
    solution = vd.ControlProblem(
        (y - x) ** 2 * dx, F, y, u, bcs=[vd.dirichletbc(u * n, ds)]
    ).solve()
    assert np.isclose(solution.control.integral(), 2.0)
