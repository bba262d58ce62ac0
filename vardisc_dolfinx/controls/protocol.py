"""What each kind of control provides."""

from dataclasses import dataclass
from typing import Any, Protocol

from petsc4py import PETSc

from ..arrays import Array


@dataclass(frozen=True)
class Load:
    """B u, with this rank's shares of ‖u‖² and of the sizes of the control's sets."""

    vector: Array
    norm_squared: float
    sizes: Array


class ControlOperator(Protocol):
    """The map from an adjoint p to a control u. Every method is collective."""

    @property
    def alpha(self) -> float:
        """The weight of the control's cost."""

    @property
    def size(self) -> int:
        """The number of coefficients."""

    def load(self, adjoint: Array) -> Load:
        """B u."""

    def coefficients(self, adjoint: Array) -> Array:
        """Those of the control's stand-in in the forms."""

    def given(self, control: Any) -> Array:
        """The coefficients for a control that the user gave."""

    def load_sizes(self, coefficients: Array) -> Array:
        """For each entry of the load, the size of its terms."""

    def derivative(self, adjoint: Array) -> tuple[PETSc.Mat | None, Array]:
        """-d(B u)/dp, as a new sparse matrix plus RᵀR for the owned rows R."""

    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """This rank's share of ‖ζ / alpha‖², where u has produced the adjoint `produced`."""

    def cost(self, adjoint: Array) -> float:
        """This rank's share of the control's cost."""

    def with_alpha_times(self, factor: float) -> "ControlOperator":
        """The map for a larger alpha."""

    def piecewise_constant(self) -> "ControlOperator":
        """The map for the same control, restricted to be constant on each cell."""
