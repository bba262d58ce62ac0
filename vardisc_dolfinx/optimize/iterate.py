"""A point of the iteration, and a direction from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import EPS, Array
from .model import ControlMapProtocol, Model, Notes, Values


@dataclass(frozen=True)
class Direction:
    """Changes of the state and the adjoint.

    Attributes:
        state: δy.
        adjoint: δp.
        energy: δpᵀD δp.
        cg_iterations: What they cost.
    """

    state: Array
    adjoint: Array
    energy: float = 0.0
    cg_iterations: int = 0


@dataclass(frozen=True, eq=False)
class Iterate:
    """A state y and an adjoint p, with all that follows from them computed on demand.

    Solves have the form of corrections. Their errors then shrink with the residual, which lets
    an iterative solver reach the same accuracy as a factorization.

    Attributes:
        paired: Whether p is the adjoint of y, as the dual line search needs. A full Newton step
            makes it so.
    """

    model: Model
    control_map: ControlMapProtocol
    state: Array
    adjoint: Array
    paired: bool = True

    @classmethod
    def of_load(cls, model: Model, control_map: ControlMapProtocol, load: Array) -> "Iterate":
        """The state and adjoint that a control with this load produces."""
        return cls.of_state(
            model, control_map, model.solve(model.state_residual(model.zeros(), load))
        )

    @classmethod
    def of_state(cls, model: Model, control_map: ControlMapProtocol, state: Array) -> "Iterate":
        """This state and its adjoint."""
        adjoint = model.solve_adjoint(model.adjoint_residual(model.zeros(), state))
        return cls(model, control_map, state, adjoint)

    @classmethod
    def of_adjoint(cls, model: Model, control_map: ControlMapProtocol, adjoint: Array) -> "Iterate":
        """The iterate with the control u(adjoint)."""
        return cls(model, control_map, model.zeros(), adjoint, paired=False)

    @classmethod
    def resumed(cls, model: Model, control_map: ControlMapProtocol, notes: Notes) -> "Iterate":
        """The iterate at which an earlier run stopped, paired anew in case the data has changed."""
        state, adjoint = notes["state"], notes["adjoint"]
        if notes["paired"]:
            adjoint = adjoint + model.solve_adjoint(model.adjoint_residual(adjoint, state))
        return cls(model, control_map, state, adjoint, bool(notes["paired"]))

    def moved(self, direction: Direction, t: float) -> "Iterate":
        """The iterate after a step of length t."""
        state, step = self.state + t * direction.state, t * direction.adjoint
        controls = self.control_map.following(self.adjoint, step)
        return Iterate(self.model, controls, state, self.adjoint + step, self.paired or t == 1)

    @cached_property
    def controls(self) -> Values:
        """u = u(p)."""
        return self.control_map.at(self.adjoint)

    @cached_property
    def residual(self) -> Direction:
        """y(u) - y and p(u) - p."""
        return self._correction(self.state, self.adjoint, self.controls.load)

    @property
    def produced_state(self) -> Array:
        """y(u)."""
        return self.state + self.residual.state

    @property
    def produced_adjoint(self) -> Array:
        """p(u)."""
        return self.adjoint + self.residual.adjoint

    def refined(self) -> "Iterate":
        """The same iterate, after one more correction of y(u) and p(u)."""
        more = self._correction(self.produced_state, self.produced_adjoint, self.controls.load)
        return self.with_residual(
            Direction(self.residual.state + more.state, self.residual.adjoint + more.adjoint)
        )

    def with_residual(self, residual: Direction) -> "Iterate":
        """The same iterate with another `residual`."""
        copy = replace(self)
        vars(copy).update(controls=self.controls, residual=residual)
        return copy

    @cached_property
    def bound(self) -> float:
        """‖ζ‖ / alpha."""
        return self.controls.error_bound(self.produced_adjoint)

    def noise(self, derivative: Callable[[Array], Array], seed: int) -> Array:
        """How much p(u) changes when it is solved for again, with p and B u off by rounding."""
        state, adjoint = self.produced_state, self.produced_adjoint
        jitter = np.random.default_rng(seed).uniform(-EPS, EPS, len(adjoint)) * self.adjoint
        load = self.controls.load * (1 + 2 * EPS) + derivative(jitter)
        return self._correction(state, adjoint, load).adjoint

    def _correction(self, state: Array, adjoint: Array, load: Array) -> Direction:
        model = self.model
        change = model.solve(model.state_residual(state, load))
        return Direction(
            change, model.solve_adjoint(model.adjoint_residual(adjoint, state + change))
        )
