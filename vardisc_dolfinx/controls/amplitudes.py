"""Finitely many amplitudes as a function of the adjoint: u = clip(reference - B*p / alpha)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..modeling.data import numbers
from ..parallel import total
from ..quadrature.cuts import Accuracy
from ..quadrature.law import Law
from ..quadrature.pointwise import INACTIVE, LABELS, defect
from .bounds import finite_bound
from .operator import Load


@dataclass(frozen=True)
class AmplitudeOperator:
    """The map from an adjoint to `m` numbers; a `ControlOperator`.

    All ranks know all amplitudes, so rank 0 alone reports shares of norms and sizes.

    Attributes:
        comm: The ranks.
        alpha: The weight of the control's cost.
        rows: The owned entries of each amplitude's load, of shape `(m, owned)`.
        reference: The amplitudes that cost nothing.
        bounds: Both bounds, as fields on `m` points.
        remainder: What the rounding of B*p has taken from q.
    """

    comm: MPI.Comm
    alpha: float
    rows: Array
    reference: Array
    bounds: list[Array]
    remainder: Array | float = 0.0
    law = Law()

    def fields(self, adjoint: Array) -> list[Array]:
        """q and the bounds."""
        q = self.reference - total(self.comm, self.rows @ adjoint) / self.alpha
        return [(q + self.remainder)[None], *self.bounds]

    def following(self, adjoint: Array, step: Array) -> "AmplitudeOperator":
        """The map whose q at `adjoint + step` has changed by exactly what the step says.

        B*p may be a small difference of large terms. Its rounding would move u by 1 / alpha times
        as much, and the error bound by 1 / alpha².
        """
        sizes = np.abs(self.rows)
        change, moved, whole = total(
            self.comm, [self.rows @ step, sizes @ np.abs(step), sizes @ np.abs(adjoint)]
        )
        wanted, plain = (
            self.fields(adjoint)[0][0] - change / self.alpha,
            replace(self, remainder=0.0),
        )
        lost = wanted - plain.fields(adjoint + step)[0][0]
        # After a large step, it would be the rounding error of an adjoint of another size.
        return replace(self, remainder=np.where(moved <= 0.1 * whole, lost, 0.0))

    def through(self, adjoint: Array, amplitudes: Array) -> "AmplitudeOperator":
        """The map that gives these amplitudes, if only the rounding of B*p keeps this from it."""
        lost = amplitudes - self.coefficients(adjoint)
        terms = total(self.comm, np.abs(self.rows) @ np.abs(adjoint)) / self.alpha
        return replace(self, remainder=np.where(np.abs(lost) <= 1e-13 * terms, lost, 0.0))

    def _share(self, value: Any) -> Any:
        return value * (self.comm.rank == 0)

    @property
    def size(self) -> int:
        """m."""
        return len(self.rows)

    def coefficients(self, adjoint: Array) -> Array:
        """u."""
        return self.law.value(self.fields(adjoint))[0]

    def load(self, adjoint: Array) -> Load:
        """B u."""
        fields = self.fields(adjoint)
        u, labels = self.law.value(fields)[0], self.law.label(fields)[0]
        sizes = np.array([np.sum(labels == label) for label in LABELS], float)
        cost = 0.5 * self.alpha * np.sum((u - self.reference) ** 2)
        return Load(
            u @ self.rows, u.copy, self._share(cost), self._share(u @ u), self._share(sizes)
        )

    def data(self) -> Iterator[Array | float]:
        """Yield alpha, the reference and the bounds."""
        yield self.alpha
        yield from (self.reference, *self.bounds)

    def load_sizes(self, coefficients: Array) -> Array:
        """|B| |u|."""
        return np.abs(coefficients) @ np.abs(self.rows)

    def derivative(self, adjoint: Array) -> Array:
        """All of the derivative is of low rank."""
        inactive = self.law.label(self.fields(adjoint))[0] == INACTIVE
        return self.rows[inactive] / np.sqrt(self.alpha)

    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """This rank's share of ‖ζ / alpha‖²."""
        lower, upper = self.bounds
        zeta = defect(self.coefficients(adjoint), self.fields(produced)[0], lower, upper, 0.0)
        return self._share(np.sum(zeta**2))

    def with_alpha_times(self, factor: float) -> "AmplitudeOperator":
        """The map for a larger alpha."""
        return replace(self, alpha=factor * self.alpha, remainder=0.0)

    @property
    def curved(self) -> bool:
        """Amplitudes need no quadrature."""
        return False

    def with_accuracy(self, accuracy: Accuracy) -> "AmplitudeOperator":
        """They are exact."""
        return self

    def piecewise_constant(self) -> "AmplitudeOperator":
        """Amplitudes are discrete already."""
        return self


def finite_numbers(value: Any, name: str, m: int) -> Array:
    """The argument `name` as `m` amplitudes."""
    u = numbers(value, name, m, missing=0.0)
    if not np.isfinite(u).all():
        raise InputError(f"`{name}` is NaN or infinite: give finite amplitudes.")
    return u.copy()


def amplitude_bounds(lower: Any, upper: Any, m: int) -> list[Array]:
    """The user's bounds, checked, as fields on `m` points."""
    bounds = [
        finite_bound(numbers(value, name, m, missing)[None], name)
        for value, name, missing in ((lower, "lower", -np.inf), (upper, "upper", np.inf))
    ]
    crossed = np.flatnonzero(bounds[0] > bounds[1])
    if len(crossed):
        raise InputError(
            f"`lower` is above `upper` for amplitude {crossed[0]}: swap or widen them."
        )
    return bounds
