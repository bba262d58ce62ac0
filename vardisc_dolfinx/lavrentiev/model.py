"""The linear-quadratic model in terms of w = epsilon u + y, for a control that acts as c u.

With the matrix E of ∫ c y v, the state equation becomes (epsilon K + E) y = B w + epsilon f. The
cost of u is alpha / (2 epsilon²) ‖w - y‖². Its mixed term (w, y) is a quadratic in y, by that
equation. So w has the cost of an ordinary control, and the cost of the state gets the Hessian

    M - κ (K + Kᵀ + E / epsilon),    with κ = alpha / (c epsilon).

That is indefinite, while the problem stays convex.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..arrays import Array, ByStage
from ..linalg.elimination import state_operator
from ..linalg.hierarchy import Hierarchy
from ..linalg.matrices import combination, diagonal, multiply, transposed
from ..linalg.operator import Operator, TermSizes
from ..linalg.scope import Scope
from ..models.hessian import Hessian
from ..models.quadratic import LinearQuadratic
from ..models.stationary import StationarySystem
from ..parallel import dot
from .substitution import Substitution

_POWER_STEPS = 30


class Substituted(LinearQuadratic):
    """The model for w, derived from the `original` one for u. `mass` is E."""

    def __init__(
        self,
        original: LinearQuadratic,
        system: StationarySystem,
        substitution: Substitution,
        mass: PETSc.Mat,
        epsilon: float,
    ) -> None:
        super().__init__(system)
        self._original = original
        self._substitution = substitution
        self._epsilon = epsilon
        self._kappa = kappa = substitution.coupling(epsilon)
        with Scope() as scope:
            K, M = scope.own(system.operator.unscaled()), system.hessian.matrix
            matrix = combination([(epsilon, K), (1.0, mass)])
            self._operator = state_operator(matrix, system.unknowns, system.options)
            K_transposed = scope.own(transposed(K))
            terms = [(-kappa, K), (-kappa, K_transposed), (-kappa / epsilon, mass), (1.0, M)]
            self.hessian = Hessian(combination(terms), system.assembler, convex=False)
        self._sigma = self._matching_factor(M, mass)
        self.linearization_point = original.linearization_point
        self.source = epsilon * original.source - multiply(mass, original.linearization_point)
        self.cost_gradient = original.cost_gradient + kappa * (
            original.source + substitution.reference_load
        )

    def _matching_factor(self, M: PETSc.Mat | None, mass: PETSc.Mat) -> float:
        """Return σ of the preconditioner of Pearson and Wathen.

        The Newton system is near the square of I - (1 - δ) S, where δ² is the share of J in the
        cost of the state. The diagonals give that share.
        """
        acted_on = self.system.assembler.free * (diagonal(mass) != 0)
        of_cost = 0.0 if M is None else dot(self.comm, acted_on, diagonal(M))
        of_mass = dot(self.comm, acted_on, diagonal(mass))
        delta = np.sqrt(abs(self._epsilon * of_cost / (self._kappa * of_mass))) if of_mass else 0.0
        return (delta - 1) * self._kappa / self._epsilon * self._operator.scaling.sign

    @property
    def operator(self) -> Operator:
        """epsilon K + E."""
        return self._operator

    def hierarchy(self, diagonal: Array | None = None) -> Hierarchy:
        """Return the mesh alone: the Newton system is ill-conditioned on all scales."""
        return _MeshAlone(self._operator, self.hessian.assembled, diagonal, self._sigma)

    def assembled_residuals(
        self, state: Array, adjoint: Array, controls: ByStage
    ) -> tuple[Array, Array]:
        """Return both residuals for the coefficients of w, assembled from the user's forms."""
        substitution, epsilon = self._substitution, self._epsilon
        adjoint_for_u = substitution.adjoint_for_u(epsilon, state, adjoint)
        w = controls(0)
        minus_F, of_adjoint = self._original.assembled_residuals(
            state, adjoint_for_u, lambda _: 0 * w
        )
        of_state = self._original.load_of(w) + epsilon * minus_F
        of_state -= substitution.mass_times(state + self.linearization_point)
        of_adjoint += self._kappa * (minus_F + substitution.reference_load)
        of_adjoint -= substitution.mass_times(adjoint_for_u) / epsilon
        free = self.system.assembler.free
        return free * of_state, free * of_adjoint

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """Return the sizes of all terms, with those of the user's forms: they may cancel in M."""
        own = super().term_sizes(state, adjoint)
        original = self._original.term_sizes(state, abs(self._kappa) * state)
        more = original.adjoint_equation + abs(self._kappa) * original.state_equation
        return own._replace(adjoint_equation=own.adjoint_equation + more)


class _MeshAlone(Hierarchy):
    """A hierarchy without coarse levels, whose matching factor σ is known."""

    precondition_from_start = True

    def __init__(
        self,
        operator: Operator,
        hessian: Callable[[], PETSc.Mat | None],
        diagonal: Array | None,
        sigma: float,
    ) -> None:
        super().__init__(operator, hessian, diagonal)
        self._sigma = sigma

    def interpolations(self) -> list[PETSc.Mat]:
        """Return none."""
        return []

    def matching_factor(self) -> float:
        """Return σ."""
        return self._sigma


def solution_norm(model: LinearQuadratic, mass: PETSc.Mat, weight: float) -> float:
    """Return an upper estimate of ‖S‖ on the control's region: power iteration, plus 10 %.

    `mass` is E, and `weight` is c.
    """

    def norm(x: Array) -> float:
        return float(np.sqrt(dot(model.comm, x, multiply(mass, x)) / weight))

    x = np.random.default_rng(model.comm.rank).uniform(0, 2, model.system.size)
    estimate = 0.0
    for _ in range(_POWER_STEPS):
        state = model.solve(multiply(mass, x)) / (norm(x) or 1.0)
        previous, estimate = estimate, norm(state)
        model.hessian(state)  # This tests the convexity of J, which the substituted model cannot.
        if estimate <= 1.001 * previous:
            break
        x = model.solve_adjoint(multiply(mass, state))
    return 1.1 * estimate
