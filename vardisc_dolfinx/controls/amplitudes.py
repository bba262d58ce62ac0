"""Finitely many amplitudes as a function of the adjoint: u = clip(reference - B*p / alpha)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..jit import Jit
from ..modeling.data import numbers
from ..parallel import total
from ..quadrature.law import Law
from ..quadrature.pointwise import INACTIVE, LABELS, defect
from .bounds import finite_bound
from .derivative import LowRankTerm
from .field import FieldValue
from .operator import ANY_TIME, ControlOperator, Instant, Load

# A step is small if its terms in B*p are at most this share of those of the adjoint.
_SMALL_STEP = 0.1
# Rounding changes B*p by at most this share of its terms, whatever the number of ranks.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class AmplitudeOperator(ControlOperator):
    """The map from an adjoint to m numbers, which all ranks know.

    B*p may be a small difference of large terms. Its rounding would move u by 1 / alpha times as
    much, and the error bound by 1 / alpha². So q carries a `remainder`, as in compensated
    summation.

    Attributes:
        comm: The ranks.
        alpha: The weight of the control's cost.
        rows: Bᵀ: the owned entries of each amplitude's load, of shape `(m, owned)`.
        reference: The amplitudes that cost nothing.
        bounds: The lower and the upper bound, each of shape `(1, m)`.
        remainder: What the rounding of B*p has taken from q.
        damping: The weight μ of a proximal term. `alpha` is then 1 + μ times that of the cost.
        centre: The q to which that term draws.
    """

    comm: MPI.Comm
    alpha: float
    rows: Array
    reference: Array
    bounds: list[Array]
    remainder: Array | float = 0.0
    damping: float = 0.0
    centre: Array | float = 0.0
    law = Law()
    #: Amplitudes have no moment space.
    space = None

    @property
    def size(self) -> int:
        """The number m of amplitudes."""
        return len(self.rows)

    @property
    def stages(self) -> Sequence[Self]:
        """The operator of each stage in time. Here there is one for all times."""
        return (self,)

    @property
    def own_share(self) -> float:
        """This rank's share of a sum over the amplitudes: rank 0 has all of it."""
        return 1.0 if self.comm.rank == 0 else 0.0

    def value(self, adjoint: Array, instant: Instant = ANY_TIME) -> Array:
        """Return the amplitudes u(adjoint)."""
        return self.law.value(self.law_arguments(adjoint))[0]

    def field_values(self, adjoint: Array) -> Iterator[FieldValue]:
        """Yield nothing, since amplitudes are no field."""
        yield from ()

    def unclipped(self, adjoint: Array) -> Array:
        """Return q = reference - B*p / alpha."""
        origin = (self.reference + self.damping * self.centre) / (1 + self.damping)
        return origin - total(self.comm, self.rows @ adjoint) / self.alpha + self.remainder

    def unclipped_coefficients(self, adjoint: Array) -> Array:
        """Return q."""
        return self.unclipped(adjoint)

    def proximal(self, centre: Array, damping: float) -> Self:
        """Return the operator whose q is drawn to `centre`."""
        alpha = (1 + damping) * self.alpha
        return replace(self, alpha=alpha, remainder=0.0, damping=damping, centre=centre)

    def law_arguments(self, adjoint: Array) -> list[Array]:
        """Return q and both bounds as the law takes them, each of shape `(1, m)`."""
        return [self.unclipped(adjoint)[None], *self.bounds]

    def load(self, adjoint: Array) -> Load:
        """Return B u, with the cost, the norm and the sets of u."""
        arguments = self.law_arguments(adjoint)
        u, labels = self.law.value(arguments)[0], self.law.label(arguments)[0]
        counts = np.array([np.sum(labels == label) for label in LABELS], float)
        cost = 0.5 * self.alpha / (1 + self.damping) * np.sum((u - self.reference) ** 2)
        return Load(
            vector=u @ self.rows,
            coefficients=u.copy,
            cost=self.own_share * cost,
            norm_squared=self.own_share * float(u @ u),
            set_sizes=self.own_share * counts,
        )

    def load_term_sizes(self, coefficients: Array) -> Array:
        """Return |B| |u|."""
        return np.abs(coefficients) @ np.abs(self.rows)

    def derivative(self, adjoint: Array) -> LowRankTerm:
        """Return the term RᵀR of D, where R has the load of each inactive amplitude over √alpha."""
        inactive = self.law.label(self.law_arguments(adjoint))[0] == INACTIVE
        return LowRankTerm(self.comm, self.rows[inactive] / np.sqrt(self.alpha))

    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """Return this rank's share of ‖ζ / alpha‖²."""
        lower, upper = self.bounds
        zeta = defect(self.value(adjoint), self.unclipped(produced)[None], lower, upper, 0.0)
        return self.own_share * np.sum(zeta**2)

    def coefficients_of(self, given: object, name: str, jit: Jit) -> Array:
        """Return the user's argument `name` as m amplitudes."""
        return finite_numbers(given, name, self.size)

    def data(self) -> Iterator[Array | float]:
        """Yield alpha, the reference and the bounds."""
        yield self.alpha
        yield from (self.reference, *self.bounds)

    def with_alpha_times(self, factor: float) -> Self:
        """Return the operator for `factor` times alpha."""
        return replace(self, alpha=factor * self.alpha, remainder=0.0)

    def after_step(self, adjoint: Array, step: Array) -> Self:
        """Return the operator whose q at `adjoint + step` has changed by exactly -B*step/alpha."""
        sizes = np.abs(self.rows)
        change, step_terms, adjoint_terms = total(
            self.comm, [self.rows @ step, sizes @ np.abs(step), sizes @ np.abs(adjoint)]
        )
        wanted = self.unclipped(adjoint) - change / self.alpha
        lost = wanted - replace(self, remainder=0.0).unclipped(adjoint + step)
        # After a large step, that would be the rounding error of an adjoint of another size.
        small = step_terms <= _SMALL_STEP * adjoint_terms
        return replace(self, remainder=np.where(small, lost, 0.0))

    def saved_values(self, adjoint: Array) -> Array:
        """Return the amplitudes, which the adjoint alone gives only up to its rounding."""
        return self.value(adjoint)

    def with_saved_values(self, adjoint: Array, values: Array) -> Self:
        """Return the operator that gives these `values`, where its own differ by rounding alone."""
        lost = values - self.value(adjoint)
        terms = total(self.comm, np.abs(self.rows) @ np.abs(adjoint)) / self.alpha
        return replace(self, remainder=np.where(np.abs(lost) <= _ROUNDING * terms, lost, 0.0))


def finite_numbers(value: object, name: str, m: int) -> Array:
    """Return the user's argument `name` as m amplitudes."""
    u = numbers(value, name, m, missing=0.0)
    if not np.isfinite(u).all():
        raise InputError(f"`{name}` is NaN or infinite: give finite amplitudes.")
    return u.copy()


def amplitude_bounds(lower: object, upper: object, m: int) -> list[Array]:
    """Return the user's bounds of m amplitudes, checked, each of shape `(1, m)`."""
    lowest = finite_bound(numbers(lower, "lower", m, -np.inf)[None], "lower")
    highest = finite_bound(numbers(upper, "upper", m, np.inf)[None], "upper")
    crossed = np.flatnonzero(lowest > highest)
    if len(crossed):
        raise InputError(
            f"`lower` is above `upper` for amplitude {crossed[0]}: swap or widen them."
        )
    return [lowest, highest]
