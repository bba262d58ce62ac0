"""Problems whose continuous optimum is known. Each gives the problem and the exact control."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, boundary_dofs, bubble, clipped
from ufl import div, ds, dx, grad, inner

import vardisc_dolfinx as vd


def smooth(msh, alpha=1e-2, degree=1, kind="dirichlet"):
    """The paper's examples and their relatives, with y = s and p = -2 alpha s."""
    V, x = fem.functionspace(msh, ("Lagrange", degree)), ufl.SpatialCoordinate(msh)
    y, v, a = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, alpha)
    natural = kind in ("neumann", "boundary")
    s = ufl.cos(ufl.pi * x[0]) * ufl.cos(ufl.pi * x[1]) if natural else bubble(msh)
    bcs = [] if natural else [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    control, exact = {"lower": 0.3, "upper": 1.0}, clipped(2 * s, 0.3, 1.0)
    if kind == "sparse":
        control, exact = {"upper": 1.0, "sparsity": alpha / 2}, clipped(2 * s - 0.5, 0.0, 1.0)
    if kind == "curved bound":
        control["upper"] = 1 + ufl.sin(9 * x[0]) / 3
        exact = clipped(2 * s, 0.3, control["upper"])
    u, fine = vd.Control(msh, alpha=alpha, **control), {"degree": 12 if len(x) < 3 else 6}
    measure, weight, cubic = ds if kind == "boundary" else dx, 1, 5 * (kind == "nonlinear")
    reaction = natural + 3 * cubic * s**2
    if kind == "coefficient":
        exact, weight = clipped(2 * s * s, 0.3, 1.0), -y
        reaction += exact
    source = -div(grad(s)) + natural * s + cubic * s**3
    F = (inner(grad(y), grad(v)) + (natural * y + cubic * y**3) * v) * dx - weight * u * v * measure
    F += (-s if kind == "coefficient" else 1) * exact * v * measure(**fine) - source * v * dx(
        **fine
    )
    sign = -1 if kind == "coefficient" else 1
    J = (
        0.5
        * (y - s - sign * 2 * a * (reaction * s - div(grad(s)))) ** 2
        * dx(degree=2 * degree + 4)
    )
    return vd.ControlProblem(J, F, y, u, bcs=bcs), exact


def dirichlet_control(msh, alpha=1.0):
    V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Control(msh, alpha=alpha)
    G = x[0] * (1 - x[0]) + x[1] * (1 - x[1])
    F, J = (inner(grad(y), grad(v)) + 4 / alpha * v) * dx, 0.5 * (y + (2 + 1 / alpha) * G) ** 2 * dx
    return vd.ControlProblem(J, F, y, u, bcs=[vd.dirichletbc(u, ds)]), -G / alpha


def amplitude(msh, alpha=1e-4):
    """y = u s / (2π²), and the target is s."""
    V, s = fem.functionspace(msh, ("Lagrange", 1)), bubble(msh)
    y, v, u = fem.Function(V), ufl.TestFunction(V), vd.Amplitudes(msh, 1, alpha=alpha)
    F, gain = (inner(grad(y), grad(v)) - u[0] * s * v) * dx, 1 / (2 * np.pi**2)
    bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    problem = vd.ControlProblem(0.5 * (y - s) ** 2 * dx, F, y, u, bcs=bcs)
    return problem, gain / (gain**2 + 4 * alpha)


def flow(msh, blocked, alpha=1e-3):
    """Brinkman's flow with a pinned pressure. The velocity is w, and the adjoint's is -alpha w."""
    x = ufl.SpatialCoordinate(msh)
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
    if blocked:
        spaces = [fem.functionspace(msh, element) for element in parts]
        y = (w, p) = [fem.Function(V) for V in spaces]
        v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    else:
        W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
        y, spaces, (v, q) = fem.Function(W), [W.sub(0), W.sub(1)], ufl.TestFunctions(W)
        w, p = ufl.split(y)
    corner = mesh.locate_entities(msh, 0, lambda x: x[0] + x[1] < 1e-9)
    msh.topology.create_connectivity(0, 2)
    nodes = [boundary_dofs(spaces[0]), fem.locate_dofs_topological(spaces[1], 0, corner)]
    zeros = [fem.Function(V) for V in spaces] if blocked else fem.Function(W).split()
    bcs = [fem.dirichletbc(*pair) for pair in zip(zeros, nodes, strict=True)]
    swirl = ufl.curl(100 * (x[0] * (1 - x[0]) * x[1] * (1 - x[1])) ** 2)
    exact = ufl.as_vector([clipped(swirl[i], -0.5, 0.5) for i in range(2)])
    u = vd.Control(msh, alpha=alpha, lower=-0.5, upper=0.5, shape=(2,))
    F = (inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(u, v)) * dx
    F += inner(exact + div(grad(swirl)), v) * dx(degree=14)
    J = 0.5 * (w - swirl + alpha * div(grad(swirl))) ** 2 * dx
    return vd.ControlProblem(J, F, y, u, bcs=bcs), exact


def l_shape(n):
    """The square from -1 to 1 without its fourth quadrant."""
    square = mesh.create_rectangle(WORLD, [[-1, -1], [1, 1]], [2 * n, 2 * n])
    sides = [
        mesh.locate_entities(square, 2, f) for f in (lambda x: x[0] < 1e-9, lambda x: x[1] > -1e-9)
    ]
    return mesh.create_submesh(square, 2, np.union1d(*sides))[0]


def singular(msh, tags=None, alpha=1e-2):
    """y = s and p = -alpha s, where s is singular at the origin.

    Without tags, that is the corner of the L. With them, the quadrants have two conductivities.
    """
    V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
    y, v, r = fem.Function(V), ufl.TestFunction(V), ufl.sqrt(inner(x, x))
    angle = ufl.pi + ufl.atan2(-x[1], -x[0])
    harmonic, k = r ** (2 / 3) * ufl.sin(2 * angle / 3), 1.0
    if tags is not None:
        # The mode is even about the first quadrant's diagonal, and odd about the second's.
        power, k = 0.6, fem.Function(fem.functionspace(msh, ("DG", 0)))
        k.x.array[:] = 1.0
        k.x.array[k.function_space.dofmap.list[tags.find(1), 0]] = np.tan(power * np.pi / 4) ** -2
        sign = ufl.sign(x[1])
        turn, ratio = ufl.atan2(sign * x[1], sign * x[0]), 1 / np.tan(power * np.pi / 4)
        first, second = (
            ufl.cos(power * (turn - np.pi / 4)),
            -ratio * ufl.sin(power * (turn - 3 * np.pi / 4)),
        )
        harmonic = sign * r**power * ufl.conditional(x[0] * x[1] > 0, first, second)
    # The cut-off has no normal derivative on the axes, so the flux stays continuous.
    cutoff = (1 - x[0] ** 2) * (1 - x[1] ** 2)
    s = cutoff * harmonic
    source = -k * (2 * inner(grad(cutoff), grad(harmonic)) + harmonic * div(grad(cutoff)))
    exact, u = clipped(s, -0.3, 0.3), vd.Control(msh, alpha=alpha, lower=-0.3, upper=0.3)
    F = (k * inner(grad(y), grad(v)) - u * v) * dx + (exact - source) * v * dx(degree=8)
    J = 0.5 * (y - s - alpha * source) ** 2 * dx(degree=6)
    return vd.ControlProblem(J, F, y, u, bcs=[fem.dirichletbc(0.0, boundary_dofs(V), V)]), exact
