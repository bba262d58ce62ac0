"""Controls over space and time, from those of the stages."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..quadrature.cuts import Accuracy
from .coupling import LinearMap
from .derivative import Derivative, FieldDerivative, Share, StageDerivative
from .field import FieldOperator
from .operator import ControlOperator, Load


def shared(new: Any, old: Any) -> Any:
    """`new`, made of the parts of `old` wherever they are equal. Most data repeats in time."""
    if new is old:
        return old
    if isinstance(new, np.ndarray):
        return old if isinstance(old, np.ndarray) and np.array_equal(new, old) else new
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return [shared(*pair) for pair in zip(new, old, strict=True)]
    if hasattr(new, "__dataclass_fields__") and type(new) is type(old):
        parts = {
            f.name: shared(getattr(new, f.name), getattr(old, f.name))
            for f in dataclasses.fields(new)
        }
        return dataclasses.replace(old, **parts)
    return new


@dataclass(frozen=True)
class Timeline:
    """The stages of all intervals.

    Attributes:
        weights: Their weights in an integral over time.
        size: The owned entries of one state.
        halves: 2 where a vector has a second trajectory, as under a `CrossTerm`; else 1.
        visits: Sets the user's data to each stage in turn.
    """

    comm: MPI.Comm
    weights: Array
    size: int
    halves: int
    visits: Callable[[], Iterable[Any]]

    def part(self, vector: Array, k: int) -> Array:
        """Stage k's part of a vector."""
        return vector.reshape(self.halves, len(self.weights), self.size)[:, k].ravel()

    def split(self, vector: Array) -> Iterator[Array]:
        """Each stage's part."""
        return (self.part(vector, k) for k in range(len(self.weights)))

    def integrand(self, each: Iterable[Array]) -> Array:
        """The vector of each stage's part times its weight."""
        whole = np.empty((self.halves, len(self.weights), self.size))
        for k, (weight, part) in enumerate(zip(self.weights, each, strict=True)):
            np.multiply(weight, part.reshape(self.halves, self.size), out=whole[:, k])
        return whole.ravel()


@dataclass(frozen=True)
class Varying:
    """A control with an operator for each stage; a `ControlOperator` over space and time."""

    timeline: Timeline
    each: Sequence[ControlOperator]

    @property
    def alpha(self) -> float:
        """The least of all times."""
        return min(u.alpha for u in self.each)

    @property
    def size(self) -> int:
        """The number of coefficients of all times."""
        return sum(u.size for u in self.each)

    @property
    def curved(self) -> bool:
        """Whether the kinks are curved."""
        return self.each[0].curved

    def pairs(self, adjoint: Array) -> Iterator[tuple[ControlOperator, Array]]:
        """Return each stage's operator with its part of the adjoint."""
        return zip(self.each, self.timeline.split(adjoint), strict=True)

    def load(self, adjoint: Array) -> Load:
        """B u. The moments would take much memory, so they are found again if they are needed."""
        numbers = []

        def vectors() -> Iterator[Array]:
            for u, p in self.pairs(adjoint):
                load = u.load(p)
                numbers.append([load.cost, load.norm_squared, load.sparsity_cost, *load.sizes])
                yield load.vector

        def coefficients() -> Array:
            whole = np.empty((len(self.each), self.each[0].size))
            for row, (u, p) in zip(whole, self.pairs(adjoint), strict=True):
                row[:] = u.load(p).coefficients()
            return whole.ravel()

        vector = self.timeline.integrand(vectors())
        sums = self.timeline.weights @ np.array(numbers)
        return Load(vector, coefficients, sums[0], sums[1], sums[3:], sums[2])

    def data(self) -> Iterator[Array | float]:
        """Yield that of each stage."""
        for u in self.each:
            yield from u.data()

    def load_sizes(self, coefficients: Array) -> Array:
        """For each entry of the load, the size of its terms."""
        pairs = zip(self.each, np.split(coefficients, len(self.each)), strict=True)
        return self.timeline.integrand(u.load_sizes(c) for u, c in pairs)

    def derivative(self, adjoint: Array) -> Share:
        """It has one block for each stage."""
        line, blocks = self.timeline, [u.derivative(p) for u, p in self.pairs(adjoint)]
        products = [
            Derivative(line.comm, D.shape[1], [D]) if isinstance(D, np.ndarray) else D
            for D in blocks
        ]

        def product(x: Array) -> Array:
            return line.integrand(D(w) for D, w in zip(products, line.split(x), strict=True))

        weighted = [
            dataclasses.replace(D, alpha=D.alpha / weight)
            for D, weight in zip(blocks, line.weights, strict=True)
            if isinstance(D, FieldDerivative)
        ]
        return StageDerivative(product, weighted, line.halves) if weighted else product

    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """This rank's share of ∫ ‖ζ‖² / alpha(t) dt, over the least alpha."""
        triples = zip(self.pairs(adjoint), self.timeline.split(produced), strict=True)
        energies = [u.alpha * u.defect_squared(p, other) for (u, p), other in triples]
        return float(self.timeline.weights @ energies) / self.alpha

    def with_alpha_times(self, factor: float) -> "Varying":
        """The map for a larger alpha."""
        return Varying(self.timeline, [u.with_alpha_times(factor) for u in self.each])

    def with_accuracy(self, accuracy: Accuracy) -> "Varying":
        """The map whose loads have this accuracy."""
        return Varying(self.timeline, [u.with_accuracy(accuracy) for u in self.each])

    def piecewise_constant(self) -> "Varying":
        """The map for a control that is constant on each cell."""
        return Varying(self.timeline, [u.piecewise_constant() for u in self.each])


@dataclass(frozen=True)
class Integrated:
    """∫ P(t) p(t) dt, the coupling of a stationary field; a `LinearMap`."""

    timeline: Timeline
    each: Sequence[LinearMap]

    @property
    def sizes(self) -> Array:
        """For each entry of a load, the size of its terms, if the control has size 1."""
        return self.timeline.integrand(P.sizes for P in self.each)

    def __call__(self, adjoint: Array) -> Array:
        terms = zip(self.timeline.weights, self.each, self.timeline.split(adjoint), strict=True)
        return reduce(np.add, (P(weight * p) for weight, P, p in terms))

    def transposed(self, moments: Array) -> Array:
        """The load at all times."""
        return self.timeline.integrand(P.transposed(moments) for P in self.each)


def over_time(timeline: Timeline, each: Sequence[Any], stationary: bool) -> ControlOperator:
    """One control's operator, given those of the stages. A stationary one has the first data."""
    if not stationary:
        return Varying(timeline, each)
    if isinstance(each[0], FieldOperator):
        return dataclasses.replace(
            each[0], coupling=Integrated(timeline, [u.coupling for u in each])
        )
    rows = [timeline.integrand(u.rows[i] for u in each) for i in range(each[0].size)]
    return dataclasses.replace(each[0], rows=np.array(rows))
