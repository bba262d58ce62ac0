"""Small problems of every kind, stated in any units. Numbers are Constants, to compile little."""

from dataclasses import dataclass, field, fields, replace

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers import perturb, tagged, unit_mesh
from hypothesis import strategies as st
from ufl import grad, inner

import vardisc_dolfinx as vd

CELLS = {"triangle": 2, "interval": 1, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
SOLVERS = {
    "default": None,
    "mumps": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    "multigrid": {"ksp_type": "gmres", "pc_type": "gamg"},
    "loose": {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 0.1, "ksp_atol": 1e-3},
    "scaling": {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_diagonal_scale": None},
}
POWERS = [10.0**k for k in (0, -12, -7, -3, 3, 8, 12)]


def one_of(*values):
    return field(default=values[0], metadata={"values": values})


def strategy(cls):
    each = {f.name: st.sampled_from(f.metadata["values"]) for f in fields(cls)}
    return st.builds(cls, **each)


@dataclass(frozen=True)
class Units:
    """The defaults state the problem without dimensions."""

    length: float = one_of(*POWERS)
    first: float = one_of(*POWERS)
    second: float = one_of(*POWERS)
    first_equation: float = one_of(*POWERS, -1.0)
    second_equation: float = one_of(*POWERS)
    control: float = one_of(*POWERS)
    cost: float = one_of(*POWERS)
    zero: float = one_of(0.0, 1000.0)
    solver: str = one_of(*SOLVERS)


@dataclass(frozen=True)
class Draw:
    cell: str = one_of(*CELLS)
    distorted: bool = one_of(False, True)
    degree: int = one_of(1, 2)
    variant: str = one_of("gll_warped", "bernstein")
    state: str = one_of("scalar", "vector", "mixed")
    contrast: float = one_of(1.0, 10.0, 1e-2, 1e4)
    wind: float = one_of(0.0, 2.0)
    walls: bool = one_of(True, False)
    kind: str = one_of("cells", "region", "boundary", "amplitudes")
    bounds: tuple = one_of((-1.0, 2.0), (0.0, 1e3), (0.5, 0.5), (-1e3, 1e3), (-8.0, -0.2))
    alpha: float = one_of(1e-2, 1.0, 1e-4, 1e-6)
    sparsity: float = one_of(0.0, 0.0, 1e-3)
    equation: str = one_of("linear", "cubic", "in time")


class Case:
    """The forms of a draw. Inside them, all quantities are made dimensionless."""

    def __init__(self, draw, units, comm):
        if draw.equation == "in time":  # The capacity must be positive.
            units = replace(units, first_equation=abs(units.first_equation))
        self.draw, self.units, self.dim = draw, units, CELLS[draw.cell]
        n = {1: 9, 2: 4, 3: 2}[self.dim]
        options = {"cell_type": getattr(mesh.CellType, draw.cell)} if self.dim > 1 else {}
        self.msh = msh = unit_mesh(self.dim, n, comm, **options)
        self.dx = tagged(msh, self.dim, {1: lambda x: x[0] < 0.6})
        self.ds = tagged(msh, self.dim - 1, {1: lambda x: x[0] > 0.99, 2: lambda x: x[0] < 0.01})
        if draw.distorted:
            perturb(msh, n)
        msh.geometry.x[:] *= units.length
        self.length = self.number(units.length)
        self.x = ufl.SpatialCoordinate(msh) / self.length
        self.per_volume = self.number(units.length**-self.dim)
        self.time = self.number(0.0)
        self._make_state()
        self._make_control()
        self._make_forms()

    def number(self, value):
        return fem.Constant(self.msh, np.array(value, dtype=float))

    def _make_state(self):
        draw, units = self.draw, self.units
        degree = 1 if draw.cell == "hexahedron" else draw.degree
        box = draw.cell in ("quadrilateral", "hexahedron")  # These have no Bernstein basis.
        variant = getattr(basix.LagrangeVariant, "equispaced" if box else draw.variant)
        shape = (2,) if draw.state == "vector" else None
        element = basix.ufl.element("P", draw.cell, degree, shape=shape, lagrange_variant=variant)
        if draw.state == "mixed":
            element = basix.ufl.mixed_element([element, basix.ufl.element("P", draw.cell, 1)])
        self.V = V = fem.functionspace(self.msh, element)
        self.y, self.v = fem.Function(V), ufl.TestFunction(V)
        spaces = [V] if draw.state == "scalar" else [V.sub(0), V.sub(1)]
        # For each coefficient of the state: its unit, and its value at the dimensionless zero.
        self.scale, self.zero = np.empty_like(self.y.x.array), np.zeros_like(self.y.x.array)
        for space, unit in zip(spaces, (units.first, units.second), strict=False):
            self.scale[space.dofmap.list] = unit
        self.zero[spaces[0].dofmap.list] = units.zero * units.first
        self.y.x.array[:] = self.zero
        self.bcs = []
        if draw.walls:
            facets = self.ds.subdomain_data().find(2)
            value = fem.Function(spaces[0].collapse()[0] if len(spaces) > 1 else V)
            value.x.array[:] = (units.zero + 0.1) * units.first
            if len(spaces) > 1:
                pair = spaces[0], value.function_space
                dofs = fem.locate_dofs_topological(pair, self.dim - 1, facets)
                self.bcs = [fem.dirichletbc(value, [d[::-1].copy() for d in dofs], spaces[0])]
            else:
                dofs = fem.locate_dofs_topological(V, self.dim - 1, facets)
                self.bcs = [fem.dirichletbc(value, dofs[::-1].copy())]

    def parts(self, f):
        return [f] if self.draw.state == "scalar" else [f[0], f[1]]

    def tests(self, v):
        weights = self.units.first_equation, self.units.second_equation
        return [self.number(w) * part for w, part in zip(weights, self.parts(v), strict=False)]

    def _make_control(self):
        draw, units = self.draw, self.units
        self.lower, self.upper = (bound * units.control for bound in draw.bounds)
        declared = {"lower": self.lower, "upper": self.upper}
        self.per_size = {"amplitudes": 1.0, "boundary": units.length ** (1 - self.dim)}.get(
            draw.kind, units.length**-self.dim
        )
        self.alpha = draw.alpha * units.cost * self.per_size / units.control**2
        self.sparsity = 0.0
        if draw.kind == "amplitudes":
            self.u = vd.Amplitudes(self.msh, 2, alpha=self.alpha, **declared)
        else:
            self.sparsity = draw.sparsity * units.cost * self.per_size / units.control
            self.u = vd.Control(self.msh, alpha=self.alpha, sparsity=self.sparsity, **declared)

    def action(self, u, v):
        """The integrand of <B u, v>, and its measure."""
        u, v = u * self.number(self.per_size / self.units.control), self.tests(v)[-1]
        if self.draw.kind == "amplitudes":
            return (u[0] + u[1] * self.x[0]) * self.per_volume * v, self.dx(1, degree=8)
        measures = {"cells": self.dx, "region": self.dx(1), "boundary": self.ds(1)}
        return 2 * u * v, measures[self.draw.kind](degree=8)

    def _make_forms(self):
        draw, units, x, length = self.draw, self.units, self.x, self.length
        shifts = units.zero * units.first, 0.0
        y = [
            (part - self.number(shift)) / self.number(unit)
            for part, shift, unit in zip(
                self.parts(self.y), shifts, (units.first, units.second), strict=False
            )
        ]
        # The jump crosses cells, and the source asks for a finer rule than the operator does.
        k = ufl.conditional(x[0] < 0.37, 0.3, self.number(0.3 * draw.contrast))
        terms = -ufl.sin(2 * x[0]) * self.tests(self.v)[0]
        for i, (w, v) in enumerate(zip(y, self.tests(self.v), strict=True)):
            terms += k * length**2 * inner(grad(w), grad(v))
            terms += (self.number(draw.wind) * length * w.dx(0) + 2 * w - y[i - 1]) * v
            terms += w**3 * v if draw.equation == "cubic" else 0
        integrand, measure = self.action(self.u, self.v)
        self.F = terms * self.per_volume * self.dx - integrand * measure
        target = 3 * (1 + self.time) * (x[0] - 0.4) * (1 + x[self.dim - 1])
        window = ufl.conditional(x[0] > 0.15, self.number(units.cost), 0.0)
        self.J = window * (y[0] - target) ** 2 * self.per_volume * self.dx
        rates = [units.first_equation / units.first, units.second_equation / units.second]
        rates = np.array(rates) * units.length**-self.dim
        self.capacity = self.number(rates[0] if len(y) == 1 else np.diag(rates))
        self.times = [0.0, 0.3, 0.5, 1.0] if draw.equation == "in time" else None

    def solve(self):
        options = {"bcs": self.bcs, "petsc_options": SOLVERS[self.units.solver]}
        if self.times is None:
            return vd.ControlProblem(self.J, self.F, self.y, self.u, **options).solve()
        options |= {"times": self.times, "time": self.time, "capacity": self.capacity}
        return vd.ParabolicControlProblem(
            self.J, self.F, self.y, self.u, initial_state=self.y.copy(), **options
        ).solve()
