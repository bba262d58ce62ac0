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
KINDS = (
    "cells", "region", "boundary", "amplitudes", "interface", "derivative", "wavy", "dirichlet",
    "coefficient", "robin",
)  # fmt: skip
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
    state: str = one_of("scalar", "vector", "mixed", "blocked")
    contrast: float = one_of(1.0, 10.0, 1e-2, 1e4)
    wind: float = one_of(0.0, 2.0)
    walls: bool = one_of(True, False)
    kind: str = one_of(*KINDS)
    weighted: bool = one_of(False, True)
    sensors: bool = one_of(False, True)
    bounds: tuple = one_of((-1.0, 2.0), (0.0, 1e3), (0.5, 0.5), (-1e3, 1e3), (-8.0, -0.2))
    alpha: float = one_of(1e-2, 1.0, 1e-4, 1e-6)
    sparsity: float = one_of(0.0, 0.0, 1e-3)
    cubic: bool = one_of(False, True)
    time_order: int = one_of(0, 1, 0, 2)
    stationary: bool = one_of(False, False, True)
    constraint: str = one_of("none", "state", "none", "budget")


@dataclass(frozen=True)
class Nodal:
    """A discretized control, which acts through a nonlinear function."""

    element: tuple = one_of(("P", 1), ("DG", 0), ("P", 2), ("DG", 1))
    cost: str = one_of("L2", "H1", "gradient alone", "total variation")


CHANGES = (
    "nothing", "target", "source", "conductivity", "wall", "alpha", "bound", "reference", "weight",
    "readings", "points", "start", "times", "limits",
)  # fmt: skip


@dataclass(frozen=True)
class Sequel:
    """What the user does after the first solve, and sizes that pass the solver's thresholds."""

    action: str = one_of("solve", "load", "resume", "checkpoint")
    change: str = one_of(*CHANGES, "nothing", "nothing", "nothing")
    stop: int = one_of(1, 2, 3, 6)
    sensors: int = one_of(2, 2, 1100)
    steps: int = one_of(3, 3, 3, 3, 3, 3, 3, 300)


class Case:
    """The forms of a draw. Inside them, all quantities are made dimensionless."""

    def __init__(self, draw, units, comm, sensors=2, steps=3, nodal=None, submeshes=False):
        """With `submeshes`, the control and a zero source live on such, under whole measures."""
        self.nodal, self.submeshes, self.maps = nodal, submeshes, []
        if draw.time_order:  # The capacity must be positive.
            units = replace(units, first_equation=abs(units.first_equation))
        self.draw, self.units, self.dim = draw, units, CELLS[draw.cell]
        n = {1: 10, 2: 4, 3: 2}[self.dim]
        options = {"cell_type": getattr(mesh.CellType, draw.cell)} if self.dim > 1 else {}
        self.msh = msh = unit_mesh(
            self.dim, n, comm, ghost_mode=mesh.GhostMode.shared_facet, **options
        )
        self.dx = tagged(msh, self.dim, {1: lambda x: x[0] < 0.6})
        self.ds = tagged(msh, self.dim - 1, {1: lambda x: x[0] > 0.99, 2: lambda x: x[0] < 0.01})
        middle = tagged(msh, self.dim - 1, {1: lambda x: np.isclose(x[0], 0.5)}).subdomain_data()
        self.dS = ufl.Measure("dS", domain=msh, subdomain_data=middle)
        if draw.distorted:
            perturb(msh, n)
        msh.geometry.x[:] *= units.length
        self.length = self.number(units.length)
        self.x = ufl.SpatialCoordinate(msh) / self.length
        self.per_volume = self.number(units.length**-self.dim)
        self.time = self.number(0.0)
        self.data = {
            name: self.number(1.0) for name in ("target", "source", "conductivity", "price")
        }
        self.smoothness = []
        self._make_state()
        self._make_control()
        self._make_forms()
        self._make_sizes(sensors, steps)

    def number(self, value):
        return fem.Constant(self.msh, np.array(value, dtype=float))

    def submesh(self, measure):
        """A new submesh of the cells or facets of a measure."""
        dim = self.dim - (measure.integral_type() != "cell")
        if measure.subdomain_id() == "everywhere":
            entities = mesh.locate_entities(self.msh, dim, lambda x: x[0] == x[0])
        else:
            entities = measure.subdomain_data().find(measure.subdomain_id())
        sub, entity_map, *_ = mesh.create_submesh(self.msh, dim, entities)
        self.maps.append(entity_map)
        return sub

    def _make_state(self):
        draw, units = self.draw, self.units
        degree = 1 if draw.cell == "hexahedron" else draw.degree
        box = draw.cell in ("quadrilateral", "hexahedron")  # These have no Bernstein basis.
        variant = getattr(basix.LagrangeVariant, "equispaced" if box else draw.variant)
        shape = (2,) if draw.state == "vector" else None
        element = basix.ufl.element("P", draw.cell, degree, shape=shape, lagrange_variant=variant)
        linear = basix.ufl.element("P", draw.cell, 1)
        if draw.state == "mixed":
            element = basix.ufl.mixed_element([element, linear])
        blocks = [element, linear] if draw.state == "blocked" else [element]
        wholes = [fem.functionspace(self.msh, block) for block in blocks]
        self.states = [fem.Function(V) for V in wholes]
        self.y, self.v = self.states[0], ufl.TestFunction(wholes[0])
        self.spaces = [wholes[0].sub(0), wholes[0].sub(1)] if self.y.ufl_shape else wholes
        if draw.state == "blocked":
            self.y, self.v = self.states, [ufl.TestFunction(V) for V in wholes]
        # For each coefficient of the state: its unit, and its value at the dimensionless zero.
        self.scale, self.zero = (np.zeros(len(self.flat(self.y))) for _ in range(2))
        for k, unit in enumerate((units.first, units.second)[: len(self.spaces)]):
            self.scale[self.entries(k, self.spaces[k].dofmap.list)] = unit
        self.zero[self.spaces[0].dofmap.list] = units.zero * units.first
        self.put(self.zero, self.states)
        self.start = [y.copy() for y in self.states]
        self.bcs, self.fixed, first = [], [], self.spaces[0]
        if draw.walls:
            facets = self.ds.subdomain_data().find(2)
            self.wall = value = fem.Function(first.collapse()[0] if first.component() else first)
            value.x.array[:] = (units.zero + 0.1) * units.first
            if first.component():
                pair = first, value.function_space
                dofs = fem.locate_dofs_topological(pair, self.dim - 1, facets)
                self.bcs = [fem.dirichletbc(value, [d[::-1].copy() for d in dofs], first)]
            else:
                dofs = fem.locate_dofs_topological(first, self.dim - 1, facets)
                self.bcs = [fem.dirichletbc(value, dofs[::-1].copy())]
            self.fixed = self.bcs[0].dof_indices()[0]

    def entries(self, field, dofs):
        """Where some dofs of a field lie in a `flat` vector."""
        return dofs + (len(self.states[0].x.array) if field and len(self.states) > 1 else 0)

    def flat(self, state):
        return np.concatenate([f.x.array for f in (state if isinstance(state, list) else [state])])

    def put(self, vector, functions):
        for f, values in zip(
            functions, np.split(vector, [len(functions[0].x.array)]), strict=False
        ):
            f.x.array[:] = values

    def parts(self, f):
        return [f] if self.draw.state == "scalar" else [f[0], f[1]]

    def _make_control(self):
        draw, units = self.draw, self.units
        self.lower, self.upper = (bound * units.control for bound in draw.bounds)
        if draw.kind in ("coefficient", "robin"):  # A negative one may make the equation singular.
            self.lower, self.upper = np.sort(np.abs([self.lower, self.upper]) * [0.1, 1])
        on_facets = draw.kind in ("boundary", "interface", "dirichlet", "robin")
        self.per_size = 1.0 if draw.kind == "amplitudes" else units.length ** (on_facets - self.dim)
        self.alpha = draw.alpha * units.cost * self.per_size / units.control**2
        self.reference, self.sparsity, self.weight = 0.2 * units.control, 0.0, None
        declared = {"lower": self.lower, "upper": self.upper, "reference": self.reference}
        self.measure = {
            "amplitudes": self.dx(1), "region": self.dx(1), "interface": self.dS(1),
        }.get(draw.kind, self.ds(1) if on_facets else self.dx)  # fmt: skip
        self.home, self.height = self.msh, self.x[self.dim - 1]
        if self.submeshes and self.dim > on_facets:  # DOLFINx has no spaces on meshes of points.
            self.home = self.submesh(
                self.ds(2) if draw.kind == "amplitudes" and self.dim > 1 else self.measure
            )
            self.height = ufl.SpatialCoordinate(self.home)[self.dim - 1] / self.length
        declared["stationary"] = self.stationary = bool(draw.stationary and draw.time_order)
        if self.nodal:
            return self._make_discretized(declared)
        if draw.kind == "amplitudes":
            self.u = vd.Amplitudes(self.home, 2, alpha=self.alpha, **declared)
            return
        self.sparsity = draw.sparsity * units.cost * self.per_size / units.control
        self.weight = 0.5 + self.height if draw.weighted else None
        declared |= {"sparsity": self.sparsity, "cost_weight": self.weight}
        self.u = vd.Control(self.home, alpha=self.alpha, **declared)

    def _make_discretized(self, declared):
        """It has a `smoothness` cost in place of the L² one, or beside it."""
        draw, (family, degree), cost = self.draw, self.nodal.element, self.nodal.cost
        if draw.kind == "amplitudes":
            self.alpha *= cost in ("L2", "H1")
            self.u = vd.Amplitudes(self.home, 2, alpha=self.alpha, **declared)
            return
        smooth = cost != "L2"
        if smooth or draw.kind == "interface":
            family, degree = "P", max(degree, 1)
        self.alpha *= cost != "gradient alone"
        self.weight = declared["cost_weight"] = 0.5 + self.height if draw.weighted else None
        Q = fem.functionspace(self.home, (family, degree))
        self.u = vd.Control(self.home, alpha=self.alpha, space=Q, **declared)
        if smooth:
            square = (self.length * grad(self.u) / self.number(self.units.control)) ** 2
            density = ufl.sqrt(square + 1) if cost == "total variation" else square / 2
            weight = self.number(draw.alpha * self.units.cost / 10) * self.per_volume
            self.smoothness = [weight * density * self.dx(degree=4)]

    def acting(self):
        """The control without dimensions, as the state equation sees it."""
        w = self.u / self.number(self.units.control)

        def bent(w):
            return w + 0.1 * w / ufl.sqrt(1 + w**2)

        if not self.nodal:
            return w
        return ufl.as_vector([bent(w[0]), bent(w[1])]) if w.ufl_shape else bent(w)

    def _action(self, y, v):
        """The integrand of <B u, v>."""
        u, x, kind = self.acting() * self.number(self.per_size), self.x, self.draw.kind
        if kind == "amplitudes":
            return (u[0] + u[1] * x[0]) * self.per_volume * v
        return {
            "interface": u * ufl.avg(v),
            "derivative": u * (v + 0.2 * self.length * v.dx(0)),
            "wavy": u * ufl.cos(x[0]) * v,
            "coefficient": -u * y * v,
            "robin": -u * (y - 2) * v,
        }.get(kind, 2 * u * v)

    def _make_forms(self):
        draw, units, x, length = self.draw, self.units, self.x, self.length
        count, shifts = len(self.spaces), [units.zero * units.first, 0.0]
        sizes = [units.first, units.second][:count]
        weights = [units.first_equation, units.second_equation][:count]
        y = [
            (part - self.number(shift)) / self.number(unit)
            for part, shift, unit in zip(self.parts(self.y), shifts, sizes, strict=False)
        ]
        tests = [self.number(w) * v for w, v in zip(weights, self.parts(self.v), strict=True)]
        # The jump crosses cells, and the source asks for a finer rule than the operator does.
        k, rows = ufl.conditional(x[0] < 0.3713, 0.3, self.number(0.3 * draw.contrast)), []
        for i, (w, v) in enumerate(zip(y, tests, strict=True)):
            terms = self.data["conductivity"] * k * length**2 * inner(grad(w), grad(v))
            terms -= 0 if i else self.data["source"] * ufl.sin(2 * x[0]) * v
            terms += (self.number(draw.wind) * length * w.dx(0) + 2 * w - y[i - 1]) * v
            terms += w**3 * v if draw.cubic else 0
            rows.append(terms * self.per_volume * self.dx)
        measure = self.measure
        if self.submeshes:
            self.patch = fem.Function(fem.functionspace(self.submesh(self.dx(1)), ("P", 1)))
            rows[0] -= self.patch * tests[0] * self.per_volume * self.dx
            if self.home is not self.msh and draw.kind != "amplitudes":
                measure = measure("everywhere")
        self.boundary_value = None
        if draw.kind == "dirichlet":
            self.boundary_value = self.number(sizes[-1]) * self.acting() + self.number(
                shifts[count - 1]
            )
            self.bcs.append(vd.dirichletbc(self.boundary_value, self.measure, self.spaces[-1]))
        else:
            rows[-1] -= self._action(y[-1], tests[-1]) * measure
        self.rows = rows if draw.state == "blocked" else [sum(rows[1:], rows[0])]

        target = 3 * self.data["target"] * (1 + self.time) * (x[0] - 0.4) * (1 + x[self.dim - 1])
        window = ufl.conditional(x[0] > 0.1537, self.number(units.cost), 0.0)
        self.J, self.sensed = window * (y[0] - target) ** 2 * self.per_volume * self.dx, y[0]
        self.J = sum(self.smoothness, self.J)
        self.rates = [
            self.number(w / s * units.length**-self.dim)
            for w, s in zip(weights, sizes, strict=True)
        ]
        self.rates[0] *= 1 + y[0] ** 2 / 4 if draw.cubic else 1
        u = self.data["price"] * self.acting() * self.number(self.per_size)
        self.budget = (u[0] * self.per_volume if u.ufl_shape else u) * self.measure

    def _make_sizes(self, sensors, steps):
        times = [0.0, 0.3, 0.5, 1.0] if steps == 3 else list(np.linspace(0, 1, steps + 1) ** 1.5)
        self.times = times if self.draw.time_order else None
        # The first two are vertices that no distortion moves.
        points = np.random.default_rng(0).uniform(0, 1, (sensors, self.dim))
        points[:2] = [[0.0], [1.0]]
        self.points, self.readings = self.units.length * points, 0.3 - 0.5 * points[:, 0]
        self.sensors = self.sensors_in(1) if self.draw.sensors else []

    def sensors_in(self, groups):
        """They hold views of `points` and `readings`."""
        weight = 0.2 * self.units.cost / len(self.points)
        return [
            vd.Sensors(
                self.sensed, self.points[k::groups], self.readings[k::groups], weights=weight
            )
            for k in range(groups)
        ]

    def change(self, name):
        """Change some data in the way that a user would, if the problem has it."""
        u, units = self.u, self.units
        if name in self.data:
            self.data[name].value = 0.8
        elif name == "wall" and self.draw.walls:
            self.wall.x.array[:] += 0.05 * units.first
        elif name == "alpha":
            u.alpha *= 3
        elif name == "bound":
            u.upper = u.lower + 0.7 * (u.upper - u.lower)
        elif name == "reference":
            u.reference *= -1
        elif name == "weight" and isinstance(u, vd.Control):
            u.cost_weight = None if self.draw.weighted else 0.5 + self.x[0]
        elif name == "readings":
            self.readings[::2] += 0.2
        elif name == "points":
            self.points[slice(3, -3) if len(self.points) > 6 else 1] *= 0.9
        elif name == "start":
            self.put(self.zero + 0.1 * self.scale, self.start)
        elif name == "times" and self.times:
            self.times[1] *= 0.5

    def constraints(self, limits):
        """The drawn constraint, with these dimensionless bounds."""
        if self.draw.constraint == "budget":
            when = "total" if self.times else "always"
            return [vd.Constraint(self.budget, lower=limits[0], upper=limits[1], when=when)]
        lower, upper = (np.array(limits) + self.units.zero) * self.units.first
        return [vd.Constraint(self.parts(self.y)[0], lower=lower, upper=upper)]

    def solve(self, limits=None):
        return self.problem(self.constraints(limits) if limits else []).solve()

    def problem(self, constraints):
        self.put(self.zero, self.states)
        blocked = self.draw.state == "blocked"
        statement = [self.J, *self.sensors], self.rows if blocked else self.rows[0], self.y, self.u
        options = {"bcs": self.bcs, "petsc_options": SOLVERS[self.units.solver]}
        options |= {"constraints": constraints, "entity_maps": self.maps}
        if self.times is None:
            return vd.ControlProblem(*statement, **options)
        capacity, start = self.rates, self.start
        if not blocked:
            capacity = ufl.diag(ufl.as_vector(capacity)) if self.y.ufl_shape else capacity[0]
            start = start[0]
        options |= {"times": self.times, "time": self.time, "capacity": capacity}
        options["time_order"] = self.draw.time_order
        return vd.ParabolicControlProblem(*statement, initial_state=start, **options)
