"""Check an answer on one rank, by assembling the user's own forms with DOLFINx."""

import numpy as np
import ufl
from dolfinx import fem
from helpers import clipped, integrate

# The derivative at zero of a polynomial of degree 4, from its values.
STENCIL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}


class Trajectory:
    """The residuals and the cost of all time steps. A stationary problem has one step."""

    def __init__(self, case, solution):
        self.case, self.old = case, fem.Function(case.V)
        each = (lambda x: [x]) if case.times is None else list
        self.states = np.array([y.x.array for y in each(solution.state)])
        self.adjoints, self.controls = each(solution.adjoint), each(solution.control)
        self.times = np.array(case.times or [-0.5, 0.5])
        self.free = np.ones(len(case.zero))
        for bc in case.bcs:
            self.free[bc.dof_indices()[0]] = 0.0
        self.amplitudes = case.number(np.zeros(case.u.ufl_shape))
        self.F = fem.form(ufl.replace(case.F, {case.u: self.amplitudes}))
        self.J = fem.form(case.J)
        self.stored = fem.form(ufl.inner(case.capacity * (case.y - self.old), case.v) * ufl.dx)

    def evaluate(self, states):
        """The cost, and the residual of each step."""
        case, cost, residuals = self.case, 0.0, []
        for n, (step, u) in enumerate(zip(np.diff(self.times), self.controls, strict=True)):
            case.time.value = self.times[n] + step / 2
            case.y.x.array[:], self.old.x.array[:] = states[n], states[n - 1] if n else case.zero
            load = 0.0
            if isinstance(u, np.ndarray):
                self.amplitudes.value = u
            else:
                load = u.load_vector().array
            residual = step * (fem.assemble_vector(self.F).array - load)
            if case.times is not None:
                residual += fem.assemble_vector(self.stored).array
            cost += step * fem.assemble_scalar(self.J)
            residuals.append(self.free * residual)
        return cost, np.array(residuals)


def assert_optimal(case, solution):
    """The residual vanishes, the Lagrangian passes a Taylor test, and the control obeys its law."""
    path = Trajectory(case, solution)
    adjoints = np.array([p.x.array for p in path.adjoints])
    change = np.random.default_rng(0).normal(size=adjoints.shape) * case.scale * path.free
    values = {k: path.evaluate(path.states + k * change) for k in STENCIL}
    slope, moved = (sum(w * values[k][i] for k, w in STENCIL.items()) for i in (0, 1))
    terms = np.max([abs(residuals) for _, residuals in values.values()], axis=(0, 1))
    assert (abs(path.evaluate(path.states)[1]) <= 1e-9 * terms).all()
    assert abs(slope - np.vdot(adjoints, moved)) <= 1e-7 * np.vdot(abs(adjoints), abs(moved))
    for u, p in zip(path.controls, path.adjoints, strict=True):
        assert_law(case, u, p)


def assert_law(case, u, p):
    if isinstance(u, np.ndarray):
        loads = [case.action(case.number(unit), p) for unit in np.eye(len(u))]
        q = np.array([integrate(integrand * measure) for integrand, measure in loads]) / -case.alpha
        assert np.allclose(u, np.clip(q, case.lower, case.upper), 1e-7, 1e-7 * case.units.control)
        return
    q = case.action(1.0, p)[0] / case.number(-case.alpha)
    gamma = case.number(case.sparsity / case.alpha)
    law = clipped(q - clipped(q, -gamma, gamma), case.number(case.lower), case.number(case.upper))
    assert u.l2_error(law) <= 1e-7 * (u.norm() + case.units.control / np.sqrt(case.per_size))
