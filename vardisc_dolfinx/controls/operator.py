"""The map from an adjoint p to one control u(p): what each kind of control provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Array
from ..quadrature.cuts import Accuracy
from .derivative import DerivativeTerm


@dataclass(frozen=True)
class Load:
    """What the optimizer needs of one control u(p).

    Attributes:
        vector: The load B u.
        coefficients: Returns the coefficients of the control's stand-in in the forms.
        cost: This rank's share of the control's cost.
        norm_squared: This rank's share of ‖u‖².
        set_sizes: This rank's share of the sizes of the sets, in the order of `SetSizes`.
        sparsity_cost: The part of `cost` that does not grow with alpha.
    """

    vector: Array
    coefficients: Callable[[], Array]
    cost: float
    norm_squared: float
    set_sizes: Array
    sparsity_cost: float = 0.0


class Instant(NamedTuple):
    """A time, given by its interval and by the values of that interval's basis functions."""

    interval: int
    basis: Array


#: Stands for the time where a control does not depend on it.
ANY_TIME = Instant(0, np.ones(1))


class ControlOperator(ABC):
    """The map p ↦ u(p) of one control. It is immutable, and every method is collective.

    Beside these methods, each kind of control has `stages`, `value` and `field_values`, whose
    types name the kinds themselves. Each of the `stages` also has `space` and `coefficients_of`.
    `FieldOperator` describes them all.
    """

    #: The weight of the control's cost.
    alpha: float
    #: Whether the control has a value of its own at each stage in time.
    varies_in_time: bool = False

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients of the control's stand-in, over all times."""

    @abstractmethod
    def load(self, adjoint: Array) -> Load:
        """Return B u(p), with the cost, the norm and the sets of u(p)."""

    def coefficients(self, adjoint: Array) -> Array:
        """Return the coefficients of the stand-in of u(p)."""
        return self.load(adjoint).coefficients()

    @abstractmethod
    def derivative(self, adjoint: Array) -> DerivativeTerm:
        """Return -d(B u)/dp, this control's term of D."""

    @abstractmethod
    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """Return this rank's share of ‖ζ / alpha‖² for u(adjoint), whose adjoint is `produced`."""

    @abstractmethod
    def load_term_sizes(self, coefficients: Array) -> Array:
        """Return |B| |u|, or a bound of it: the size of the terms in each entry of the load."""

    @abstractmethod
    def data(self) -> Iterator[Array | float]:
        """Yield all numbers on which the admissible controls and their cost depend."""

    @abstractmethod
    def with_alpha_times(self, factor: float) -> Self:
        """Return the operator for `factor` times alpha."""

    @abstractmethod
    def unclipped_coefficients(self, adjoint: Array) -> Array:
        """Return q(p), as coefficients like those of the stand-in."""

    @abstractmethod
    def proximal(self, centre: Array, damping: float) -> Self:
        """Return the operator with (q + damping centre) / (1 + damping) for q. Its cost stays."""

    def unclipped_near(self, coefficients: Array) -> Array:
        """Return those of a q whose control is near the stand-in with these coefficients."""
        return coefficients

    # The defaults below suit a control that needs no quadrature.

    @property
    def curved(self) -> bool:
        """Whether the control's kinks are curved, so that its rules have an `Accuracy`."""
        return False

    def with_accuracy(self, accuracy: Accuracy) -> Self:
        """Return the operator whose loads have this accuracy."""
        return self

    def piecewise_constant(self) -> Self:
        """Return the operator for the same control, restricted to be constant on each cell."""
        return self

    # The defaults below suit a control that is harmed little by the rounding of B*p.

    def after_step(self, adjoint: Array, step: Array) -> Self:
        """Return the operator to use at `adjoint + step`, which makes up for the sum's rounding."""
        return self

    def saved_values(self, adjoint: Array) -> Array | None:
        """Return what a file must hold beside the adjoint to give this control back, if any."""
        return None

    def with_saved_values(self, adjoint: Array, values: Array) -> Self:
        """Return the operator that gives those `saved_values` at this adjoint."""
        return self
