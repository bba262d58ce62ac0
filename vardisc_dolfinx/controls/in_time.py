"""The controls of a problem in time, made of the operators of its stages."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Generic, Self, TypeVar

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..linalg.matrices import block_diagonal
from ..linalg.scope import Scope
from ..quadrature.cuts import Accuracy
from .amplitudes import AmplitudeOperator
from .coupling import Coupling
from .derivative import Derivative, DerivativeTerm
from .field import FieldOperator, FieldValue
from .operator import ANY_TIME, ControlOperator, Instant, Load
from .timeline import Timeline

StageOperator = TypeVar("StageOperator", bound=ControlOperator)


class VaryingOperator(ControlOperator, Generic[StageOperator]):
    """A control that has a value of its own at each stage. Its norm is that of space and time.

    Attributes:
        stages: The operator of each stage.
        alpha: The least alpha of all times.
    """

    varies_in_time = True

    def __init__(self, timeline: Timeline, stages: Sequence[StageOperator]) -> None:
        self._timeline = timeline
        self.stages = stages
        self.alpha = min(u.alpha for u in stages)

    @property
    def size(self) -> int:
        """The number of coefficients of all stages."""
        return sum(u.size for u in self.stages)

    @property
    def curved(self) -> bool:
        """Whether the kinks are curved."""
        return self.stages[0].curved

    def _with_adjoints(self, adjoint: Array) -> Iterator[tuple[StageOperator, Array]]:
        """Return each stage's operator with its part of the adjoint."""
        return zip(self.stages, self._timeline.split(adjoint), strict=True)

    def _in_interval(self, adjoint: Array, instant: Instant) -> list[tuple[StageOperator, Array]]:
        """Return the same for the stages of the instant's interval alone."""
        count = len(instant.basis)
        numbers = range(instant.interval * count, (instant.interval + 1) * count)
        return [(self.stages[k], self._timeline.part(adjoint, k)) for k in numbers]

    def load(self, adjoint: Array) -> Load:
        """Return B u. The moments would take much memory, so they are found again if needed."""
        integrals = []

        def vectors() -> Iterator[Array]:
            for u, p in self._with_adjoints(adjoint):
                load = u.load(p)
                integrals.append(
                    [load.cost, load.norm_squared, load.sparsity_cost, *load.set_sizes]
                )
                yield load.vector

        def coefficients() -> Array:
            whole = np.empty((len(self.stages), self.stages[0].size))
            for row, (u, p) in zip(whole, self._with_adjoints(adjoint), strict=True):
                row[:] = u.load(p).coefficients()
            return whole.ravel()

        vector = self._timeline.weighted(vectors())
        cost, norm_squared, sparsity_cost, *sizes = self._timeline.weights @ np.array(integrals)
        return Load(vector, coefficients, cost, norm_squared, np.array(sizes), sparsity_cost)

    def load_term_sizes(self, coefficients: Array) -> Array:
        """Return the size of the terms in each entry of the load."""
        pairs = zip(self.stages, np.split(coefficients, len(self.stages)), strict=True)
        return self._timeline.weighted(u.load_term_sizes(own) for u, own in pairs)

    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """Return this rank's share of ∫ ‖ζ‖² / alpha(t) dt, divided by the least alpha."""
        pairs = zip(self._with_adjoints(adjoint), self._timeline.split(produced), strict=True)
        energies = [u.alpha * u.defect_squared(p, other) for (u, p), other in pairs]
        return float(self._timeline.weights @ energies) / self.alpha

    def data(self) -> Iterator[Array | float]:
        """Yield the data of each stage."""
        for u in self.stages:
            yield from u.data()

    def with_alpha_times(self, factor: float) -> Self:
        """Return the operator for `factor` times alpha."""
        return type(self)(self._timeline, [u.with_alpha_times(factor) for u in self.stages])

    def with_accuracy(self, accuracy: Accuracy) -> Self:
        """Return the operator whose loads have this accuracy."""
        return type(self)(self._timeline, [u.with_accuracy(accuracy) for u in self.stages])

    def piecewise_constant(self) -> Self:
        """Return the operator for a control that is constant on each cell."""
        return type(self)(self._timeline, [u.piecewise_constant() for u in self.stages])


class VaryingField(VaryingOperator[FieldOperator]):
    """A control field that varies in time."""

    def derivative(self, adjoint: Array) -> DerivativeTerm:
        """Return the term of D, which has a diagonal block for each stage."""
        timeline = self._timeline
        blocks = [u.field_derivative(p) for u, p in self._with_adjoints(adjoint)]

        def assemble() -> PETSc.Mat:
            with Scope() as scope:
                matrices = [
                    scope.own(replace(D, alpha=D.alpha / weight).assembled())
                    for D, weight in zip(blocks, timeline.weights, strict=True)
                ]
                return block_diagonal(matrices, matrices[0], parts=timeline.trajectories)

        return DerivativeTerm(partial(timeline.apply, blocks), assemble)

    def value(self, adjoint: Array, instant: Instant = ANY_TIME) -> FieldValue:
        """Return the control at a time. q and the bounds are polynomials in time, so kinks move."""
        stages = self._in_interval(adjoint, instant)
        first, first_adjoint = stages[0]
        if len(stages) == 1:
            return FieldValue(first, first_adjoint)
        q_by_part = zip(*(u.unclipped(p) for u, p in stages), strict=True)
        q = [_interpolated(at_stages, instant) for at_stages in q_by_part]
        bounds = [
            [_interpolated([part.bounds[side] for part in at_stages], instant) for side in (0, 1)]
            for at_stages in zip(*(u.parts for u, _ in stages), strict=True)
        ]
        return FieldValue(first.with_unclipped(q, bounds), 0 * first_adjoint)

    def field_values(self, adjoint: Array) -> Iterator[FieldValue]:
        """Yield the control field of each stage."""
        for u, p in self._with_adjoints(adjoint):
            yield FieldValue(u, p)


class VaryingAmplitudes(VaryingOperator[AmplitudeOperator]):
    """Amplitudes that vary in time."""

    def derivative(self, adjoint: Array) -> DerivativeTerm:
        """Return the term of D, which has a dense block of low rank for each stage."""
        timeline = self._timeline
        blocks = [
            Derivative(timeline.comm, len(p), [u.derivative(p)])
            for u, p in self._with_adjoints(adjoint)
        ]

        return DerivativeTerm(partial(timeline.apply, blocks))

    def value(self, adjoint: Array, instant: Instant = ANY_TIME) -> Array:
        """Return the amplitudes at a time. q and the bounds are polynomials in time."""
        stages = self._in_interval(adjoint, instant)
        first, first_adjoint = stages[0]
        if len(stages) == 1:
            return first.value(first_adjoint)
        arguments = zip(*(u.law_arguments(p) for u, p in stages), strict=True)
        return first.law.value([_interpolated(at_stages, instant) for at_stages in arguments])[0]

    def field_values(self, adjoint: Array) -> Iterator[FieldValue]:
        """Yield nothing, since amplitudes are no field."""
        yield from ()


def _interpolated(at_stages: Sequence[Array], instant: Instant) -> Array:
    """Return the polynomial through these values at an instant. A constant stays exact."""
    first = at_stages[0]
    pairs = zip(instant.basis, at_stages, strict=True)
    return first + sum(weight * (values - first) for weight, values in pairs)


@dataclass(frozen=True)
class IntegratedCoupling:
    """p ↦ ∫ P(t) p(t) dt: the `Coupling` of a control field that has one value for all times."""

    timeline: Timeline
    stages: Sequence[Coupling]
    matrix = None

    @property
    def term_sizes(self) -> Array:
        """For each entry of a load, the size of its terms, if the control has size 1."""
        return self.timeline.weighted(P.term_sizes for P in self.stages)

    def __call__(self, adjoint: Array) -> Array:
        """Return the integral for this adjoint."""
        terms = zip(self.timeline.weights, self.stages, self.timeline.split(adjoint), strict=True)
        return reduce(np.add, (P(weight * p) for weight, P, p in terms))

    def transposed(self, moments: Array) -> Array:
        """Return the load at all times."""
        return self.timeline.weighted(P.transposed(moments) for P in self.stages)


@dataclass(frozen=True, kw_only=True)
class StationaryField(FieldOperator):
    """A control field that has one value for all times.

    Attributes:
        first: The operator of the first stage, whose data holds for all times.
    """

    first: FieldOperator

    @classmethod
    def of(cls, timeline: Timeline, stages: Sequence[FieldOperator]) -> "StationaryField":
        """Return the field with the data of the first stage, and the couplings of all."""
        first = stages[0]
        coupling = IntegratedCoupling(timeline, [u.P for u in stages])
        return cls(first.space, first.alpha, first.law, first.parts, coupling, first=first)

    def value(self, adjoint: Array, instant: Instant = ANY_TIME) -> FieldValue:
        """Return the control, with the first stage's coupling: its load is that of one time."""
        fixed = self.with_unclipped(self.unclipped(adjoint), [part.bounds for part in self.parts])
        operator = replace(self.first, alpha=self.alpha, law=self.law, parts=fixed.parts)
        return FieldValue(operator, np.zeros_like(self.first.P.term_sizes))
