"""A file gives back the parts of a mixed element whose bases depend on each cell's orientation."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from helpers import WORLD, unit_mesh
from kept import values
from ufl import curl, dx, grad, inner

import vardisc_dolfinx as vd


def problem(comm):
    msh = unit_mesh(2, 4, comm)
    parts = [("P", 3, (2,)), ("N1curl", 2, None), ("P", 1, None)]
    elements = [basix.ufl.element(family, "triangle", k, shape=shape) for family, k, shape in parts]
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    y, x, u = fem.Function(W), ufl.SpatialCoordinate(msh), vd.Amplitudes(msh, 2, alpha=1e-3)
    (w, e, p), (v, f, q) = ufl.split(y), ufl.TestFunctions(W)
    F = (inner(w - e, v) + curl(e) * curl(f) + inner(e - x[0] * x[1] * u, f)) * dx
    F += (inner(grad(p), grad(q)) + (p - e[0]) * q) * dx
    return vd.ControlProblem(((w - x) ** 2 + p**2) * dx, F, y, u)


def test_a_mixed_element_with_edge_functions_loads_on_other_ranks(shared_path):
    solution = problem(WORLD).solve()
    solution.save(path := shared_path / "a.h5")
    loaded = problem(MPI.COMM_SELF).load(path)
    assert loaded.converged
    np.testing.assert_allclose(values(loaded), values(solution), rtol=1e-10, atol=1e-13)
