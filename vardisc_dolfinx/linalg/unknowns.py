"""The entries of a state, by the kind of equation that determines them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Indices
from ..spatial.layout import Layout


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Each array is 1 at the owned entries that it marks, and 0 at the others.

    Attributes:
        layout: The layout of the state.
        free: The entries that no ordinary boundary condition sets.
        trace: The free entries that a Dirichlet control sets; `None` without one.
        integrals: The entries that hold the integrals of constraints; `None` without any.
    """

    layout: Layout
    free: Array
    trace: Array | None
    integrals: Array | None

    def __post_init__(self) -> None:
        if self.trace is not None:  # The adjoint has another unit there.
            self.layout.split_fields(self.trace)

    @cached_property
    def fixed(self) -> Indices:
        """The indices of the owned entries that are not free."""
        return np.flatnonzero(self.free == 0)

    def repeated(self, count: int) -> "Unknowns":
        """Return the unknowns of a vector that holds `count` states, one after another."""
        if count == 1:
            return self
        return Unknowns(
            layout=Layout(self.layout.spaces * count),
            free=np.tile(self.free, count),
            trace=None if self.trace is None else np.tile(self.trace, count),
            integrals=None if self.integrals is None else np.tile(self.integrals, count),
        )
