"""What the optimizer needs of the state equation and the cost. Vectors hold owned entries."""

from collections.abc import Callable
from typing import Protocol

from mpi4py import MPI

from ..arrays import Array, ByStage
from ..linalg.hierarchy import Hierarchy
from ..linalg.operator import TermSizes


class Model(Protocol):
    """The linear-quadratic problem min ½ yᵀM y + gᵀy + the controls' cost, with K y = B u + f.

    States and adjoints vanish at the Dirichlet entries. The adjoint equation is Kᵀp = M y + g.
    """

    @property
    def comm(self) -> MPI.Comm:
        """The ranks."""

    @property
    def solves(self) -> int:
        """The number of state and adjoint solves so far."""

    @property
    def convex(self) -> bool:
        """Whether M is taken to be positive semidefinite."""

    @property
    def hessian(self) -> Callable[[Array], Array]:
        """The product y ↦ M y."""

    def hierarchy(self, diagonal: Array | None = None) -> Hierarchy:
        """Return K, and M plus a diagonal, on coarse spaces. The caller destroys the result."""

    def zeros(self) -> Array:
        """Return a new state or adjoint."""

    def probe(self) -> tuple[Array, Array]:
        """Return K x for a fixed random x, and from M x a vector of about the size of diag M."""

    def solve(self, load: Array) -> Array:
        """Return K⁻¹ load."""

    def solve_adjoint(self, load: Array) -> Array:
        """Return K⁻ᵀ load."""

    def expect(self, solves: float) -> None:
        """Take note that about so many solves are to come, for which another solver may pay."""

    def state_residual(self, state: Array, load: Array) -> Array:
        """Return load + f - K y."""

    def adjoint_residual(self, adjoint: Array, state: Array) -> Array:
        """Return M y + g - Kᵀp."""

    def assembled_residuals(
        self, state: Array, adjoint: Array, controls: ByStage
    ) -> tuple[Array, Array]:
        """Return both residuals for the controls' coefficients, assembled from the user's forms.

        No stored matrix takes part, so they can expose a wrong one.
        """

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """Return the sizes of the terms in both equations, for vectors of at most these entries."""

    def l2_norm_squared(self, x: Array) -> float:
        """Return ‖x‖² in L²."""


class NonlinearModel(Protocol):
    """A nonlinear problem, with its linear-quadratic model at a state that moves.

    States are given as their *change* from the `linearization_point`, and controls by the
    coefficients of their stand-ins.
    """

    @property
    def quadratic(self) -> Model:
        """The model at the present point, without a cross term. `update_hessian` sets its M."""

    @property
    def linearization_point(self) -> Array:
        """The present state, with its boundary values."""

    @property
    def cost_gradient(self) -> Array:
        """g, the derivative of the cost by the state at that point."""

    @property
    def bilinear(self) -> bool:
        """Whether a control multiplies the state, so that the model needs a `CrossTerm`."""

    def cost(self, change: Array) -> float:
        """Return the true cost of a state, up to a constant that may depend on the point."""

    def start(self, controls: Array) -> None:
        """Solve the state equation from the first guess, and linearize at the solution."""

    def solve_state(self, controls: Array, guess: Array) -> Array | None:
        """Return the change that solves the true state equation; `None` if none was found."""

    def move(self, change: Array, controls: Array) -> None:
        """Linearize at this state and these controls instead."""

    def update_hessian(self, adjoint: Array) -> None:
        """Make M the Hessian of the Lagrangian."""

    def first_length(self, change: Array, rise: float) -> float:
        """Return the length at which to begin a search, along a step that changes the state so.

        `rise` is that of the controls' cost in the full step.
        """

    def cross_load(self) -> Array | None:
        """Return C u of the `CrossTerm`, for the adjoint of the last Hessian; `None` if none."""
