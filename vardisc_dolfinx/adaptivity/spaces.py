"""Move vectors between the user's spaces and the richer ones."""

from ..aliases import State
from ..arrays import Array
from ..forms.assembly import Assembler
from ..forms.blocks import INTERIOR, TRACE
from ..spatial.layout import Layout, as_list
from .enrich import interpolate


class SpacePair:
    """The user's spaces and the richer ones, each with its boundary conditions."""

    def __init__(self, own: Assembler, rich: Assembler) -> None:
        self._own = own
        self._rich = rich

    def raised_adjoint(self, adjoint: State) -> Array:
        """Return the user's adjoint as a vector of the richer space."""
        own = self._own.layout.owned_part([f.x.array for f in as_list(adjoint)])
        return _interpolated_adjoint(own, self._own, self._rich)

    def state_surplus(self, state: Array) -> Array:
        """Return a richer state minus its interpolant in the user's space."""
        rich, own = self._rich.layout, self._own.layout
        return self._rich.free * (state - _interpolated(_interpolated(state, rich, own), own, rich))

    def adjoint_surplus(self, adjoint: Array) -> Array:
        """Return a richer adjoint minus its interpolant in the user's space."""
        lowered = _interpolated_adjoint(adjoint, self._rich, self._own)
        return adjoint - _interpolated_adjoint(lowered, self._own, self._rich)


def _interpolated(x: Array, source: Layout, target: Layout) -> Array:
    """Return the interpolant of a vector in another layout."""
    sources, targets = source.functions("source"), target.functions("target")
    source.put(x, sources)
    for pair in zip(sources, targets, strict=True):
        interpolate(*pair)
    return target.owned_part([f.x.array for f in targets])


def _interpolated_adjoint(adjoint: Array, source: Assembler, target: Assembler) -> Array:
    """Return the same of an adjoint. Its entries under a Dirichlet control are a function apart."""
    result = 0 * target.free
    for rows in (INTERIOR,) if source.trace is None else (INTERIOR, TRACE):
        part = _interpolated(source.on_rows(adjoint, rows), source.layout, target.layout)
        result += target.on_rows(part, rows)
    return target.free * result
