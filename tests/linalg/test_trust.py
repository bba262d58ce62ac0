"""Inputs on which a careless solver is wrong in silence, and the last check behind `certified`."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from helpers import (
    MUMPS,
    WORLD,
    boundary_dofs,
    function,
    integrate,
    poisson,
    tagged,
    unit_mesh,
    wave,
)
from ufl import dx, grad, inner

import vardisc_dolfinx as vd
from vardisc_dolfinx.forms.compiled import CompiledForm


def space(msh, element=("P", 1)):
    V = fem.functionspace(msh, element)
    return fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)


def test_an_insulated_body_of_two_materials_keeps_its_temperature():
    msh = unit_mesh(2, 7)
    (y, v, x), u = space(msh), vd.Control(msh, alpha=1.0, lower=0, upper=0)
    material = ufl.conditional(x[0] + x[1] ** 2 < 0.6, 1.0, 40.0)
    F = (material * inner(grad(y), grad(v)) - u * v) * dx
    vd.ParabolicControlProblem(
        y**2 * dx, F, y, u, times=[0, 1e-3, 1], initial_state=300.0, capacity=material
    ).solve()
    assert np.allclose(y.x.array, 300.0, rtol=1e-11)


def test_a_rule_of_one_point_beside_another_rule():
    msh = unit_mesh(2, 4)
    (y, v, x), u = space(msh), vd.Control(msh, alpha=1.0, lower=0, upper=0)
    F = x[0] * y * v * dx(degree=4) - u * v * dx - x[0] * v * dx(degree=1)
    J = y * x[0] * dx(degree=4)
    # The test function 1 gives ∫ x y = ∫ x.
    assert vd.ControlProblem(J, F, y, u).solve().objective == pytest.approx(0.5, rel=1e-12)


@pytest.mark.parametrize("kind", ["plain", "constrained", "nonlinear", "in time"])
@pytest.mark.parametrize(
    ("name", "coupling", "equation"),
    [
        ("F", False, "state equation"),
        ("J", False, "adjoint equation"),
        ("F", True, "state equation"),
    ],
)
def test_the_last_check_finds_a_corrupted_operator(kind, name, coupling, equation, monkeypatch):
    msh = unit_mesh(2, 6)
    case = poisson(msh, wave(msh), alpha=1e-4)
    J, F, y, u, bcs = vars(case).values()
    assemble = CompiledForm.matrix

    def corrupted(form, height=None):
        matrix = assemble(form, height)
        if matrix is not None and form._name == name and (height is not None) == coupling:
            matrix.scale(1 + 1e-6)
        return matrix

    monkeypatch.setattr(CompiledForm, "matrix", corrupted)
    if kind == "nonlinear":
        # Newton's method needs no exact Jacobian or Hessian, but the adjoint equation needs F_y.
        problem = vd.ControlProblem(J, F + y**3 * F.arguments()[0] * dx, y, u, bcs=bcs)
        if name == "J":
            assert problem.solve().error_bound < 1e-8
            return
        equation = equation if coupling else "adjoint equation"
    elif kind == "in time":
        problem = vd.ParabolicControlProblem(J, F, y, u, bcs=bcs, times=[0, 1, 2], initial_state=0)
    else:
        limit = vd.Lavrentiev(epsilon=1e-2, upper=0.05) if kind == "constrained" else None
        problem = case.problem(state_constraint=limit)
    with pytest.raises(vd.ConvergenceError, match=f"{equation}.* does not hold") as caught:
        problem.solve()
    assert caught.value.solution.error_bound == np.inf
    assert not y.x.array.any()


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "gamg"},
        {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_convergence_test": "skip", "ksp_max_it": 2},
        {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_atol": 1e3},
        {"ksp_type": "gmres", "pc_type": "sor", "ksp_diagonal_scale": None},
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1, "ksp_error_if_not_converged": True},
        {"pc_type": "cholesky"},
        MUMPS | {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 0.5},
    ],
)
def test_options_give_the_same_answer_or_a_clear_error(options):
    msh = unit_mesh(2, 8)
    case = poisson(msh, wave(msh), alpha=1e-5, lower=-3, upper=2)
    case.F += 5 * case.y.dx(0) * case.F.arguments()[0] * dx
    expected = case.solve()
    try:
        found = case.problem(petsc_options=options).solve()
    except vd.VardiscError as error:
        assert "petsc_options" in str(error) or "pc_type" in str(error)
    else:
        assert found.control.l2_error(expected.control) < 1e-8


def test_a_lack_of_memory_is_not_called_singular():
    case = poisson(unit_mesh(2, 160), 1.0, alpha=1.0)
    with pytest.raises(vd.ConvergenceError, match="out of memory"):
        case.problem(petsc_options={"mat_mumps_icntl_23": 1}).solve()


@pytest.mark.timeout(100)
def test_matrices_with_exact_zeros_at_a_small_alpha():
    msh = unit_mesh(2, 12, diagonal=mesh.DiagonalType.crossed)
    case = poisson(msh, wave(msh), degree=2, alpha=1e-6, lower=-4, upper=3)
    expected = case.problem(petsc_options=MUMPS).solve().objective
    assert case.solve().objective == pytest.approx(expected, rel=1e-10)


def test_the_cost_and_the_equation_have_their_own_tags():
    msh = unit_mesh(2, 4)
    (y, v, _), u = space(msh), vd.Control(msh, alpha=1.0, lower=2, upper=2)
    left, low = (tagged(msh, 2, {1: lambda x, i=i: x[i] < 0.26 * (i + 1)})(1) for i in (0, 1))
    F = (y - u) * v * dx + (y**3 - 8) * v * left
    assert vd.ControlProblem(y**2 * low, F, y, u).solve().objective == pytest.approx(2 + 2)


def test_coefficients_that_are_no_point_values():
    msh, variants = unit_mesh(2, 3), basix.LagrangeVariant
    modal = basix.ufl.element("DG", "triangle", 1, lagrange_variant=variants.legendre)
    weight = function(msh, lambda x: 1 + x[1], modal)
    (y, v, _), u = space(msh), vd.Control(msh, alpha=1.0, lower=weight, upper=weight)
    solution = vd.ControlProblem(y * dx, (y - weight * u) * v * dx, y, u).solve()
    assert integrate(y * dx) == pytest.approx(7 / 3)
    assert integrate(solution.control.interpolate(weight.function_space) * dx) == pytest.approx(1.5)


def test_quadrilaterals_of_eight_nodes():
    variants = basix.LagrangeVariant.equispaced, basix.DPCVariant.simplex_equispaced
    element = basix.ufl.element("serendipity", "quadrilateral", 2, *variants, shape=(2,))
    x = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0], [0, 0.5], [1, 0.5], [0.5, 1.3]])
    mine = slice(None) if WORLD.rank == 0 else slice(0)
    msh = mesh.create_mesh(WORLD, np.arange(8)[None][mine], ufl.Mesh(element), x[mine])
    (y, v, _), u = space(msh), vd.Control(msh, alpha=1.0, lower=1, upper=1)
    solution = vd.ControlProblem(y * dx, (y - u) * v * dx, y, u).solve()
    assert solution.control.integral() == pytest.approx(integrate(1 * dx(msh)))


def test_boundary_values_are_lifted_and_snes_options_arrive():
    msh = unit_mesh(2, 8)
    (y, v, _), u = space(msh), vd.Control(msh, alpha=1.0, lower=0, upper=0)
    edge = fem.Function(y.function_space)
    edge.interpolate(lambda x: 6 * x[0] ** 2)
    bcs = [fem.dirichletbc(edge, boundary_dofs(y.function_space))]
    a = (inner(grad(y), grad(v)) + ufl.exp(y) * v) * dx(degree=4)
    problem = vd.ControlProblem(y * dx, a - u * v * dx, y, u, bcs=bcs)
    hasty = vd.ControlProblem(
        y * dx, a - u * v * dx, y, u, bcs=bcs, petsc_options={"snes_max_it": 1}
    )
    with pytest.raises(vd.ConvergenceError, match="snes_"):
        hasty.solve()
    found = problem.solve().objective
    y.x.array[:] = 0.0
    options = MUMPS | {"snes_rtol": 1e-13}
    NonlinearProblem(a, y, bcs=bcs, petsc_options=options, petsc_options_prefix="plain_").solve()
    assert found == pytest.approx(integrate(y * dx), rel=1e-10)
