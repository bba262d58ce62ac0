"""Meshes on which no matrix entry vanishes by luck. All lie in the unit square or cube."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

WORLD = MPI.COMM_WORLD


def shaken(n: int, dim: int) -> mesh.Mesh:
    """Simplices, n to a side, whose inner vertices are moved by up to a fifth of their spacing."""
    msh = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(WORLD, *[n] * dim)
    x = msh.geometry.x[:, :dim]
    seed = np.rint(n * x) @ np.array([127.1, 311.7, 74.7])[:dim]
    inner = (np.abs(x - 0.5) < 0.5 - 0.1 / n).all(axis=1, keepdims=True)
    x += inner * 0.2 / n * np.sin(np.outer(seed, [1.0, 1.7, 2.3][:dim]))
    return msh


def hexahedra(n: int, dim: int) -> mesh.Mesh:
    """n³ cubes."""
    return mesh.create_unit_cube(WORLD, *[n] * dim, mesh.CellType.hexahedron)


def unstructured(n: int, dim: int) -> mesh.Mesh:
    """From gmsh: the box with a round hole, and cells of size 1/n that shrink towards the hole."""
    import gmsh
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if WORLD.rank == 0:
        cad = gmsh.model.occ
        box = cad.addRectangle(0, 0, 0, 1, 1) if dim == 2 else cad.addBox(0, 0, 0, 1, 1, 1)
        hole = cad.addDisk(0.5, 0.4, 0, 0.1, 0.1) if dim == 2 else cad.addSphere(0.5, 0.4, 0.5, 0.1)
        ((_, part),), _ = cad.cut([(dim, box)], [(dim, hole)])
        cad.synchronize()
        gmsh.model.addPhysicalGroup(dim, [part], 1)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / n)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", n)
        gmsh.model.mesh.generate(dim)
    msh = model_to_mesh(gmsh.model, WORLD, 0, gdim=dim).mesh
    gmsh.finalize()
    return msh
