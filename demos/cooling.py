"""A gmsh part with tagged regions, in SI units: hold a chip at 320 K with two cooling pads.

An aluminium plate of 100 x 60 mm has a bolt hole, a chip that dissipates 2 MW/m^3, and two pads
that can each draw up to 0.6 MW/m^3. Its edges lose heat to air at 300 K. Needs gmsh.
"""

from mpi4py import MPI

import gmsh
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData, model_to_mesh

import vardisc_dolfinx as vd
from vardisc_dolfinx.demo_tools import cli

PLATE, CHIP, LEFT_PAD, RIGHT_PAD = 1, 2, 3, 4


def part(n: int) -> MeshData:
    """The plate, with about n cells along its length."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.1 / n)
    if cli.ROOT:
        cad = gmsh.model.occ
        hole = cad.addDisk(0.05, 0.05, 0, 0.005, 0.005)
        plate, _ = cad.cut([(2, cad.addRectangle(0, 0, 0, 0.1, 0.06))], [(2, hole)])
        boxes = [
            (0.04, 0.015, 0, 0.02, 0.02),
            (0.01, 0.01, 0, 0.02, 0.04),
            (0.07, 0.02, 0, 0.02, 0.02),
        ]
        _, (everything, *regions) = cad.fragment(plate, [(2, cad.addRectangle(*b)) for b in boxes])
        cad.synchronize()
        rest = set(everything).difference(*regions)
        for tag, surfaces in enumerate([rest, *regions], start=PLATE):
            gmsh.model.addPhysicalGroup(2, [surface for _, surface in surfaces], tag)
        gmsh.model.mesh.generate(2)
    data = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
    gmsh.finalize()
    return data


args = cli.arguments(__doc__, [25, 50, 100])
table = cli.Table({"n": "d", "objective": ".5e", "steps": "d", "cooling W/m": ".2f"}, args.output)
for n in args.sizes:
    data = part(n)
    dx = ufl.Measure("dx", domain=data.mesh, subdomain_data=data.cell_tags)
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    T, v = fem.Function(V), ufl.TestFunction(V)

    # The cooling u, in W/m^3, enters the balance of heat on the two pads only:
    #     -div(237 grad T) = 2e6 on the chip, -u on the pads,    -237 dT/dn = 25 (T - 300).
    # alpha has units too, here K^2 / (W/m^3)^2, and nothing needs to be scaled. Its value says that
    # a misfit of 0.1 K costs as much as a cooling of 1e6 W/m^3 on the same area.
    u = vd.Control(data.mesh, alpha=1e-14, lower=0.0, upper=6e5)
    F = 237 * ufl.inner(ufl.grad(T), ufl.grad(v)) * dx + 25 * (T - 300) * v * ufl.ds
    F += -2e6 * v * dx(CHIP) + u * v * dx((LEFT_PAD, RIGHT_PAD))

    # Only the chip is observed, so the adjoint p has its source T - 320 there. On the pads the
    # optimum is u = clip(p/alpha); the sign is plus since u draws heat.
    J = 0.5 * (T - 320) ** 2 * dx(CHIP)

    solution = vd.ControlProblem(J, F, T, u).solve()
    table.add(n, solution.objective, solution.iterations, solution.control.integral())
cli.save(solution, args.output)
