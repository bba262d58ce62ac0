"""Vectors over space and time, as the controls of single stages see them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ..arrays import Array, Indices
from ..linalg.columns import Columns


@dataclass(frozen=True)
class Timeline:
    """The *pieces* of time, one after another: the stages of all intervals, or groups of these.

    Attributes:
        comm: The ranks.
        weights: The weight of each piece in an integral over time.
        starts: Where each piece begins in the owned entries of a trajectory, and where all end.
        trajectories: How many a vector holds: 2 under a `CrossTerm`, and otherwise 1.
    """

    comm: MPI.Comm
    weights: Array
    starts: Indices
    trajectories: int

    def grouped(self, firsts: list[int]) -> "Timeline":
        """Return the timeline whose pieces begin with these ones, and have their weights."""
        return replace(self, weights=self.weights[firsts], starts=self.starts[[*firsts, -1]])

    def _view(self, vector: Array, k: int) -> Array:
        """Return the entries of piece k, with a row for each trajectory."""
        rows = vector.reshape(self.trajectories, self.starts[-1])
        return rows[:, self.starts[k] : self.starts[k + 1]]

    def part(self, vector: Array, k: int) -> Array:
        """Return the entries of a vector that belong to piece k."""
        return self._view(vector, k).ravel()

    def split(self, vector: Array) -> Iterator[Array]:
        """Return the `part` of each piece."""
        return (self.part(vector, k) for k in range(len(self.weights)))

    def columns(self, whole: Columns, k: int) -> Columns:
        """Return the same `part` of many vectors."""
        size = self.starts[k + 1] - self.starts[k]
        starts = self.starts[k] + self.starts[-1] * np.arange(self.trajectories)
        parts = [whole.between(start, start + size) for start in starts]
        if len(parts) == 1:
            return parts[0]
        entries = np.concatenate([i * size + part.entries for i, part in enumerate(parts)])
        return Columns(len(parts) * size, entries, np.hstack([part.values for part in parts]))

    def weighted(self, parts: Iterable[Array]) -> Array:
        """Return the vector that holds each piece's part times the piece's weight."""
        whole = np.empty(self.trajectories * self.starts[-1])
        for k, (weight, part) in enumerate(zip(self.weights, parts, strict=True)):
            view = self._view(whole, k)
            np.multiply(weight, part.reshape(view.shape), out=view)
        return whole
