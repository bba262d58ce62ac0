"""Check an answer on one rank, by assembling the user's own forms with DOLFINx."""

import basix
import numpy as np
import ufl
from dolfinx import fem

# The derivative at zero of a polynomial of degree 4, from its values.
STENCIL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}


class Trajectory:
    """The residuals and the cost of all time steps. A stationary problem has one step."""

    def __init__(self, case, solution):
        self.case, self.old = case, [y.copy() for y in case.states]
        each = (lambda x: [x]) if case.times is None else list
        self.states = np.array([case.flat(y) for y in each(solution.state)])
        self.adjoints = np.array([case.flat(p) for p in each(solution.adjoint)])
        self.controls, self.times = each(solution.control), np.array(case.times or [-0.5, 0.5])
        if isinstance(self.controls[0], np.ndarray):
            self.u, self.maps = case.number(np.zeros(2)), []
            self.unknowns, self.coefficients = self.u.value, self.controls
        else:
            self.u, self.maps = self.controls[0].function, self.controls[0].entity_maps
            self.unknowns = self.u.x.array
            self.coefficients = [u.function.x.array for u in self.controls]
        self.free, self.trace = np.ones(len(case.zero)), np.zeros(len(case.zero))
        self.free[case.fixed] = 0.0
        y, v = case.parts(case.y), case.parts(case.v)
        old = case.parts(self.old if len(self.old) > 1 else self.old[0])
        stored = [
            c * (a - b) * w * ufl.dx for c, a, b, w in zip(case.rates, y, old, v, strict=True)
        ]
        self.stored = self.compiled(stored if len(self.old) > 1 else [sum(stored[1:], stored[0])])
        self.F, self.J, self.G = self.compiled(case.rows), fem.form(case.J), None
        if case.boundary_value is not None:
            facets = case.ds.subdomain_data().find(1)
            dofs = fem.locate_dofs_topological(case.spaces[-1], case.dim - 1, facets)
            self.trace[case.entries(len(case.spaces) - 1, dofs)] = 1.0
            self.G = self.compiled([(y[-1] - case.boundary_value) * v[-1] * case.measure])

    def compiled(self, forms):
        return [
            fem.form(ufl.replace(F, {self.case.u: self.u}), entity_maps=self.maps) for F in forms
        ]

    def vector(self, forms):
        """The last rows."""
        entries = np.concatenate([fem.assemble_vector(form).array for form in forms])
        return np.pad(entries, (len(self.free) - len(entries), 0))

    def step(self, n, states, coefficients):
        """The cost and the residual of one step."""
        case, step = self.case, self.times[n + 1] - self.times[n]
        case.time.value, self.unknowns[:] = self.times[n] + step / 2, coefficients
        case.put(states[n], case.states)
        case.put(states[n - 1] if n else case.zero, self.old)
        residual = step * self.vector(self.F) + (self.vector(self.stored) if case.times else 0)
        if self.G:
            residual = np.where(self.trace, step * self.vector(self.G), residual)
        cost = fem.assemble_scalar(self.J) + sum(map(self.sensed, case.sensors))
        return step * cost, self.free * residual

    def sensed(self, sensors):
        case, x = self.case, np.pad(sensors.points, ((0, 0), (0, 3 - self.case.dim)))
        cells = [
            np.linalg.norm(case.msh.geometry.x[case.msh.geometry.dofmaps[0]] - point, axis=2)
            .min(axis=1)
            .argmin()
            for point in x
        ]
        first = case.states[0].sub(0).collapse() if case.states[0].ufl_shape else case.states[0]
        y = first.eval(x, cells, tol=1e-8)[:, 0] / case.units.first - case.units.zero
        return 0.5 * sensors.weights * np.sum((y - sensors.values) ** 2)

    def evaluate(self, states):
        steps = [self.step(n, states, c) for n, c in enumerate(self.coefficients)]
        return sum(cost for cost, _ in steps), np.array([residual for _, residual in steps])

    def pull(self, n, unknowns):
        """∫ B*p φ in step n, for some basis functions φ of the control. F is affine in it."""
        zero, size = self.step(n, self.states, 0.0)[1], 1e3 * self.case.units.control
        units = size * np.eye(len(self.unknowns))[unknowns]
        changes = np.array([zero - self.step(n, self.states, unit)[1] for unit in units])
        return changes @ self.adjoints[n] / (size * (self.times[n + 1] - self.times[n]))


def assert_optimal(case, solution):
    """The residual vanishes, the Lagrangian passes a Taylor test, and the control obeys its law."""
    path = Trajectory(case, solution)
    change = np.random.default_rng(0).normal(size=path.states.shape) * case.scale * path.free
    values = {k: path.evaluate(path.states + k * change) for k in STENCIL}
    slope, moved = (sum(w * values[k][i] for k, w in STENCIL.items()) for i in (0, 1))
    terms = np.max([abs(residuals) for _, residuals in values.values()], axis=(0, 1))
    assert (abs(path.evaluate(path.states)[1]) <= 1e-9 * terms).all()
    rounding = 1e-13 * max(cost for cost, _ in values.values())
    allowed = 1e-7 * np.vdot(abs(path.adjoints), abs(moved)) + rounding
    assert abs(slope - np.vdot(path.adjoints, moved)) <= allowed
    assert_law(path, len(path.controls) - 1)


def assert_law(path, n):
    """The control is clip(shrink(reference - B*p / alpha)). A field is tested on a few cells."""
    case, u = path.case, path.controls[n]
    if isinstance(u, np.ndarray):
        q, values = case.reference - path.pull(n, [0, 1]) / case.alpha, u
    else:
        Q, weight = path.u.function_space, 1 if case.weight is None else case.weight
        trial, test = (f(Q) for f in (ufl.TrialFunction, ufl.TestFunction))
        product = (
            ufl.avg(weight * trial * test)
            if case.draw.kind == "interface"
            else weight * trial * test
        )
        mass = fem.assemble_matrix(
            fem.form(product * case.measure, entity_maps=path.maps)
        ).to_dense()
        cells = np.flatnonzero(mass.diagonal()[Q.dofmap.list[:, 0]])
        cells = np.unique(cells[[0, len(cells) // 2, -1]]).astype(np.int32)
        dofs, field = Q.dofmap.list[cells].ravel(), fem.Function(Q)
        field.x.array[dofs] = np.linalg.solve(mass[np.ix_(dofs, dofs)], path.pull(n, dofs))
        corners = Q.mesh.geometry.x[Q.mesh.geometry.dofmaps[0][cells]]
        if Q.mesh.topology.dim:
            shares = np.arange(1.0, corners.shape[1] + 1)
            reference = shares / shares.sum() @ basix.geometry(Q.mesh.basix_cell())
            both = ufl.as_vector([field, *ufl.SpatialCoordinate(Q.mesh)])
            q, *x = fem.Expression(both, reference[None], Q.mesh.comm).eval(Q.mesh, cells)[:, 0].T
        else:
            q, x = field.x.array[dofs], corners[:, 0].T
        q, values = case.reference - q / case.alpha, u.eval(np.transpose(x))
    gamma = case.sparsity / case.alpha
    law = np.clip(q - np.clip(q, -gamma, gamma), case.lower, case.upper)
    assert np.allclose(values, law, 1e-6, 1e-6 * case.units.control + 1e-9 * abs(q).max())
