"""A problem with the terms of an augmented Lagrangian added to its cost.

A constraint on the values c, with the multipliers λ and the weight γ, adds
γ/2 |excess(c + λ/γ)|² to the cost. That is convex and piecewise quadratic. Its derivative by c is
the next estimate of the multipliers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, ByStage
from ..linalg.hierarchy import Hierarchy
from ..linalg.operator import TermSizes
from ..parallel import anywhere, dot
from .model import Model, NonlinearModel
from .nodal_bounds import NodalBounds

_BISECTIONS = 40


@dataclass(frozen=True)
class Penalty:
    """The term of one constraint. With the weight zero, only the multipliers act."""

    bounds: NodalBounds
    multipliers: Array
    weight: float

    def shifted_values(self, state: Array) -> Array:
        """Return c + λ/γ."""
        shift = self.multipliers / self.weight if self.weight else 0.0
        return self.bounds.values(state) + shift

    def gradient(self, state: Array) -> Array:
        """Return the derivative of the term by c: the next estimate of the multipliers."""
        if not self.weight:
            return self.multipliers
        return self.weight * self.bounds.excess(self.shifted_values(state))


class PenalizedQuadratic:
    """A `Model` plus the quadratic expansion of some penalties at its linearization point."""

    def __init__(self, model: Model, penalties: Sequence[Penalty], point: Array) -> None:
        self._model = model
        self._penalties = penalties
        self._gradients = [penalty.gradient(point) for penalty in penalties]
        # γ where a bound acts, which one of an equality always does.
        self._curvatures = [
            penalty.weight * ((gradient != 0) | (penalty.bounds.lower == penalty.bounds.upper))
            for penalty, gradient in zip(penalties, self._gradients, strict=True)
        ]
        # The penalties change nothing but the cost.
        self.comm = model.comm
        self.zeros = model.zeros
        self.solve = model.solve
        self.solve_adjoint = model.solve_adjoint
        self.expect = model.expect
        self.state_residual = model.state_residual
        self.l2_norm_squared = model.l2_norm_squared

    @property
    def solves(self) -> int:
        """The number of state and adjoint solves so far."""
        return self._model.solves

    @property
    def convex(self) -> bool:
        """Whether M is taken to be positive semidefinite. The penalties' part is."""
        return self._model.convex

    def load_of(self, multipliers: Sequence[Array]) -> Array:
        """Return Σ (dc/dy)ᵀ multipliers, over the constraints."""
        load = self.zeros()
        for penalty, each in zip(self._penalties, multipliers, strict=True):
            penalty.bounds.add_transposed(each, load)
        return load

    def penalty_gradient(self) -> Array:
        """Return the penalties' part of g."""
        return self.load_of(self._gradients)

    def _penalty_hessian(self, state: Array) -> Array:
        """Return the penalties' part of M y."""
        return self.load_of(self._multiplier_changes(state))

    def _multiplier_changes(self, state: Array) -> list[Array]:
        pairs = zip(self._penalties, self._curvatures, strict=True)
        return [curvature * penalty.bounds.values(state) for penalty, curvature in pairs]

    def multipliers(self, state: Array) -> list[Array]:
        """Return each constraint's multipliers as this model predicts them, for a state of it."""
        pairs = zip(self._gradients, self._multiplier_changes(state), strict=True)
        return [gradient + change for gradient, change in pairs]

    def misses_a_bound(self, whole_state: Array) -> bool:
        """Return whether a bound acts at this state, with its boundary values, but not here."""
        pairs = zip(self._penalties, self._curvatures, strict=True)
        missed = [
            ((p.gradient(whole_state) != 0) & (curvature == 0)).any() for p, curvature in pairs
        ]
        return anywhere(self.comm, any(missed))

    def hessian(self, state: Array) -> Array:
        """Return M y."""
        return self._model.hessian(state) + self._penalty_hessian(state)

    def probe(self) -> tuple[Array, Array]:
        """Return K x for a fixed random x, and a vector of about the size of diag M."""
        of_K, of_M = self._model.probe()
        return of_K, of_M + abs(self._lumped)

    @cached_property
    def _lumped(self) -> Array:
        """The row sums of the penalties' part of M."""
        return self._penalty_hessian(np.ones_like(self.zeros()))

    def hierarchy(self, diagonal: Array | None = None) -> Hierarchy:
        """Return the coarse spaces, with the penalties' part of M lumped to its diagonal."""
        return self._model.hierarchy(self._lumped if diagonal is None else self._lumped + diagonal)

    def adjoint_residual(self, adjoint: Array, state: Array) -> Array:
        """Return M y + g - Kᵀp."""
        return self._model.adjoint_residual(adjoint, state) + self.load_of(self.multipliers(state))

    def assembled_residuals(
        self, state: Array, adjoint: Array, controls: ByStage
    ) -> tuple[Array, Array]:
        """Return the residuals of the user's equations, with the load of the multipliers."""
        of_state, of_adjoint = self._model.assembled_residuals(state, adjoint, controls)
        return of_state, of_adjoint + self.load_of(self.multipliers(state))

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """Return the sizes of the terms in both equations, among them those of the multipliers."""
        sizes = self._model.term_sizes(state, adjoint)
        own = np.abs(self.penalty_gradient()) + np.abs(self._penalty_hessian(state))
        return sizes._replace(adjoint_equation=sizes.adjoint_equation + own)


class Penalized:
    """A `NonlinearModel` plus some penalties. It has a `quadratic` after `start` or `move`."""

    def __init__(self, model: NonlinearModel, penalties: Sequence[Penalty]) -> None:
        self._model = model
        self._penalties = penalties
        # The penalties change nothing but the cost, and `quadratic` adds their Hessian.
        self.bilinear = model.bilinear
        self.solve_state = model.solve_state
        self.update_hessian = model.update_hessian
        self.cross_load = model.cross_load

    def start(self, controls: Array) -> None:
        """Solve the state equation from the first guess, and linearize at the solution."""
        self._model.start(controls)
        self._expand_penalties()

    def move(self, change: Array, controls: Array) -> None:
        """Linearize at this state and these controls instead."""
        self._model.move(change, controls)
        self._expand_penalties()

    def _expand_penalties(self) -> None:
        model = self._model
        self.linearization_point = model.linearization_point
        self.quadratic = PenalizedQuadratic(
            model.quadratic, self._penalties, model.linearization_point
        )
        self.cost_gradient = model.cost_gradient + self.quadratic.penalty_gradient()

    def cost(self, change: Array) -> float:
        """Return the true cost of a state, with the penalties."""
        return self._model.cost(change) + self._penalty_cost(change)

    def _penalty_cost(self, change: Array) -> float:
        state, cost = self.linearization_point + change, 0.0
        for penalty in self._penalties:
            excess = penalty.bounds.excess(penalty.shifted_values(state))
            cost += 0.5 * penalty.weight * dot(self.quadratic.comm, excess, excess)
        return cost

    def first_length(self, change: Array, rise: float) -> float:
        """Return the step length at which bounds that come into play end the descent; else 1.

        The full step has this `change` of the state, and this `rise` of the controls' cost. The
        length is the minimum along it of the true penalties plus the quadratic model of the rest.
        """
        inner, comm, point = self._model, self.quadratic.comm, self.linearization_point
        slope = dot(comm, inner.cost_gradient, change) + rise
        curvature = max(dot(comm, change, inner.quadratic.hessian(change)), 0.0)
        full_step_rise = (
            slope + curvature / 2 + self._penalty_cost(change) - self._penalty_cost(0 * change)
        )
        if not np.isfinite(rise) or full_step_rise < 0:
            return 1.0
        if not self.quadratic.misses_a_bound(point + change):
            return 1.0
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            t = (low + high) / 2
            load = self.quadratic.load_of([p.gradient(point + t * change) for p in self._penalties])
            if slope + t * curvature + dot(comm, load, change) > 0:
                high = t
            else:
                low = t
        return high
