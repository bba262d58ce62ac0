"""A model with the terms of an augmented Lagrangian added to its cost.

A constraint on the values g, with the multipliers λ and the weight γ, adds
γ/2 |excess(g + λ/γ)|² to the cost. That is convex and piecewise quadratic. Its derivative by g is
the next estimate of the multipliers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..linalg.operator import TermSizes
from ..models.constraints import NodalBounds
from ..parallel import anywhere, dot
from .model import NonlinearModel
from .precondition.hierarchy import Hierarchy


@dataclass(frozen=True)
class Penalty:
    """The term of one constraint. With the weight zero, only the multipliers act."""

    limits: NodalBounds
    multipliers: Array
    weight: float

    def shifted(self, state: Array) -> Array:
        """g + λ/γ."""
        return self.limits.of(state) + (self.multipliers / self.weight if self.weight else 0.0)

    def force(self, state: Array) -> Array:
        """The derivative by g."""
        if not self.weight:
            return self.multipliers
        return self.weight * self.limits.excess(self.shifted(state))


class Penalized:
    """`model` with these penalties; a `NonlinearModel` again."""

    def __init__(self, model: NonlinearModel, penalties: Sequence[Penalty]) -> None:
        self._model, self._penalties, self.comm = model, penalties, model.comm
        self.zeros, self.solve, self.solve_adjoint = model.zeros, model.solve, model.solve_adjoint
        self.state_residual, self.l2_norm_squared = model.state_residual, model.l2_norm_squared
        self.solve_state, self.cross_load = model.solve_state, model.cross_load
        self.bilinear = model.bilinear

    @property
    def solves(self) -> int:
        """The number of solves so far."""
        return self._model.solves

    @property
    def convex(self) -> bool:
        """The penalties are."""
        return self._model.convex

    def hierarchy(self, diagonal: Array | None = None) -> Hierarchy:
        """The penalties' curvature is lumped."""
        own = self.hessian_of_penalties(np.ones_like(self.offset))
        return self._model.hierarchy(own if diagonal is None else own + diagonal)

    def start(self, controls: Array) -> None:
        """Solve the state equation, and expand around the solution."""
        self._model.start(controls)
        self._expand()

    def move(self, change: Array, controls: Array) -> None:
        """Expand around `offset + change` and these controls instead."""
        self._model.move(change, controls)
        self._expand()

    def _expand(self) -> None:
        self.offset = self._model.offset
        self._forces = [penalty.force(self.offset) for penalty in self._penalties]
        self._curvatures = [
            p.weight * ((force != 0) | (p.limits.lower == p.limits.upper))
            for p, force in zip(self._penalties, self._forces, strict=True)
        ]
        self.slope = self._model.slope + self._load(self._forces)

    def _load(self, forces: Sequence[Array]) -> Array:
        load = self.zeros()
        for penalty, force in zip(self._penalties, forces, strict=True):
            penalty.limits.add_transposed(force, load)
        return load

    def _changes(self, state: Array) -> list[Array]:
        return [
            c * p.limits.of(state) for p, c in zip(self._penalties, self._curvatures, strict=True)
        ]

    def forces(self, state: Array) -> list[Array]:
        """The multipliers of the quadratic model, at the state `offset + state`."""
        return [a + b for a, b in zip(self._forces, self._changes(state), strict=True)]

    def hessian_of_penalties(self, state: Array) -> Array:
        """Their part of M y."""
        return self._load(self._changes(state))

    def update_hessian(self, adjoint: Array | None = None, shift: float = 0.0) -> None:
        """That of the model."""
        self._model.update_hessian(adjoint, shift)

    def hessian(self, state: Array) -> Array:
        """M y."""
        return self._model.hessian(state) + self.hessian_of_penalties(state)

    def adjoint_residual(self, adjoint: Array, state: Array) -> Array:
        """M y + g - Kᵀp."""
        return self._model.adjoint_residual(adjoint, state) + self._load(self.forces(state))

    def assembled_residuals(
        self, state: Array, adjoint: Array, controls: Array
    ) -> tuple[Array, Array]:
        """Those of the user's equations, with the multipliers."""
        first, second = self._model.assembled_residuals(state, adjoint, controls)
        return first, second + self._load(self.forces(state))

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """The multipliers count too."""
        sizes = self._model.term_sizes(state, adjoint)
        more = np.abs(self._load(self._forces)) + np.abs(self.hessian_of_penalties(state))
        return sizes._replace(adjoint_equation=sizes.adjoint_equation + more)

    def _value(self, state: Array) -> float:
        excesses = [
            (p.weight, p.limits.excess(p.shifted(self.offset + state))) for p in self._penalties
        ]
        return sum(0.5 * weight * dot(self.comm, e, e) for weight, e in excesses)

    def cost(self, state: Array) -> float:
        """The true cost of the state `offset + state`."""
        return self._model.cost(state) + self._value(state)

    def first_length(self, change: Array, rise: float) -> float:
        """The step length at which bounds that come into play end the descent; else 1."""
        slope = dot(self.comm, self._model.slope, change) + rise
        curvature = max(dot(self.comm, change, self._model.hessian(change)), 0.0)
        gain = slope + curvature / 2 + self._value(change) - self._value(0 * change)
        if not np.isfinite(rise) or gain < 0 or self._same_bounds_hold(change):
            return 1.0
        low, high = 0.0, 1.0
        for _ in range(40):
            t = (low + high) / 2
            forces = self._load([p.force(self.offset + t * change) for p in self._penalties])
            rising = slope + t * curvature + dot(self.comm, forces, change) > 0
            low, high = (low, t) if rising else (t, high)
        return high

    def _same_bounds_hold(self, change: Array) -> bool:
        pairs = zip(self._penalties, self._curvatures, strict=True)
        entered = [((p.force(self.offset + change) != 0) & (c == 0)).any() for p, c in pairs]
        return not anywhere(self.comm, any(entered))
