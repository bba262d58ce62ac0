"""What each kind of control provides."""

from dataclasses import dataclass
from typing import Any, Protocol

from petsc4py import PETSc

from ..arrays import Array


@dataclass(frozen=True)
class Load:
    """This rank's shares of ‖u‖² and of the sizes of the control's sets."""

    norm_squared: float
    sizes: Array


class ControlOperator(Protocol):
    """The map from an adjoint p to a control u. Vectors are local: they include ghosts."""

    @property
    def alpha(self) -> float:
        """The weight of the control's cost."""

    def add_load(self, adjoint: Array, vector: Array) -> Load:
        """Add B u to `vector`."""

    def add_given_load(self, control: Any, vector: Array) -> None:
        """Add the load of a control that the user gave. Does not communicate."""

    def add_derivative(self, adjoint: Array, matrix: PETSc.Mat) -> Array:
        """Give -d(B u)/dp as a part added to `matrix`, plus RᵀR for the returned owned rows R."""

    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """This rank's share of ‖ζ / alpha‖², where u has produced the adjoint `produced`."""

    def cost(self, adjoint: Array) -> float:
        """This rank's share of the control's cost."""

    def with_alpha_times(self, factor: float) -> "ControlOperator":
        """The map for a larger alpha."""

    def piecewise_constant(self) -> "ControlOperator":
        """The map for the same control, restricted to be constant on each cell."""
