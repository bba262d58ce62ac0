"""Meshes and problems that several tests use."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import vardisc_dolfinx as vd

WORLD = MPI.COMM_WORLD
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


try:
    import gmsh
except (ImportError, OSError):
    gmsh = None
needs_gmsh = pytest.mark.skipif(gmsh is None, reason="gmsh does not load")


def unit_mesh(dim, n, comm=WORLD, **options):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    if n**dim < 4 * comm.size and dolfinx.has_ptscotch:  # ParMETIS fails on very few cells.
        ghosts = options.get("ghost_mode", mesh.GhostMode.shared_facet)
        scotch = mesh.create_cell_partitioner(dolfinx.graph.partitioner_scotch(), ghosts, 2)
        options = {"partitioner": scotch} | options
    return create(comm, *[n] * dim, **options)


def perturb(msh, n):
    """Move the inner vertices by up to a fifth of the spacing, alike on any partition."""
    x = msh.geometry.x[:, : msh.geometry.dim]
    phase = 1e3 * np.sin(np.round(x * n) @ [12.9, 78.2, 37.7][: x.shape[1]])
    inner = (np.abs(x - 0.5) < 0.5 - 1e-9).all(axis=1)
    x += 0.2 / n * inner[:, None] * np.sin(np.outer(phase, np.arange(1, x.shape[1] + 1)))
    return msh


def function(msh, f, element=("Lagrange", 1)):
    result = fem.Function(fem.functionspace(msh, element))
    result.interpolate(f)
    return result


def boundary_dofs(V):
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))


def integrate(form):
    msh = form.ufl_domain().ufl_cargo()
    return msh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def clipped(q, lower, upper):
    return ufl.min_value(upper, ufl.max_value(lower, q))


def bubble(msh):
    x = ufl.SpatialCoordinate(msh)
    return np.prod([ufl.sin(ufl.pi * x[i]) for i in range(msh.geometry.dim)])


@dataclass
class Poisson:
    """-Δy = u + source with zero boundary values, and tracking of a target."""

    J: Any
    F: Any
    y: Any
    u: Any
    bcs: Any

    def problem(self, **options):
        return vd.ControlProblem(self.J, self.F, self.y, self.u, bcs=self.bcs, **options)

    def in_time(self, **options):
        options = {"times": [0, 0.5, 1], "initial_state": 0.0, "bcs": self.bcs} | options
        return vd.ParabolicControlProblem(self.J, self.F, self.y, self.u, **options)

    def solve(self, **options):
        return self.problem().solve(**options)


def poisson(msh, target, source=None, degree=1, **control):
    V = fem.functionspace(msh, ("Lagrange", degree))
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Control(msh, **control)
    F = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx - u * v * ufl.dx
    if source is not None:
        F -= source * v * ufl.dx(degree=10)
    bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    return Poisson(0.5 * (y - target) ** 2 * ufl.dx, F, y, u, bcs)


def reaction(msh=None, element=("Lagrange", 1), **control):
    """-Δy + y = u with natural boundary values, and tracking of x₀x₁."""
    msh = msh or unit_mesh(2, 4)
    V, x = fem.functionspace(msh, element), ufl.SpatialCoordinate(msh)
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Control(msh, **{"alpha": 1e-3} | control)
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) + (y - u) * v) * ufl.dx
    return Poisson(0.5 * (y - x[0] * x[1]) ** 2 * ufl.dx, F, y, u, [])


def manufactured(msh, alpha=1e-2):
    """A problem with y = s, p = -2 alpha s and u = clip(2 s), for the product of sines s."""
    s, eigenvalue = bubble(msh), msh.geometry.dim * np.pi**2
    exact = clipped(2 * s, 0.3, 1.0)
    target = fem.Constant(msh, 1 + 2 * alpha * eigenvalue) * s
    return poisson(msh, target, eigenvalue * s - exact, alpha=alpha, lower=0.3, upper=1.0), exact


def wave(msh):
    """A target that no state with bounded controls comes near."""
    return function(msh, lambda x: np.sin(2 * np.pi * x[0]) * np.cos(3 * x[1]) * np.exp(x[0]) / 6)


def tagged(msh, dim, markers):
    """The measure dx or ds, with a tag for each of `markers`. Later markers win."""
    tdim = msh.topology.dim
    msh.topology.create_connectivity(dim, tdim)
    values = np.zeros(len(mesh.locate_entities(msh, dim, lambda x: x[0] == x[0])), dtype=np.int32)
    for tag, marker in markers.items():
        values[mesh.locate_entities(msh, dim, marker)] = tag
    marked = np.flatnonzero(values).astype(np.int32)
    tags = mesh.meshtags(msh, dim, marked, values[marked])
    return ufl.Measure("dx" if dim == tdim else "ds", domain=msh, subdomain_data=tags)


def vector(form, bcs, load=None, degree=None, entity_maps=()):
    """An assembled linear form minus `load`, without the boundary conditions' rows."""
    if degree is not None:
        rule = {"quadrature_degree": degree}
        form = ufl.Form([integral.reconstruct(metadata=rule) for integral in form.integrals()])
    result = dolfinx.fem.petsc.assemble_vector(fem.form(form, entity_maps=list(entity_maps)))
    result.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
    if load is not None:
        result.axpy(-1.0, load)
    dolfinx.fem.petsc.set_bc(result, bcs, alpha=0.0)
    return result


def assert_solves(F, u, control, bcs=(), entity_maps=()):
    """The user's `F` vanishes with the control's `l2_projection` in it."""
    function, maps = control.l2_projection, [*entity_maps, *control.entity_maps]
    form = ufl.replace(F, {u: function})
    residual = vector(form, list(bcs), entity_maps=maps).norm()
    function.x.array[:] *= 2
    assert residual < 1e-9 * vector(form, list(bcs), entity_maps=maps).norm()


def assert_optimal(solution, J, F, y, u, bcs, law, tol=2e-4):
    """Check the optimality system with DOLFINx's own assembly.

    `law(p)` gives the controls in UFL. Ordinary quadrature of their kinks sets `tol`.
    """
    symbols, p = u if isinstance(u, list) else [u], solution.adjoint
    expected = law(p) if isinstance(u, list) else [law(p)]
    for control, expr in zip(solution.controls, expected, strict=True):
        if isinstance(control, vd.Projection):
            assert control.l2_error(expr) <= 1e-11 * control.norm()
    state = ufl.replace(F, dict(zip(symbols, expected, strict=True)))
    doubled = ufl.replace(F, {s: 2 * e for s, e in zip(symbols, expected, strict=True)})
    degree = 100 if y.function_space.mesh.topology.dim < 3 else 15
    assert (
        vector(state, bcs, degree=degree).norm() < tol * vector(doubled, bcs, degree=degree).norm()
    )
    if all(isinstance(control, vd.Projection) for control in solution.controls):
        functions = {s: c.l2_projection for s, c in zip(symbols, solution.controls, strict=True)}
        maps = [m for c in solution.controls for m in c.entity_maps]
        load = sum((c.load_vector() for c in solution.controls[1:]), solution.control.load_vector())
        controlled = ufl.replace(F, functions)
        assert vector(controlled, bcs, entity_maps=maps).norm() < 1e-8 * load.norm()
        for f in functions.values():
            f.x.array[:] = 0.0
        assert vector(controlled, bcs, load, entity_maps=maps).norm() < 1e-8 * load.norm()
    v = F.arguments()[0]
    slope = ufl.derivative(J, y, v)
    adjoint = ufl.derivative(ufl.replace(state, {v: p}), y, v)
    assert vector(adjoint - slope, bcs).norm() < 1e-8 * vector(slope, bcs).norm()
    assert all(s.inactive > 0 and s.lower + s.upper + s.zero > 0 for s in solution.history[-1].sets)
