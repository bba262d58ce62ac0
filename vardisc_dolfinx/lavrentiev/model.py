"""The model in terms of w = epsilon u + y, for a control that acts as B u = c u.

With the matrix E of B, the state equation becomes (epsilon K + E) y = B w + epsilon f. The cost
of u is alpha / (2 epsilon²) ‖w - y‖². Its mixed term (w, y) is a quadratic in y, by that equation.
So w has the cost of an ordinary control, and M becomes indefinite while the problem stays convex.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..linalg.elimination import state_operator
from ..linalg.matrices import combination, diagonal, multiply
from ..linalg.operator import Operator, TermSizes
from ..models.hessian import Hessian
from ..models.quadratic import LinearQuadratic
from ..models.stationary import Stationary
from ..optimize.precondition.hierarchy import Hierarchy
from ..parallel import dot


class _MeshAlone(Hierarchy):
    """A hierarchy without coarse levels, whose matching factor σ is known."""

    needed_at_once = True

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


class Substituted(LinearQuadratic):
    """`base` for the control w.

    `mass` is E, `fresh_mass` applies E without that matrix, and `reference_load` is B times u's
    reference.
    """

    def __init__(
        self,
        base: Stationary,
        mass: PETSc.Mat,
        fresh_mass: Callable[[Array], Array],
        coupling: float,
        epsilon: float,
        reference_load: Array,
    ) -> None:
        """`coupling` is alpha / (c epsilon)."""
        super().__init__(base.assembler, base.counter)
        self.epsilon, self._coupling, self.offset = epsilon, coupling, base.offset
        self._base, self._fresh_mass, self._reference_load = base, fresh_mass, reference_load
        K = base.solver.matrix
        transposed = K.copy().transpose()
        self.solver = state_operator(
            combination([(epsilon, K), (1.0, mass)]), base.unknowns, base.options
        )
        terms = [
            (-coupling, K),
            (-coupling, transposed),
            (-coupling / epsilon, mass),
            (1.0, base.hessian.matrix),
        ]
        self.hessian = Hessian(combination(terms), base.assembler, convex=False)
        transposed.destroy()
        # The Newton system is near the square of I - (1 - δ) S, where δ² is J's share of its cost.
        cost, own = (
            0.0
            if A is None
            else dot(self.comm, base.assembler.free * (diagonal(mass) != 0), diagonal(A))
            for A in (base.hessian.matrix, mass)
        )
        delta = np.sqrt(abs(epsilon * cost / (coupling * own))) if own else 0.0
        self._sigma = (delta - 1) * coupling / epsilon * self.solver.scaling.sign
        self.source = epsilon * base.source - multiply(mass, base.offset)
        self.slope = base.slope + self._coupling * (base.source + reference_load)

    def hierarchy(self, diagonal: Array | None = None) -> Hierarchy:
        """The Newton system is ill-conditioned on all scales, so no coarse space would do."""
        return _MeshAlone(self.solver, self.hessian.assembled, diagonal, self._sigma)

    def original_adjoint(self, state: Array, adjoint: Array) -> Array:
        """The adjoint of the problem for u."""
        return self._coupling * state + self.epsilon * adjoint

    def substituted_adjoint(self, state: Array, original: Array) -> Array:
        """Return the adjoint of the problem for w; the inverse of `original_adjoint`."""
        return (original - self._coupling * state) / self.epsilon

    def assembled_residuals(
        self, state: Array, adjoint: Array, controls: Array
    ) -> tuple[Array, Array]:
        """The defects of both equations, from the user's forms."""
        original, free = self.original_adjoint(state, adjoint), self.assembler.free
        minus_F, slope = self._base.assembled_residuals(state, original, 0 * controls)
        load = self._base.load_of(controls)
        slope += self._coupling * (minus_F + self._reference_load)
        return (
            free * (load + self.epsilon * minus_F - self._fresh_mass(state + self.offset)),
            free * (slope - self._fresh_mass(original) / self.epsilon),
        )

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """The terms of the user's forms count too, since they may cancel in M."""
        own = super().term_sizes(state, adjoint)
        base = self._base.term_sizes(state, abs(self._coupling) * state)
        more = base.adjoint_equation + abs(self._coupling) * base.state_equation
        return own._replace(adjoint_equation=own.adjoint_equation + more)


def solution_norm(model: Stationary, mass: PETSc.Mat, weight: float) -> float:
    """An upper estimate of ‖S‖ on the control's region: power iteration, and 10 % on top."""

    def norm(x: Array) -> float:
        return float(np.sqrt(dot(model.comm, x, multiply(mass, x)) / weight))

    x, value = np.random.default_rng(model.comm.rank).uniform(0, 2, model.layout.owned_size), 0.0
    for _ in range(30):
        state = model.solve(multiply(mass, x)) / (norm(x) or 1.0)
        previous, value = value, norm(state)
        model.hessian(state)  # This tests the convexity of J, which the substituted model cannot.
        if value <= 1.001 * previous:
            break
        x = model.solve_adjoint(multiply(mass, state))
    return 1.1 * value
