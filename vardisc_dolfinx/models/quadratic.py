"""The linear-quadratic model, stationary or in time."""

import numpy as np

from ..arrays import Array, ByStage, compact
from ..controls.combined import ControlMap
from ..linalg.hierarchy import Hierarchy
from ..linalg.operator import Operator, TermSizes
from ..memory import release_freed_memory
from ..parallel import dot
from .hessian import CostHessian
from .system import System

# Hardly a run takes fewer PDE solves.
_LEAST_SOLVES = 10
# Below this share of its terms, the expansion of the cost has too few digits left.
_CANCELLED = 1e-6


class LinearQuadratic:
    """min ½ yᵀM y + gᵀy with K y = B u + f; the optimizer's `Model`.

    It is a `System` expanded at a point, and y is the change of the state from there. For a
    linear-quadratic problem it is exact. For any other, `Relinearized` moves the point.

    Attributes:
        linearization_point: The whole state at that point, with its boundary values.
        source: f.
        cost_gradient: g.
        hessian: M.
    """

    linearization_point: Array
    source: Array
    cost_gradient: Array
    hessian: CostHessian

    def __init__(self, system: System) -> None:
        self.system = system
        self.comm = system.comm
        self._adjoint: Array | None = None
        # For `expanded_cost`: the cost of the boundary values, and the size of the terms in it.
        self._constant: tuple[float, float] | None = None

    def update(self, guess: Array | None = None) -> None:
        """Read a linear-quadratic problem anew, and expand it at its boundary values.

        With a `guess`, the point has that guess at the free entries.
        """
        self._read(guess)
        self._assemble()

    def update_with_controls(self) -> ControlMap:
        """Do `update`, and return the controls' map. Its matrices are made before the factors."""
        self._read(None)
        control_map = self.read_controls()
        self._assemble()
        return control_map

    def _read(self, guess: Array | None) -> None:
        self.system.solves, self._constant = 0, None
        self.system.read_data()
        point = self.system.boundary_values()
        if guess is not None:
            point = np.where(self.system.free, guess, point)
        self.linearization_point = compact(point)

    def _assemble(self) -> None:
        """Assemble M and then K, whose factors would stand beside the temporary arrays of M."""
        self.hessian = self.system.cost_hessian(self.linearization_point)
        self.linearize(self.linearization_point)
        release_freed_memory(self.system.size)
        self.expect(_LEAST_SOLVES)

    def linearize(self, point: Array) -> None:
        """Assemble K, f and g at a whole state."""
        self.linearization_point = point
        self.source, self.cost_gradient = map(compact, self.system.source_and_gradient(point))
        self.system.assemble_operator(point)

    def set_point(self, point: Array, adjoint: Array) -> None:
        """Set the point and its adjoint without assembling, for `read_controls` and `cost`."""
        self.linearization_point = point
        self._adjoint = adjoint if self.system.equation.bilinear else None

    def read_controls(self) -> ControlMap:
        """Return the controls' map for the present data, with B at the present point."""
        return self.system.read_controls(self.linearization_point, self._adjoint)

    def cross_load(self) -> Array | None:
        """Return C u at the present point; `None` if no control multiplies the state."""
        if self._adjoint is None:
            return None
        return self.system.cross_load(self.linearization_point, self._adjoint)

    def cost(self, state: Array) -> float:
        """Return the true cost of the whole state `linearization_point + state`."""
        return self.system.cost(state + self.linearization_point)

    def expanded_cost(self, state: Array) -> float:
        """Return the same of a quadratic cost, to some nine digits, and as a rule without assembly.

        With z the point's free entries, it is a constant plus (g + M (state - z) / 2)ᵀ(state + z).
        """
        z = self.system.free * self.linearization_point
        with np.errstate(over="ignore", invalid="ignore"):
            rise = dot(self.comm, self.cost_gradient + self.hessian(state - z) / 2, state + z)
        if self._constant is not None:
            constant, terms = self._constant
            if _CANCELLED * (terms + abs(rise)) < abs(constant + rise):
                return constant + rise
        cost = self.cost(state)
        self._constant = cost - rise, abs(cost) + abs(rise)
        return cost

    def load_of(self, controls: Array) -> Array:
        """Return B u for controls with these coefficients."""
        return self.system.load_of(self.linearization_point, controls)

    @property
    def operator(self) -> Operator:
        """K."""
        return self.system.operator

    @property
    def convex(self) -> bool:
        """Whether M is taken to be positive semidefinite."""
        return self.hessian.convex

    @property
    def solves(self) -> int:
        """The number of state and adjoint solves so far."""
        return self.system.solves

    def hierarchy(self, diagonal: Array | None = None) -> Hierarchy:
        """Return K, and M plus a diagonal, on coarse spaces. The caller destroys the result."""
        return Hierarchy(self.operator, self.hessian.assembled, diagonal)

    def zeros(self) -> Array:
        """Return a new state or adjoint."""
        return np.zeros(self.system.size)

    def probe(self) -> tuple[Array, Array]:
        """Return K x for a fixed random x, and from M x a vector of about the size of diag M."""
        _, units = self.operator.scaling_factors
        x = np.random.default_rng(self.comm.rank).uniform(1, 2, len(units))
        x *= units * self.operator.free
        return self.operator.residual(self.zeros(), -x), abs(self.hessian(x)) / units

    def solve(self, load: Array) -> Array:
        """Return K⁻¹ load."""
        self.system.solves += 1
        return self.operator.solve(load)

    def solve_adjoint(self, load: Array) -> Array:
        """Return K⁻ᵀ load."""
        self.system.solves += 1
        return self.operator.solve(load, transpose=True)

    def expect(self, solves: float) -> None:
        """Tell the operator that about so many solves are to come."""
        self.operator.expect(solves)

    def state_residual(self, state: Array, load: Array) -> Array:
        """Return load + f - K y."""
        return self.operator.residual(load + self.source, state)

    def adjoint_residual(self, adjoint: Array, state: Array) -> Array:
        """Return M y + g - Kᵀp."""
        load = self.hessian(state)
        load += self.cost_gradient
        return self.operator.residual(load, adjoint, transpose=True)

    def assembled_residuals(
        self, state: Array, adjoint: Array, controls: ByStage
    ) -> tuple[Array, Array]:
        """Return both residuals for the controls' coefficients, assembled from the user's forms."""
        return self.system.assembled_residuals(state + self.linearization_point, adjoint, controls)

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """Return the sizes of the terms in both equations, for vectors of at most these entries."""
        sizes = self.operator.term_sizes(state + np.abs(self.linearization_point), adjoint)
        sizes.state_equation[:] += np.abs(self.source)
        sizes.adjoint_equation[:] += self.hessian.term_sizes(sizes.state)
        sizes.adjoint_equation[:] += np.abs(self.cost_gradient)
        free = self.operator.free
        sizes.state[:] *= free
        sizes.adjoint[:] *= free
        return sizes

    def l2_norm_squared(self, x: Array) -> float:
        """Return ‖x‖² in L²."""
        return self.system.l2_norm_squared(x)
