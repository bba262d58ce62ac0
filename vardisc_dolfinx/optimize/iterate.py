"""A point of Newton's method, and a direction from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import EPS, Array
from ..controls.combined import ControlMap, ControlValues
from .model import Model
from .restart import NewtonState


@dataclass(frozen=True)
class Direction:
    """Changes of the state and the adjoint.

    Attributes:
        state: δy.
        adjoint: δp.
        energy: δpᵀD δp.
        cg_iterations: The iterations of CG that it took to find them.
    """

    state: Array
    adjoint: Array
    energy: float = 0.0
    cg_iterations: int = 0


@dataclass(frozen=True, eq=False)
class Iterate:
    """A state y and an adjoint p. All that follows from them is computed on demand, and kept.

    The adjoint defines the controls u = u(p), which *produce* the state y(u) and the adjoint p(u).
    Those are solved for as corrections of y and p. The errors of the solves then shrink with the
    residual, which lets an iterative solver reach the same accuracy as a factorization.

    Attributes:
        paired: Whether p is the adjoint of y, as the dual line search needs. A full Newton step
            makes it so.
    """

    model: Model
    control_map: ControlMap
    state: Array
    adjoint: Array
    paired: bool = True

    @classmethod
    def of_load(cls, model: Model, control_map: ControlMap, load: Array) -> "Iterate":
        """Return the iterate with the state and the adjoint that this load B u produces."""
        state = model.solve(model.state_residual(model.zeros(), load))
        return cls.of_state(model, control_map, state)

    @classmethod
    def of_state(cls, model: Model, control_map: ControlMap, state: Array) -> "Iterate":
        """Return the iterate with this state and its adjoint."""
        adjoint = model.solve_adjoint(model.adjoint_residual(model.zeros(), state))
        return cls(model, control_map, state, adjoint)

    @classmethod
    def of_adjoint(cls, model: Model, control_map: ControlMap, adjoint: Array) -> "Iterate":
        """Return the iterate with the controls u(adjoint). It costs no solve, and is not paired."""
        return cls(model, control_map, model.zeros(), adjoint, paired=False)

    @classmethod
    def resumed(cls, model: Model, control_map: ControlMap, last: NewtonState) -> "Iterate":
        """Return the iterate at which a run stopped, paired anew in case the data has changed."""
        adjoint = last.adjoint
        if last.paired:
            adjoint = adjoint + model.solve_adjoint(model.adjoint_residual(adjoint, last.state))
        return cls(model, control_map, last.state, adjoint, bool(last.paired))

    def moved(self, direction: Direction, t: float) -> "Iterate":
        """Return the iterate after a step of length t."""
        state = self.state + t * direction.state
        step = t * direction.adjoint
        control_map = self.control_map.after_step(self.adjoint, step)
        return Iterate(self.model, control_map, state, self.adjoint + step, self.paired or t == 1)

    @property
    def has_dual_function(self) -> bool:
        """Whether the dual function is defined here, and convex."""
        return self.paired and self.model.convex

    @cached_property
    def controls(self) -> ControlValues:
        """u = u(p)."""
        return self.control_map.at(self.adjoint)

    @cached_property
    def residual(self) -> Direction:
        """y(u) - y and p(u) - p, the residual of the fixed-point equation. It costs two solves."""
        return self._correction(self.state, self.adjoint, self.controls.load)

    @property
    def produced_state(self) -> Array:
        """y(u)."""
        return self.state + self.residual.state

    @property
    def produced_adjoint(self) -> Array:
        """p(u)."""
        return self.adjoint + self.residual.adjoint

    @cached_property
    def bound(self) -> float:
        """The error bound ‖ζ‖ / alpha, without its own rounding error."""
        return self.control_map.error_bound(self.adjoint, self.produced_adjoint)

    def refined(self) -> "Iterate":
        """Return the same iterate, after one step of iterative refinement of y(u) and p(u)."""
        more = self._correction(self.produced_state, self.produced_adjoint, self.controls.load)
        return self.with_residual(
            Direction(self.residual.state + more.state, self.residual.adjoint + more.adjoint)
        )

    def with_residual(self, residual: Direction) -> "Iterate":
        """Return the same iterate with another `residual`."""
        copy = replace(self)
        vars(copy).update(controls=self.controls, residual=residual)  # Fills the cached properties.
        return copy

    def with_state(self, state: Array) -> "Iterate":
        """Return the iterate with another y, which produces the same state and adjoint."""
        residual = Direction(self.produced_state - state, self.residual.adjoint)
        return replace(self, state=state).with_residual(residual)

    def shifted(self, change: Array) -> "Iterate":
        """Return the iterate with the adjoint p + change, which must give the same controls."""
        adjoint, residual = self.adjoint + change, self.residual
        copy = replace(self, adjoint=adjoint)
        vars(copy).update(
            controls=replace(self.controls, adjoint=adjoint),
            residual=Direction(residual.state, residual.adjoint - change),
        )
        return copy

    def adjoint_noise(self, derivative: Callable[[Array], Array], seed: int) -> Array:
        """Return how p(u) changes when it is solved for again, with p and B u off by rounding."""
        model = self.model

        def load() -> Array:
            jitter = np.random.default_rng(seed).uniform(-EPS, EPS, len(self.adjoint))
            jitter *= self.adjoint
            jitter = derivative(jitter)
            return self.controls.load * (1 + 2 * EPS) + jitter

        # No other vector has a name, so that each is freed at once: in time, it is a trajectory.
        state = model.solve(model.state_residual(self.produced_state, load()))
        state += self.produced_state
        return model.solve_adjoint(model.adjoint_residual(self.produced_adjoint, state))

    def _correction(self, state: Array, adjoint: Array, load: Array) -> Direction:
        """Return what takes a state and an adjoint to those that this load produces."""
        model = self.model
        state_change = model.solve(model.state_residual(state, load))
        adjoint_change = model.solve_adjoint(model.adjoint_residual(adjoint, state + state_change))
        return Direction(state_change, adjoint_change)
