"""Check an answer on one rank, by assembling the user's own forms with DOLFINx."""

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy.special import factorial
from scipy.stats import binom

# The derivative at zero of a polynomial of degree 4, from its values.
STENCIL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}


ROOT = np.sqrt(3)
# By the order in time: the nodes on an interval, and their share in the state at its end and in
# the jump at its start. Then the matrix of ∫ y' v dt + y⁺ v⁺.
SCHEMES = {
    0: ([0.5], [1.0], [0.0], [[0.0]]),
    1: ([0.5], [1.0], [1.0], [[1.0]]),
    2: (
        [0.5 - ROOT / 6, 0.5 + ROOT / 6],
        [(1 - ROOT) / 2, (1 + ROOT) / 2],
        [(1 + ROOT) / 2, (1 - ROOT) / 2],
        [[1, (ROOT - 1) / 2], [-(ROOT + 1) / 2, 1]],
    ),
}


class Trajectory:
    """The residuals and the cost at all nodes in time. A stationary problem has one."""

    def __init__(self, case, solution):
        self.case, self.rate = case, [y.copy() for y in case.states]
        nodes, self.last, self.first, self.matrix = map(np.array, SCHEMES[case.draw.time_order])
        ends, self.count = np.array(case.times or [-0.5, 0.5]), len(nodes)
        self.times = (ends[:-1, None] + np.outer(np.diff(ends), nodes)).ravel()
        self.weights = np.repeat(np.diff(ends) / self.count, self.count)
        each = [solution.at(t) for t in self.times] if case.times else [solution]
        self.states = np.array([case.flat(s.state) for s in each])
        self.adjoints = np.array([case.flat(s.adjoint) for s in each])
        self.controls = [s.control for s in each]
        if isinstance(self.controls[0], np.ndarray):
            self.u, self.maps = case.number(np.zeros(2)), []
            self.unknowns, self.coefficients = self.u.value, self.controls
        else:
            self.u, self.maps = self.controls[0].l2_projection, self.controls[0].entity_maps
            self.unknowns = self.u.x.array
            self.coefficients = [u.l2_projection.x.array for u in self.controls]
        self.free, self.trace = np.ones(len(case.zero)), np.zeros(len(case.zero))
        self.free[case.fixed] = 0.0
        y, v = case.parts(case.y), case.parts(case.v)
        rate = case.parts(self.rate if len(self.rate) > 1 else self.rate[0])
        stored = [c * a * w * ufl.dx for c, a, w in zip(case.rates, rate, v, strict=True)]
        self.stored = self.compiled(stored if len(self.rate) > 1 else [sum(stored[1:], stored[0])])
        (self.budget,) = self.compiled([case.budget])
        self.F, (self.J,), self.G = self.compiled(case.rows), self.compiled([case.J]), None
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

    def node(self, k, states, coefficients):
        """The cost, the residual and the budget at one node, with its weight."""
        case, weight, (n, i) = self.case, self.weights[k], divmod(k, self.count)
        case.time.value, self.unknowns[:] = self.times[k], coefficients
        intervals = (states - case.zero).reshape(-1, self.count, len(case.zero))
        before = self.last @ intervals[n - 1] if n else 0.0
        case.put(states[k], case.states)
        case.put(self.matrix[i] @ intervals[n] - self.first[i] * before, self.rate)
        residual = weight * self.vector(self.F) + (self.vector(self.stored) if case.times else 0)
        if self.G:
            residual = np.where(self.trace, weight * self.vector(self.G), residual)
        cost = fem.assemble_scalar(self.J) + sum(map(self.sensed, case.sensors))
        return weight * cost, self.free * residual, weight * fem.assemble_scalar(self.budget)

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
        nodes = [self.node(k, states, c) for k, c in enumerate(self.coefficients)]
        costs, residuals, budgets = map(np.array, zip(*nodes, strict=True))
        return costs.sum(), residuals, budgets.sum()

    def extremes(self):
        """The least and the largest value of the constrained quantity, without dimensions."""
        case = self.case
        if case.draw.constraint == "budget" and case.weight is not None and not case.nodal:
            # Under a weight, `l2_projection` does not have the control's integral.
            integrals = np.array([u.integral() for u in self.controls])
            return np.repeat(self.weights @ integrals * case.per_size / case.units.control, 2)
        if case.draw.constraint == "budget":
            return np.repeat(self.evaluate(self.states)[2], 2)
        values = self.states[:, case.spaces[0].dofmap.list] / case.units.first - case.units.zero
        return np.array([values.min(), values.max()])

    def pull(self, unknowns, price):
        """The Lagrangian's derivative by coefficients of the last control, without its cost."""
        size, found = 1e3 * self.case.units.control, np.zeros(len(unknowns))
        for k in range(len(self.times)) if self.case.stationary else [len(self.times) - 1]:
            zero = self.node(k, self.states, 0.0)[1]
            for j, unit in enumerate(size * np.eye(len(self.unknowns))[unknowns]):
                _, residual, budget = self.node(k, self.states, unit)
                found[j] += (zero - residual) @ self.adjoints[k] + price * budget
        return found / (size * (1.0 if self.case.stationary else self.weights[-1]))


def assert_optimal(case, solution, limits=None):
    """The residual vanishes, the Lagrangian passes a Taylor test, and the control obeys its law."""
    path, shape = Trajectory(case, solution), (len(case.times or [0, 1]) - 1, len(case.zero))
    change = np.random.default_rng(0).normal(size=shape) * case.scale * path.free
    values = {k: path.evaluate(path.states + k * change.repeat(path.count, 0)) for k in STENCIL}
    slope, moved = (sum(w * values[k][i] for k, w in STENCIL.items()) for i in (0, 1))
    terms = np.max([abs(value[1]) for value in values.values()], axis=(0, 1))
    assert (abs(path.evaluate(path.states)[1]) <= 1e-9 * terms).all()
    price, rounding = 0.0, 1e-13 * max(value[0] for value in values.values())
    if limits:
        (multiplier,), (low, high) = solution.multipliers, path.extremes()
        if case.draw.constraint == "budget":
            price = masses = np.array(multiplier)
        else:
            masses = np.array([f.x.array for f in (multiplier if case.times else [multiplier])])
            slope += np.vdot(masses, change[:, : masses.shape[1]])
        close = 1e-7 * (1 + np.abs(limits).max())
        assert limits[0] - close <= low <= high <= limits[1] + close
        assert not (masses > 0).any() or high >= limits[1] - close
        assert not (masses < 0).any() or low <= limits[0] + close
    allowed = 1e-7 * np.vdot(abs(path.adjoints), abs(moved)) + rounding
    assert abs(slope - np.vdot(path.adjoints, moved)) <= allowed
    (assert_no_descent if case.nodal else assert_law)(path, price)


def bernstein_basis(u):
    """The values of that basis at all nodes of a control's space, from the textbook's formula."""
    if not isinstance(u, fem.Function):
        return np.eye(len(u.value))
    Q = u.function_space
    x, n = Q.element.basix_element.points, Q.element.basix_element.degree
    powers = np.rint(n * x)
    if Q.mesh.ufl_cell().is_simplex:
        x, powers = np.c_[x, 1 - x.sum(axis=1)], np.c_[powers, n - powers.sum(axis=1)]
        local = factorial(n) * (x[:, None] ** powers / factorial(powers)).prod(axis=2)
    else:
        local = binom.pmf(powers, n, x[:, None]).prod(axis=2)
    whole = np.zeros((len(u.x.array),) * 2)
    whole[Q.dofmap.list[:, :, None], Q.dofmap.list[:, None]] = local
    return whole


def assert_no_descent(path, price):
    """A Taylor test of the Lagrangian by a discretized control, along admissible directions."""
    case, random = path.case, np.random.default_rng(1)
    values, unit, basis = np.array(path.coefficients), case.units.control, bernstein_basis(path.u)
    assert case.lower <= values.min() <= values.max() <= case.upper
    x = np.linalg.solve(basis, values.T).T
    rounding = 1e-13 * abs(values).max()
    assert case.lower - rounding <= x.min() <= x.max() <= case.upper + rounding
    distance = (path.u - case.number(case.reference)) ** 2 if not path.u.ufl_shape else None
    if distance is not None:
        distance *= 1 if case.weight is None else case.weight
        own = ufl.avg(distance) if case.draw.kind == "interface" else distance
        own = fem.form(own * case.measure)

    def lagrangian(x):
        """Its terms, so that the size of each is known."""
        terms = np.zeros(4)
        for k, row in enumerate(x @ basis.T):
            cost, residual, budget = path.node(k, path.states, row)
            square = (
                np.sum((row - case.reference) ** 2)
                if distance is None
                else fem.assemble_scalar(own)
            )
            share = 1 / len(x) if case.stationary else path.weights[k]
            terms += (
                cost,
                -residual @ path.adjoints[k],
                price * budget,
                share * case.alpha * square / 2,
            )
        return terms

    def slopes(direction):
        return sum(w * lagrangian(x + 1e-3 * k * direction) for k, w in STENCIL.items()) / 1e-3

    sizes = unit * random.uniform(0.5, 1, x.shape)
    signs = random.choice([-1, 1], x.shape)
    if case.stationary:
        sizes[:], signs[:] = sizes[0], signs[0]
    at_lower, at_upper = (
        np.isclose(x, b, 1e-12, 1e-14 * unit + rounding) for b in (case.lower, case.upper)
    )
    allowed = 1e-6 * abs(slopes(sizes)).sum() + 1e-9 * abs(lagrangian(x)).sum()
    assert abs(slopes(sizes * signs * ~(at_lower | at_upper)).sum()) <= allowed
    for some in (signs > 0, signs < 0):
        assert slopes(sizes * some * (1.0 * at_lower - at_upper)).sum() >= -allowed


def assert_law(path, price):
    """The control is clip(shrink(reference - B*p / alpha)). A field is tested on a few cells."""
    case, u = path.case, path.controls[-1]
    if isinstance(u, np.ndarray):
        q, values = case.reference - path.pull([0, 1], price) / case.alpha, u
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
        field.x.array[dofs] = np.linalg.solve(mass[np.ix_(dofs, dofs)], path.pull(dofs, price))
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
