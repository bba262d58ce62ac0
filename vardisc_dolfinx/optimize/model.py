"""What the optimizer needs of a state equation and of the controls. Vectors are owned entries."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from mpi4py import MPI

from petsc4py import PETSc

from ..arrays import Array
from ..linalg.operator import TermSizes
from ..quadrature.cuts import Accuracy
from .precondition.hierarchy import Hierarchy

# What a run needs to go on where it stopped: numbers and vectors. Each loop has its own keys.
Notes = Mapping[str, Any]


class Derivative(Protocol):
    """D = `matrix` + RᵀR, with R = `rows`, if it is `explicit`. Preconditioners need these."""

    def __call__(self, x: Array) -> Array:
        """D x."""

    def destroy(self) -> None:
        """Free its memory."""

    @property
    def explicit(self) -> bool:
        """Whether D has no further terms."""

    @property
    def matrix(self) -> PETSc.Mat:
        """The sparse part."""

    @property
    def rows(self) -> Array:
        """The dense factor."""

    @property
    def low_rank(self) -> bool:
        """Whether D = RᵀR."""

    def without_rows(self, x: Array) -> Array:
        """(D - RᵀR) x."""


class Model(Protocol):
    """min ½ yᵀM y + gᵀy with K y = B u + f."""

    comm: MPI.Comm

    @property
    def solves(self) -> int:
        """The number of state and adjoint solves so far."""

    @property
    def convex(self) -> bool:
        """Whether M is known to be positive semidefinite."""

    @property
    def hessian(self) -> Callable[[Array], Array]:
        """M."""

    def hierarchy(self, diagonal: Array | None = None) -> Hierarchy:
        """K, and M plus a diagonal, on coarse spaces. The caller destroys it."""

    def zeros(self) -> Array:
        """A new state or adjoint."""

    def solve(self, load: Array) -> Array:
        """K⁻¹ load."""

    def solve_adjoint(self, load: Array) -> Array:
        """K⁻ᵀ load."""

    def state_residual(self, state: Array, load: Array) -> Array:
        """load + f - K y."""

    def adjoint_residual(self, adjoint: Array, state: Array) -> Array:
        """M y + g - Kᵀp."""

    def assembled_residuals(
        self, state: Array, adjoint: Array, controls: Array
    ) -> tuple[Array, Array]:
        """Both defects for the controls' `coefficients`, assembled with no stored matrix."""

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """The sizes of the terms in both equations, for vectors of at most these entries."""

    def l2_norm_squared(self, x: Array) -> float:
        """‖x‖² in L²."""


class NonlinearModel(Model, Protocol):
    """The quadratic model of a nonlinear problem, for the change of the state from `offset`.

    It takes controls by their `coefficients`.
    """

    offset: Array
    slope: Array

    def cost(self, state: Array) -> float:
        """The true cost of the state `offset + state`."""

    def start(self, controls: Array) -> None:
        """Solve the state equation from the first guess, and expand around the solution."""

    def solve_state(self, controls: Array, guess: Array) -> Array | None:
        """The change that solves the true state equation; `None` if none was found."""

    def move(self, change: Array, controls: Array) -> None:
        """Expand around `offset + change` and these controls instead."""

    @property
    def bilinear(self) -> bool:
        """Whether a control multiplies the state."""

    def cross_load(self) -> Array:
        """C u at the point of the last Hessian."""

    def update_hessian(self, adjoint: Array | None = None, shift: float = 0.0) -> None:
        """Make M the Hessian of the Lagrangian, or zero. A `shift` of 1 makes it convex."""


class Values(Protocol):
    """The controls u(p) of one adjoint."""

    @property
    def load(self) -> Array:
        """B u."""

    @property
    def norm(self) -> float:
        """‖u‖."""

    @property
    def cost(self) -> float:
        """The cost of u."""

    @property
    def sizes(self) -> Array:
        """For each control, the sizes of its sets. The second is the inactive one."""

    def coefficients(self) -> Array:
        """What the forms need of u: those of the Functions with its moments, and the amplitudes."""

    def load_sizes(self, coefficients: Array) -> Array:
        """For each entry of the load, the size of its terms."""

    def derivative(self) -> Derivative:
        """D = B χ B* / alpha, where χ marks the inactive set."""

    def error_bound(self, produced: Array) -> float:
        """‖ζ‖ / alpha ≥ ‖u - ū_h‖, given p(u)."""

    def in_control_norm(self, energy: float) -> float:
        """A bound of ‖χ B*x / alpha‖, given xᵀD x."""


class ControlMapProtocol(Protocol):
    """The map p ↦ u(p)."""

    def at(self, adjoint: Array) -> Values:
        """u(p)."""

    def following(self, adjoint: Array, step: Array) -> "ControlMapProtocol":
        """The map for `adjoint + step`, in which amplitudes lose nothing to the sum's rounding."""

    def with_alpha_times(self, factor: float) -> "ControlMapProtocol":
        """The map for a larger alpha."""

    @property
    def curved(self) -> bool:
        """Whether a rough rule saves anything."""

    def with_accuracy(self, accuracy: Accuracy) -> "ControlMapProtocol":
        """The map whose loads have this accuracy."""

    def piecewise_constant(self) -> "ControlMapProtocol":
        """The map for controls that are constant on each cell."""
