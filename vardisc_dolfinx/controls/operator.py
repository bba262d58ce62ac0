"""What each kind of control provides."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from ..arrays import Array
from ..quadrature.cuts import Accuracy
from .derivative import Share


@dataclass(frozen=True)
class Load:
    """One control for one adjoint.

    Attributes:
        vector: B u.
        coefficients: Gives those of the control's stand-in in the forms.
        cost: This rank's share of the control's cost.
        norm_squared: The same of ‖u‖².
        sizes: The same of the sizes of the control's sets.
        sparsity_cost: The part of `cost` that does not grow with alpha.
    """

    vector: Array
    coefficients: Callable[[], Array]
    cost: float
    norm_squared: float
    sizes: Array
    sparsity_cost: float = 0.0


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

    def data(self) -> Iterator[Array | float]:
        """Yield all numbers on which the admissible controls and their cost depend."""

    def load_sizes(self, coefficients: Array) -> Array:
        """For each entry of the load, the size of its terms."""

    def derivative(self, adjoint: Array) -> Share:
        """-d(B u)/dp."""

    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """This rank's share of ‖ζ / alpha‖², where u has produced the adjoint `produced`."""

    def with_alpha_times(self, factor: float) -> "ControlOperator":
        """The map for a larger alpha."""

    @property
    def curved(self) -> bool:
        """Whether the control's kinks are curved, so that its rules have an `Accuracy`."""

    def with_accuracy(self, accuracy: Accuracy) -> "ControlOperator":
        """The map whose loads have this accuracy."""

    def piecewise_constant(self) -> "ControlOperator":
        """The map for the same control, restricted to be constant on each cell."""
