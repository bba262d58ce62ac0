"""Costs at points, against the values that DOLFINx gives there."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, unit_mesh
from ufl import dx, grad, inner

import vardisc_dolfinx as vd

# Inside a cell, on a vertex, on an edge, in a corner, and a hair from a vertex.
POINTS = np.array([[0.31, 0.77], [0.5, 0.5], [0.25, 0.6], [1, 1], [0.75 + 1e-8, 0.25]])


def polynomials(comm=WORLD, cell="triangle"):
    """The state is u[0] + u[1] x y."""
    msh = unit_mesh(2, 4, comm, cell_type=getattr(mesh.CellType, cell))
    V, x = fem.functionspace(msh, ("P", 2)), ufl.SpatialCoordinate(msh)
    y, u = fem.Function(V), vd.Amplitudes(msh, 2, alpha=0.1)
    return (y - u[0] - u[1] * x[0] * x[1]) * ufl.TestFunction(V) * dx, y, u


def ridge(A, b, weights):
    return np.linalg.solve((A.T * weights) @ A + 0.1 * np.eye(2), (A.T * weights) @ b)


@pytest.mark.short
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_readings_agree_with_least_squares_and_are_read_anew(cell):
    F, y, u = polynomials(cell=cell)
    readings, weights = np.array([1.0, 2, np.nan, 4, 3]), np.arange(1.0, 6)
    sensors = vd.Sensors(2 * y + 1, POINTS, readings, weights=weights)
    problem, A = vd.ControlProblem(sensors, F, y, u), 2 * np.c_[np.ones(5), POINTS.prod(axis=1)]
    for _ in range(2):
        b, w = np.nan_to_num(readings) - 1, weights * ~np.isnan(readings)
        expected, solution = ridge(A, b, w), problem.solve()
        assert solution.control == pytest.approx(expected, rel=1e-10)
        cost = 0.5 * w @ (A @ expected - b) ** 2 + 0.05 * expected @ expected
        assert solution.objective == pytest.approx(cost, rel=1e-10)
        readings[1:3] = np.nan, 7.0


def test_many_readings_of_a_gradient():
    F, y, u = polynomials()
    points = np.random.default_rng(0).uniform(size=(1100, 2))
    solution = vd.ControlProblem(vd.Sensors(grad(y), points, points), F, y, u).solve()
    A = np.c_[np.zeros(2200), points[:, ::-1].ravel()]
    assert solution.control == pytest.approx(ridge(A, points.ravel(), 1.0), abs=1e-10)


@pytest.mark.short
def test_a_jump_on_a_border_counts_alike_on_any_ranks():
    def objective(comm):
        msh = unit_mesh(2, 4, comm)
        V = fem.functionspace(msh, ("P", 1))
        y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Control(msh, alpha=1e-3, lower=-2)
        F = (inner(grad(y), grad(v)) + (y - u) * v) * dx
        return (
            vd.ControlProblem(vd.Sensors(y.dx(0), POINTS, POINTS[:, 1]), F, y, u).solve().objective
        )

    assert objective(WORLD) == pytest.approx(objective(MPI.COMM_SELF), rel=1e-10)


def test_histories():
    F, y, u = polynomials()
    times, A = np.array([0.0, 1, 3]), np.c_[np.ones(5), POINTS.prod(axis=1)]
    table = np.outer([0.5, 2], np.arange(5.0))
    for values in (table, lambda t: t * np.arange(5.0)):
        J = vd.Sensors(y, POINTS, values)
        problem = vd.ParabolicControlProblem(
            J, F, y, u, times=times, initial_state=0, capacity=1e-13
        )
        assert np.allclose(problem.solve().control, [ridge(A, row, 1.0) for row in table], 1e-9)
