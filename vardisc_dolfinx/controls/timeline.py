"""Vectors over space and time, as the controls of single stages see them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Timeline:
    """The stages of all intervals, numbered one after another.

    Attributes:
        comm: The ranks.
        weights: The weight of each stage in an integral over time.
        size: The number of owned entries of the state at one stage.
        trajectories: How many a vector holds: 2 under a `CrossTerm`, and otherwise 1.
    """

    comm: MPI.Comm
    weights: Array
    size: int
    trajectories: int

    def part(self, vector: Array, k: int) -> Array:
        """Return the entries of a vector that belong to stage k."""
        return vector.reshape(self.trajectories, len(self.weights), self.size)[:, k].ravel()

    def split(self, vector: Array) -> Iterator[Array]:
        """Return the `part` of each stage."""
        return (self.part(vector, k) for k in range(len(self.weights)))

    def weighted(self, parts: Iterable[Array]) -> Array:
        """Return the vector that holds each stage's part times the stage's weight."""
        whole = np.empty((self.trajectories, len(self.weights), self.size))
        for k, (weight, part) in enumerate(zip(self.weights, parts, strict=True)):
            np.multiply(weight, part.reshape(self.trajectories, self.size), out=whole[:, k])
        return whole.ravel()

    def apply(self, blocks: Sequence[Callable[[Array], Array]], x: Array) -> Array:
        """Return the `weighted` vector of each stage's block times its part of x."""
        return self.weighted(block(part) for block, part in zip(blocks, self.split(x), strict=True))
