"""A file finds its cells on any ranks, in whatever order these list their vertices."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, integrate, unit_mesh
from ufl import dx, inner

import vardisc_dolfinx as vd


def projection_onto(V):
    """A problem whose state is a multiple of the L² projection of a function without symmetry."""
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = vd.Amplitudes(V.mesh, 1, alpha=1.0)
    shape = ufl.as_vector([ufl.exp(x[0] + k * x[1]) * (x[0] - 0.3) ** 2 for k in (2, -1)])
    return vd.ControlProblem((y - shape) ** 2 * dx, inner(y - a[0] * shape, v) * dx, y, a), shape


def assert_loads(path, first, second):
    """A solution in one space, perhaps on one rank, is that of the problem in the other."""
    if WORLD.rank == 0 or first.mesh.comm.size > 1:
        projection_onto(first)[0].solve().save(path)
    WORLD.Barrier()
    problem, shape = projection_onto(second)
    loaded, solved = problem.load(path), problem.solve()
    assert loaded.certified
    assert integrate((loaded.state - solved.state) ** 2 * dx) < 1e-10 * integrate(shape**2 * dx)


@pytest.mark.short
@pytest.mark.parametrize("cell", ["tetrahedron", "triangle", "hexahedron"])
def test_a_submesh_of_facets(cell, shared_path):
    def space(comm):
        dim = 2 if cell == "triangle" else 3
        msh = unit_mesh(dim, 3, comm, cell_type=getattr(mesh.CellType, cell))
        msh.topology.create_connectivity(dim - 1, dim)
        wall, *_ = mesh.create_submesh(msh, dim - 1, mesh.exterior_facet_indices(msh.topology))
        legendre = {"lagrange_variant": basix.LagrangeVariant.legendre}
        parts = [("P", 3, {}), ("DG", 2, legendre)]
        elements = [basix.ufl.element(f, wall.basix_cell(), k, **more) for f, k, more in parts]
        return fem.functionspace(wall, basix.ufl.mixed_element(elements))

    assert_loads(shared_path / "wall.h5", space(MPI.COMM_SELF), space(WORLD))


@pytest.mark.short
def test_triangles_whose_vertices_are_in_another_order(shared_path):
    plain = unit_mesh(2, 3, MPI.COMM_SELF)
    x, cells = plain.geometry.x[:, :2], plain.geometry.dofmaps[0].astype(np.int64)

    def turned(seed):
        own = np.random.default_rng(seed).permuted(cells, axis=1)[: None if WORLD.rank == 0 else 0]
        domain = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
        return mesh.create_mesh(WORLD, own, domain, x[: None if WORLD.rank == 0 else 0].copy())

    path = shared_path / "turned.h5"
    assert_loads(path, *(fem.functionspace(turned(seed), ("P", 3, (2,))) for seed in (0, 1)))
    with pytest.raises(vd.InputError, match="another order"):
        assert_loads(path, *(fem.functionspace(turned(seed), ("RT", 1)) for seed in (0, 1)))
