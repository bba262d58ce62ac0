"""A constraint as the optimizer sees it: bounds on entries of the state."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ..arrays import Array, Indices
from ..parallel import total


@dataclass(frozen=True, eq=False)
class NodalBounds:
    """lower ≤ c ≤ upper for the *values* c = Σ_j factors[j] y[entries[j]] of a state y.

    The sum has several terms for a value at the end of time, which combines the last stages.

    Attributes:
        entries: Owned entries of the state of all times, of shape `(terms, values)`.
        factors: One for each term.
        lower: One for each of this rank's values.
        upper: Likewise.
        gap_numbers: For each value, which of the constraint's gaps belongs to it.
    """

    entries: Indices
    factors: Array
    lower: Array
    upper: Array
    gap_numbers: Indices

    def is_one_number(self, comm: MPI.Comm) -> bool:
        """Return whether all ranks together have a single value, as for an integral."""
        return bool(total(comm, len(self.lower)) == 1)

    def values(self, state: Array) -> Array:
        """Return c for a state."""
        return self.factors @ state[self.entries]

    def add_transposed(self, multipliers: Array, load: Array) -> None:
        """Add (dc/dy)ᵀ multipliers to a load."""
        load[self.entries] += np.outer(self.factors, multipliers)

    def excess(self, values: Array) -> Array:
        """Return how far the values are above `upper`, or, with a minus, below `lower`."""
        return values - np.clip(values, self.lower, self.upper)

    def violations(self, state: Array) -> Array:
        """Return the `excess` of a state's values."""
        return self.excess(self.values(state))

    def lowered_by(self, gaps: Array) -> "NodalBounds":
        """Return the bounds that c must obey, if the true quantity c + gap is to obey these."""
        if not gaps.any():
            return self
        of_values = gaps[self.gap_numbers]
        return replace(self, lower=self.lower - of_values, upper=self.upper - of_values)

    def scatter(self, multipliers: Array, size: int) -> Array:
        """Return a vector like the state that holds each value's multiplier, and else zeros."""
        vector = np.zeros(size)
        vector[self.entries[0]] = multipliers
        return vector

    def gather(self, vector: Array) -> Array:
        """Return the multipliers in a vector of `scatter`."""
        return vector[self.entries[0]]
