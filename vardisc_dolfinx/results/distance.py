"""The distance between a control and a function that the user gave. Nothing here communicates."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product
from typing import Any

import basix
import numpy as np

from ..arrays import Array, Indices
from ..controls.field import ComponentPatch
from ..modeling.data import UserField
from ..quadrature.clipped import Clipped
from ..quadrature.cuts import Accuracy
from ..quadrature.element import gauss_rule
from ..quadrature.points import Batch, on_cells, on_pieces

# The number of samples from which the search for a maximum climbs.
_SEARCHES = 200


def _difference(
    part: ComponentPatch, u: Clipped, other: UserField, entities: Indices, points: Array
) -> Array:
    """u minus its component of `other`, at the points."""
    sample = other.finite_sample(part.patch.subset(entities), points)[part.component]
    return u.at(entities, points) - sample


def _on_pieces(
    u: Clipped, degree: int, cut: Indices | None = None, other: Array | None = None
) -> Iterator[Batch]:
    """Batches of the pieces of `cut` entities, by a rule that is good enough for a distance."""
    accuracy = Accuracy.ROUGH if u.element.tdim == 3 or other is not None else Accuracy.MEDIUM
    return on_pieces(replace(u, accuracy=accuracy), degree, cut, other)


def squared_changes(old: Clipped, first: Clipped, second: Clipped) -> Array:
    """For each entity, ∫ (first - old)² and ∫ (second - old)². `first` has the kinks of `old`."""
    whole, degree = first.whole & second.whole, second.degree
    batches = chain(
        on_cells(np.flatnonzero(whole), *gauss_rule(second.element.cell, degree)),
        _on_pieces(second, degree, np.flatnonzero(~whole), first.fields[0]),
    )
    squares = np.zeros((2, len(whole)))
    for entities, points, weights in batches:
        values, weights = old.at(entities, points), weights * second.density.at(entities, points)
        for row, u in zip(squares, (first, second), strict=True):
            np.add.at(row, entities, (weights * (u.at(entities, points) - values) ** 2).sum(axis=0))
    return squares


def squared_error(part: ComponentPatch, u: Clipped, other: UserField) -> float:
    """∫ (u - other)², cut along the kinks of u, and exact if `other` has 2 degrees more."""
    degree = u.degree + (8 if u.element.linear else 4)
    whole = on_cells(np.flatnonzero(u.whole), *gauss_rule(u.element.cell, degree))
    return sum(
        float((_difference(part, u, other, where, x) ** 2 * w * u.density.at(where, x)).sum())
        for batches in (whole, _on_pieces(u, degree))
        for where, x, w in batches
    )


def largest_error(part: ComponentPatch, u: Clipped, other: UserField) -> float:
    """max |u - other|, by sampling and then climbing from the largest samples.

    The maximum tends to lie on a kink of one of the two functions, which no fixed rule hits.
    """
    element, lattice = u.element, u.element.nodes
    if element.tdim:
        lattice = basix.create_lattice(
            element.cell, 2 * element.degree + 2, basix.LatticeType.equispaced, True
        )

    def best(where: Indices, x: Array) -> tuple[Array, Indices, Array]:
        """The largest error on each entity, and its point."""
        errors, columns = np.abs(_difference(part, u, other, where, x)), np.arange(len(where))
        rows = errors.argmax(axis=0)
        return errors[rows, columns], where, x[rows, columns % x.shape[1]]

    everywhere = on_cells(np.arange(len(part.patch)), lattice, np.ones(len(lattice)))
    starts = []
    for batches in (everywhere, _on_pieces(u, 6 if element.linear else 2)):
        top: tuple[Any, ...] = np.zeros(0), np.zeros(0, np.int64), np.zeros((0, element.tdim))
        for entities, x, _ in batches:
            both = [np.concatenate(pair) for pair in zip(top, best(entities, x), strict=True)]
            order = np.argsort(-both[0])[:_SEARCHES]
            top = tuple(array[order] for array in both)
        starts.append(top)
    error, where, point = map(np.concatenate, zip(*starts, strict=True))
    steps = np.array(list(product(np.linspace(-1, 1, 5), repeat=element.tdim)))[:, None]
    for radius in 0.25 * 0.5 ** np.arange(24):
        error, _, point = best(where, element.confine(point + radius * steps))
    return float(error.max())
