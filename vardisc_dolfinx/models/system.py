"""The discrete state equation and cost, with one interface for stationary problems and in time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import numpy as np

from ..arrays import Array, ByStage
from ..controls.combined import ControlMap
from ..linalg.budget import Budget
from ..linalg.operator import Operator
from ..modeling.time_grid import TimeGrid
from .discretization import Discretization
from .hessian import CostHessian
from .objective import Objective

Made = TypeVar("Made")


class System(ABC):
    """Assembles and solves the user's forms at a given state.

    A vector holds the owned entries of one stage after another. A stationary problem has a single
    stage, with the weight 1. States here are *whole*: they have their boundary values. Controls are
    the coefficients of their stand-ins.

    Attributes:
        time_grid: `None` for a stationary problem.
        objectives: `J`, and the final cost if there is one.
        solves: The number of state and adjoint solves so far. In time, a sweep counts as one.
    """

    def __init__(
        self, discretization: Discretization, objective: Objective, time_grid: TimeGrid | None
    ) -> None:
        self.discretization = discretization
        self.equation = discretization.equation
        self.assembler = discretization.assembler
        self.layout = discretization.layout
        self.comm = discretization.layout.comm
        self.time_grid = time_grid
        self.solves = 0
        self.objectives = [objective]
        self._objective = objective

    @property
    def weights(self) -> Array:
        """The weight of each stage in an integral over time."""
        return np.ones(1) if self.time_grid is None else self.time_grid.weights.ravel()

    @property
    def size(self) -> int:
        """The number of owned entries of a vector."""
        return len(self.weights) * self.layout.owned_size

    @property
    def free(self) -> Array:
        """0 at the Dirichlet entries of all stages, and 1 at the others."""
        return np.tile(self.assembler.free, len(self.weights))

    def check_memory(self, trajectories: int) -> None:  # noqa: B027
        """Raise unless there is room for so many vectors. A single stage takes little."""

    def restart_signature(self) -> tuple[Hashable, ...]:
        """Return what a restart state depends on. It is reused only if all of this matches."""
        return self.discretization.restart_signature()

    # The user's data.

    @abstractmethod
    def read_data(self) -> None:
        """Begin a solve or a load: read what the forms do not read by themselves."""

    @abstractmethod
    def boundary_values(self) -> Array:
        """Return the vector of the present boundary values, with zeros at the free entries."""

    @abstractmethod
    def default_guess(self) -> Array:
        """Return the first guess of the state that the user's arguments give."""

    @abstractmethod
    def read_controls(self, state: Array, adjoint: Array | None) -> ControlMap:
        """Return the controls' map for the present data. The adjoint serves a cross term."""

    # Values of the forms.

    @abstractmethod
    def visit_stages(self, state: Array, adjoint: Array | None = None) -> Iterator[float]:
        """Set the forms and the user's data to each stage in turn, and yield its weight."""

    def visit_end(self, state: Array) -> None:
        """Set the forms to the final time and the final state. A stationary state is its own."""
        self.equation.put(state)

    def new_budget(self) -> Budget:
        """Return a budget for one kind of matrix of all stages. A single stage needs no limit."""
        return Budget(math.inf)

    def repeated(
        self, make: Callable[[], Made], state: Array, adjoint: Array | None, stage: int
    ) -> Callable[[], Made]:
        """Return a function that calls `make` with the forms set to a stage, as they are now.

        It serves what `new_budget` has no room for, so a single stage never needs it.
        """
        return make

    @abstractmethod
    def put_controls(self, controls: Array) -> None:
        """Give the forms these controls, until others are put."""

    def cost(self, state: Array) -> float:
        """Return the cost of a state."""
        return float(sum(weight * self._objective.value() for weight in self.visit_stages(state)))

    def load_of(self, state: Array, controls: Array) -> Array:
        """Return B u."""
        self.put_controls(controls)
        action = self.equation.action
        return np.concatenate([weight * action.vector() for weight in self.visit_stages(state)])

    def cross_load(self, state: Array, adjoint: Array) -> Array:
        """Return C u, the derivative of <B(y) u, p> by the state, for the controls that are put."""
        weights = self.visit_stages(state, adjoint)
        return np.concatenate([weight * self.equation.cross.vector() for weight in weights])

    def state_residual(self, state: Array) -> Array:
        """Return -F(y, u) for the controls that are put, and zero at the Dirichlet entries."""
        action, uncontrolled = self.equation.action, self.equation.uncontrolled
        weights = self.visit_stages(state)
        return self.free * np.concatenate(
            [w * (action.vector() - uncontrolled.vector()) for w in weights]
        )

    def assembled_residuals(
        self, state: Array, adjoint: Array, controls: ByStage
    ) -> tuple[Array, Array]:
        """Return the `whole_residuals` with zero at the Dirichlet entries."""
        residuals, free = self.whole_residuals(state, adjoint, controls), self.assembler.free
        for residual in residuals:
            residual.reshape(len(self.weights), len(free))[:] *= free
        return residuals

    @abstractmethod
    def whole_residuals(
        self, state: Array, adjoint: Array, controls: ByStage
    ) -> tuple[Array, Array]:
        """Return -F(y, u) and J_y - F_yᵀp without any matrix, and without boundary conditions."""

    def l2_norm_squared(self, x: Array) -> float:
        """Return ‖x‖² in L², over space and time."""
        stages = np.split(x, len(self.weights))
        return float(self.weights @ [self.assembler.l2_norm_squared(stage) for stage in stages])

    # Derivatives.

    @property
    @abstractmethod
    def operator(self) -> Operator:
        """K = F_y, where it was last assembled."""

    @abstractmethod
    def assemble_operator(self, state: Array) -> None:
        """Make `operator` that of this state. Its factors stay if it has not changed."""

    def source_and_gradient(self, state: Array) -> tuple[Array, Array]:
        """Return f = -F(y, 0) and g = J_y."""
        shape = len(self.weights), self.layout.owned_size
        source, gradient = np.empty(shape), np.empty(shape)
        for k, weight in enumerate(self.visit_stages(state)):
            source[k] = -weight * self.equation.uncontrolled.vector()
            gradient[k] = weight * self._objective.gradient()
        return source.ravel(), gradient.ravel()

    @abstractmethod
    def cost_hessian(self, state: Array) -> CostHessian:
        """Return M = J_yy for a quadratic cost. Raise if that shows itself not to be convex."""

    @abstractmethod
    def lagrangian_hessian(self, state: Array, adjoint: Array) -> CostHessian:
        """Return M = J_yy - pᵀF_yy. The state is that of the last `assemble_operator`."""

    # The nonlinear state equation. Both methods put the controls, and change `operator`.

    @abstractmethod
    def first_state(
        self, controls: Array, guess: Array, values: Array, default: bool, name: str = "initial"
    ) -> Array:
        """Return the state with the boundary `values`, from a guess that may be far off.

        `default` says whether the guess is the `default_guess`. A failure raises, and blames the
        user's argument `name` for the controls.
        """

    @abstractmethod
    def next_state(self, controls: Array, guess: Array, values: Array) -> Array | None:
        """Return the same from a good guess, which it may overwrite; `None` if Newton fails."""
