"""Discretized controls with given coefficients, in the place of the maps p ↦ u(p).

They do not depend on the adjoint. They have no load either, since the forms hold them as data.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Array
from ..parallel import total
from ..quadrature.law import Law
from ..quadrature.pointwise import LABELS
from .coefficients import Coefficients, FieldCoefficients, StageData
from .derivative import LowRankTerm
from .field import FieldValue
from .operator import ANY_TIME, ControlOperator, Instant, Load


class NodalValue(NamedTuple):
    """A discretized field at one time.

    Attributes:
        control: Its space and its region.
        arguments: The owned coefficients of the field, of `lower` and of `upper`.
        data: That of a stage in its time interval.
    """

    control: FieldCoefficients
    arguments: Sequence[Array]
    data: StageData


def set_sizes(arguments: Sequence[Array], volumes: Array) -> Array:
    """Return the volumes of this rank's nodes in each set, given values and both bounds."""
    labels = Law().label(arguments)
    return np.array([volumes[labels == label].sum() for label in LABELS])


@dataclass(frozen=True, eq=False)
class GivenControl(ControlOperator):
    """One such control. `of` makes it.

    Attributes:
        control: What has read its data.
        data_of_stages: That data. A stationary control has a single stage.
        arguments: Its values and both bounds, with shape `(stages, 3, owned entries)`. All ranks
            have those of amplitudes.
        integrals: This rank's share of the cost, of ‖u‖², and of the sizes of the sets.
        state_size: The number of owned entries of a load.
    """

    control: Coefficients
    data_of_stages: Sequence[StageData]
    arguments: Array
    integrals: Array
    state_size: int
    alpha: float
    varies_in_time: bool = False

    @classmethod
    def of(
        cls,
        control: Coefficients,
        data: Sequence[StageData],
        rows: Array,
        weights: Array | None,
        squares: tuple[float, float],
        state_size: int,
    ) -> Self:
        """Return the control with a row of owned coefficients for each stage. This is collective.

        `weights` are those of the stages, or `None` for a control that does not vary in time.
        `squares` are this rank's shares of its cost and of ‖u‖².
        """
        arguments = np.array([[x, at.lower, at.upper] for x, at in zip(rows, data, strict=True)])
        sizes = [set_sizes(each, at.volumes) for each, at in zip(arguments, data, strict=True)]
        integrals = np.r_[squares, sizes[0] if weights is None else weights @ sizes]
        if not isinstance(control, FieldCoefficients):
            everywhere = np.zeros((len(rows), 3, control.u.ufl_shape[0]))
            everywhere[..., : rows.shape[1]] = arguments
            arguments = total(control.layout.comm, everywhere)
        alpha = min(at.alpha for at in data)
        return cls(control, data, arguments, integrals, state_size, alpha, weights is not None)

    @property
    def rows(self) -> Array:
        """The owned coefficients, with a row for each stage."""
        return self.arguments[:, 0, : self.control.layout.owned_size]

    @property
    def size(self) -> int:
        """The number of local coefficients, over all times."""
        return len(self.arguments) * len(self.control.layout.zeros())

    def value(self, adjoint: Array, instant: Instant = ANY_TIME) -> NodalValue | Array:
        """Return the control at a time. Between the stages it is interpolated, and then clipped."""
        interval, basis = instant if self.varies_in_time else ANY_TIME
        first = interval * len(basis)
        stages = self.arguments[first : first + len(basis)]
        x, lower, upper = stages[0] + np.tensordot(basis, stages - stages[0], 1)
        # A file's control may lie beyond the present bounds, and must come back as it was.
        excess = np.maximum(stages[:, 1] - stages[:, 0], stages[:, 0] - stages[:, 2]).max(axis=0)
        x = np.where(excess > 0, x, np.clip(x, lower, upper))
        if isinstance(self.control, FieldCoefficients):
            return NodalValue(self.control, (x, lower, upper), self.data_of_stages[first])
        return x

    def field_values(self, adjoint: Array) -> Iterator[FieldValue]:
        """Yield nothing, since no adjoint defines a field here."""
        yield from ()

    def load(self, adjoint: Array) -> Load:
        """Return the zero load, with the cost, the norm and the sets of the control."""
        cost, norm_squared = self.integrals[:2]
        no_load = np.zeros(self.state_size)
        return Load(no_load, self._local, cost, norm_squared, self.integrals[2:])

    def _local(self) -> Array:
        return np.concatenate([self.control.layout.to_local(row) for row in self.rows])

    def derivative(self, adjoint: Array) -> LowRankTerm:
        """Return the zero term of D."""
        return LowRankTerm(self.control.layout.comm, np.zeros((0, self.state_size)))

    def load_term_sizes(self, coefficients: Array) -> Array:
        """Return zeros."""
        return np.zeros(self.state_size)

    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """Raise, since the defect needs more than an adjoint: `GivenControls` has the bound."""
        raise TypeError("A discretized control is no projection of an adjoint.")

    def with_alpha_times(self, factor: float) -> Self:
        """Return the same control with `factor` times its cost."""
        integrals = np.r_[factor * self.integrals[0], self.integrals[1:]]
        return replace(self, alpha=factor * self.alpha, integrals=integrals)

    def unclipped_coefficients(self, adjoint: Array) -> Array:
        """Return the coefficients, which no bound has to clip."""
        return self._local()

    def proximal(self, centre: Array, damping: float) -> Self:
        """Return the same control, since nothing moves it."""
        return self

    def data(self) -> Iterator[Array | float]:
        """Yield alpha, the coefficients with their bounds, and their integrals."""
        yield from (self.alpha, self.arguments, self.integrals)
