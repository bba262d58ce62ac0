"""A control's extremes, and its distance from a function of the user's. Nothing communicates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, product
from typing import NamedTuple

import basix
import numpy as np

from ..arrays import Array, Indices
from ..controls.component_patch import ComponentPatch
from ..modeling.data import UserField
from ..quadrature.clipped import Clipped
from ..quadrature.cuts import Accuracy
from ..quadrature.element import gauss_rule
from ..quadrature.points import Batch, Integrand, integral_of, on_cells, on_pieces

# The number of samples from which the search for a maximum climbs.
_SEARCHES = 200
# Each step of that search looks at a grid around the best point so far, in reference coordinates.
# The grid has this many points along each axis, and half the radius of the one before.
_GRID_POINTS = 5
_RADII = 0.25 * 0.5 ** np.arange(24)


def _difference(
    part: ComponentPatch, u: Clipped, other: UserField, entities: Indices, points: Array
) -> Array:
    """Return u minus its component of `other`, with shape `(points, entities)`."""
    sample = other.finite_sample(part.patch.subset(entities), points)[part.component]
    return u.at(entities, points) - sample


def _on_pieces(
    u: Clipped, degree: int, cut: Indices | None = None, other: Array | None = None
) -> Iterator[Batch]:
    """Return quadrature batches on the pieces of `cut` entities, accurate enough for a distance.

    By default these are all entities in which u has a kink. With `other`, a second q, the pieces
    follow its kinks too.
    """
    accuracy = Accuracy.ROUGH if u.element.tdim == 3 or other is not None else Accuracy.MEDIUM
    return on_pieces(replace(u, accuracy=accuracy), degree, cut, other)


def squared_changes(old: Clipped, first: Clipped, second: Clipped) -> Array:
    """Return ∫ (first - old)² and ∫ (second - old)² on each entity, with shape `(2, entities)`.

    The rule follows the kinks of `first` and `second`. Those of `old` must be those of `first`.
    """
    whole = first.whole & second.whole
    degree = second.degree
    batches = chain(
        on_cells(np.flatnonzero(whole), *gauss_rule(second.element.cell, degree)),
        _on_pieces(second, degree, np.flatnonzero(~whole), first.arguments[0]),
    )
    squares = np.zeros((2, len(whole)))
    for entities, points, rule_weights in batches:
        old_values = old.at(entities, points)
        weights = rule_weights * second.density.at(entities, points)
        for row, u in zip(squares, (first, second), strict=True):
            change = u.at(entities, points) - old_values
            np.add.at(row, entities, (weights * change**2).sum(axis=0))
    return squares


def squared_error(part: ComponentPatch, u: Clipped, other: UserField) -> float:
    """Return ∫ (u - other)² over one part, cut along the kinks of u.

    The rule is exact if `other` is a polynomial of up to 2 degrees more than u.
    """
    degree = u.degree + (8 if u.element.linear else 4)

    whole = on_cells(np.flatnonzero(u.whole), *gauss_rule(u.element.cell, degree))
    batches = chain(whole, _on_pieces(u, degree))
    return integral_of(lambda *at: _difference(part, u, other, *at) ** 2, batches, u.density)


class _Samples(NamedTuple):
    """Some values of a function, each with its entity and its point in reference coordinates."""

    values: Array
    entities: Indices
    points: Array

    @staticmethod
    def joined(parts: Sequence["_Samples"]) -> "_Samples":
        """Return the samples of all parts."""
        return _Samples(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.entities for part in parts]),
            np.concatenate([part.points for part in parts]),
        )

    def largest(self, count: int) -> "_Samples":
        """Return the `count` samples with the largest values."""
        order = np.argsort(-self.values)[:count]
        return _Samples(self.values[order], self.entities[order], self.points[order])


def largest_error(part: ComponentPatch, u: Clipped, other: UserField) -> float:
    """Return max |u - other| over one part."""
    return _maximum(u, lambda entities, x: np.abs(_difference(part, u, other, entities, x)))


def largest_value(u: Clipped, sign: float) -> float:
    """Return the maximum of `sign` times u."""
    return _maximum(u, lambda entities, x: sign * u.at(entities, x))


def _maximum(u: Clipped, function: Integrand) -> float:
    """Return the maximum of a function of entities and points, by climbing from the best samples.

    It tends to lie on a kink of u or of the function, which no fixed rule hits.
    """
    element = u.element
    lattice = element.nodes
    if element.tdim:
        lattice = basix.create_lattice(
            element.cell, 2 * element.degree + 2, basix.LatticeType.equispaced, True
        )

    def largest_on_each(entities: Indices, points: Array) -> _Samples:
        """Return the largest value on each entity, among its points."""
        values = function(entities, points)
        rows = values.argmax(axis=0)
        columns = np.arange(len(entities))
        own_points = np.broadcast_to(points, (len(points), len(entities), element.tdim))
        return _Samples(values[rows, columns], entities, own_points[rows, columns])

    on_lattice = on_cells(np.arange(len(u.whole)), lattice, np.ones(len(lattice)))
    near_kinks = _on_pieces(u, 6 if element.linear else 2)
    starts = []
    for batches in (on_lattice, near_kinks):
        best = _Samples(np.zeros(0), np.zeros(0, np.int64), np.zeros((0, element.tdim)))
        for entities, points, _ in batches:
            best = _Samples.joined([best, largest_on_each(entities, points)]).largest(_SEARCHES)
        starts.append(best)

    best = _Samples.joined(starts)
    grid = np.array(list(product(np.linspace(-1, 1, _GRID_POINTS), repeat=element.tdim)))[:, None]
    for radius in _RADII:
        best = largest_on_each(best.entities, element.confine(best.points + radius * grid))
    return float(best.values.max())
