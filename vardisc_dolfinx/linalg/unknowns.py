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
        layout: That of the state.
        free: The entries that no ordinary boundary condition sets.
        trace: Those of them that a Dirichlet control sets; `None` without one.
        integrals: Those that hold the integrals of constraints; `None` without any.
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
        """The entries that are not free."""
        return np.flatnonzero(self.free == 0)

    def repeated(self, count: int) -> "Unknowns":
        """Those of `count` states, one after another."""
        if count == 1:
            return self
        trace, integrals = (
            x if x is None else np.tile(x, count) for x in (self.trace, self.integrals)
        )
        return Unknowns(
            Layout(self.layout.spaces * count), np.tile(self.free, count), trace, integrals
        )
