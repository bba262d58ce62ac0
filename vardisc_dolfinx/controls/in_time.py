"""The controls of a problem in time, made of the operators of its stages."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Generic, Self, TypeVar

import numpy as np
from petsc4py import PETSc

from ..arrays import Array, Indices
from ..linalg.block_matrices import block_diagonal
from ..linalg.columns import Columns
from ..linalg.scope import Scope
from ..quadrature.cuts import Accuracy
from .amplitudes import AmplitudeOperator
from .coupling import Coupling
from .derivative import DerivativeTerm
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

    def __init__(
        self,
        timeline: Timeline,
        stages: Sequence[StageOperator],
        groups: tuple[Timeline, Sequence[StageOperator]] | None = None,
    ) -> None:
        """The integrals are taken over the `groups` of stages, or else over each stage alone."""
        self._timeline = timeline
        self.stages = stages
        self._grouped, self._groups = groups or (timeline, stages)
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

    def _groups_with(self, adjoint: Array) -> Iterator[tuple[StageOperator, Array]]:
        """Return the same for each group."""
        return zip(self._groups, self._grouped.split(adjoint), strict=True)

    def _in_interval(self, adjoint: Array, instant: Instant) -> list[tuple[StageOperator, Array]]:
        """Return the same for the stages of the instant's interval alone."""
        count = len(instant.basis)
        numbers = range(instant.interval * count, (instant.interval + 1) * count)
        return [(self.stages[k], self._timeline.part(adjoint, k)) for k in numbers]

    def load(self, adjoint: Array) -> Load:
        """Return B u. The moments would take much memory, so they are found again if needed."""
        integrals = []

        def vectors() -> Iterator[Array]:
            for u, p in self._groups_with(adjoint):
                load = u.load(p)
                integrals.append(
                    [load.cost, load.norm_squared, load.sparsity_cost, *load.set_sizes]
                )
                yield load.vector

        vector = self._grouped.weighted(vectors())
        cost, norm_squared, sparsity_cost, *sizes = self._grouped.weights @ np.array(integrals)
        coefficients = partial(self.coefficients, adjoint)
        return Load(vector, coefficients, cost, norm_squared, np.array(sizes), sparsity_cost)

    def coefficients(self, adjoint: Array) -> Array:
        """Return the coefficients of one stage after another."""
        whole = np.empty((len(self.stages), self.stages[0].size))
        for k, row in enumerate(whole):
            row[:] = self.stage_coefficients(adjoint, k)
        return whole.ravel()

    def stage_coefficients(self, adjoint: Array, k: int) -> Array:
        """Return the coefficients of stage k."""
        return self.stages[k].coefficients(self._timeline.part(adjoint, k))

    def unclipped_coefficients(self, adjoint: Array) -> Array:
        """Return the coefficients of q, for one stage after another."""
        return np.concatenate(
            [u.unclipped_coefficients(p) for u, p in self._with_adjoints(adjoint)]
        )

    def _with_parts(self, coefficients: Array) -> Iterator[tuple[StageOperator, Array]]:
        """Return each stage's operator with its part of the coefficients."""
        return zip(self.stages, np.split(coefficients, len(self.stages)), strict=True)

    def unclipped_near(self, coefficients: Array) -> Array:
        """Return those of a q whose control is near the stand-ins with these coefficients."""
        return np.concatenate([u.unclipped_near(own) for u, own in self._with_parts(coefficients)])

    def proximal(self, centre: Array, damping: float) -> Self:
        """Return the operator whose q is drawn to `centre`. Its stages all differ."""
        stages = [u.proximal(own, damping) for u, own in self._with_parts(centre)]
        return type(self)(self._timeline, stages)

    def load_term_sizes(self, coefficients: Array) -> Array:
        """Return the size of the terms in each entry of the load."""
        pairs = self._with_parts(coefficients)
        return self._timeline.weighted(u.load_term_sizes(own) for u, own in pairs)

    def derivative(self, adjoint: Array) -> "StagesTerm":
        """Return the term of D, which has a diagonal block for each group."""
        return StagesTerm(self._grouped, [u.derivative(p) for u, p in self._groups_with(adjoint)])

    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """Return this rank's share of ∫ ‖ζ‖² / alpha(t) dt, divided by the least alpha."""
        pairs = zip(self._groups_with(adjoint), self._grouped.split(produced), strict=True)
        energies = [u.alpha * u.defect_squared(p, other) for (u, p), other in pairs]
        return float(self._grouped.weights @ energies) / self.alpha

    def data(self) -> Iterator[Array | float]:
        """Yield the data of each stage."""
        for u in self.stages:
            yield from u.data()

    def _with_each(self, changed: Callable[[StageOperator], StageOperator]) -> Self:
        """Return the operator in which each stage and each group is `changed`. Sharing stays."""
        distinct = {id(u): u for u in (*self.stages, *self._groups)}
        new = {key: changed(u) for key, u in distinct.items()}
        stages, groups = ([new[id(u)] for u in each] for each in (self.stages, self._groups))
        return type(self)(self._timeline, stages, (self._grouped, groups))

    def with_alpha_times(self, factor: float) -> Self:
        """Return the operator for `factor` times alpha."""
        return self._with_each(lambda u: u.with_alpha_times(factor))

    def with_accuracy(self, accuracy: Accuracy) -> Self:
        """Return the operator whose loads have this accuracy."""
        return self._with_each(lambda u: u.with_accuracy(accuracy))

    def piecewise_constant(self) -> Self:
        """Return the operator for a control that is constant on each cell."""
        return self._with_each(lambda u: u.piecewise_constant())


class VaryingField(VaryingOperator[FieldOperator]):
    """A control field that varies in time."""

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


@dataclass(frozen=True)
class StagesTerm:
    """A term of D with a diagonal block for each piece of time: one of `blocks`, weighted."""

    timeline: Timeline
    blocks: Sequence[DerivativeTerm]

    @property
    def sparse(self) -> bool:
        """Whether the term can be `assembled`."""
        return self.blocks[0].sparse

    def __call__(self, x: Array) -> Array:
        """Return the term times a vector."""
        pairs = zip(self.blocks, self.timeline.split(x), strict=True)
        return self.timeline.weighted(block(part) for block, part in pairs)

    def assembled(self) -> PETSc.Mat:
        """Return the term as a new matrix."""
        with Scope() as scope:
            matrices = [scope.own(block.assembled()) for block in self.blocks]
            for matrix, weight in zip(matrices, self.timeline.weights, strict=True):
                matrix.scale(weight)
            return block_diagonal(matrices, matrices[0], parts=self.timeline.trajectories)

    def gram_change(self, W: Columns, old: Self | None) -> Array:
        """Return this rank's share of Wᵀ(term - old) W."""
        change = np.zeros((len(W), len(W)))
        for k, (weight, block) in enumerate(zip(self.timeline.weights, self.blocks, strict=True)):
            before = None if old is None else old.blocks[k]
            change += weight * block.gram_change(self.timeline.columns(W, k), before)
        return change

    def destroy(self) -> None:
        """Free the matrices of the blocks."""
        Scope(*self.blocks).destroy()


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
    transpose = None
    norm = math.inf  # No bound is known.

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

    def on_rows(self, adjoints: Columns, rows: Indices) -> Array:
        """Return some owned rows of the integral for each adjoint."""
        timeline, values = self.timeline, np.zeros((len(adjoints), len(rows)))
        for k, (weight, P) in enumerate(zip(timeline.weights, self.stages, strict=True)):
            values += weight * P.on_rows(timeline.columns(adjoints, k), rows)
        return values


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
