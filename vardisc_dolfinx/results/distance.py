"""The distance between a control and a function that the user gave. Nothing here communicates."""

from itertools import product

import basix
import numpy as np

from ..arrays import Array, Indices
from ..controls.clipped import Clipped
from ..quadrature.element import gauss_rule
from ..quadrature.partition import partition
from ..spatial.data import UserField

_BATCH = 1 << 13
_SEARCHES = 200


def _difference(u: Clipped, other: UserField, k: int, entities: Indices, points: Array) -> Array:
    """u minus component `k` of `other`, at the points."""
    values = np.empty((len(points), len(entities)))
    for start in range(0, len(entities), _BATCH):
        batch = slice(start, start + _BATCH)
        at = points if points.shape[1] == 1 else points[:, batch]
        sample = other.finite_sample(u.patch.subset(entities[batch]), at)[k]
        values[:, batch] = u.at(entities[batch], at) - sample
    return values


def squared_error(u: Clipped, other: UserField, k: int) -> float:
    """∫ (u - other[k])², cut along the kinks of u, and exact if `other` has 2 degrees more."""
    degree = u.degree + (8 if u.element.linear else 4)
    cut = partition(u.element, u.fields, u.levels, degree, rough=True)
    points, weights = gauss_rule(u.element.cell, degree)
    whole, pieces = np.flatnonzero(cut.whole), cut.pieces
    rules = [
        (whole, points[:, None], weights[:, None]),
        (pieces.parent, pieces.points, pieces.weights),
    ]
    return sum(
        float((_difference(u, other, k, entities, x) ** 2 * w * u.density.at(entities, x)).sum())
        for entities, x, w in rules
    )


def largest_error(u: Clipped, other: UserField, k: int) -> float:
    """max |u - other[k]|, by sampling and then climbing from the largest samples.

    The maximum tends to lie on a kink of one of the two functions, which no fixed rule hits.
    """
    element = u.element
    lattice = element.nodes
    if element.tdim:
        lattice = basix.create_lattice(
            element.cell, 2 * element.degree + 2, basix.LatticeType.equispaced, True
        )
    pieces = partition(element, u.fields, u.levels, 6 if element.linear else 2, rough=True).pieces
    entities, points = [], []
    for where, x in ((np.arange(len(u.patch)), lattice[:, None]), (pieces.parent, pieces.points)):
        error, point = _best(np.abs(_difference(u, other, k, where, x)), x)
        top = np.argsort(-error)[:_SEARCHES]
        entities.append(where[top])
        points.append(point[top])
    where, point = np.concatenate(entities), np.concatenate(points)
    steps = np.array(list(product(np.linspace(-1, 1, 5), repeat=element.tdim)))[:, None]
    for radius in 0.25 * 0.5 ** np.arange(24):
        x = element.confine(point + radius * steps)
        error, point = _best(np.abs(_difference(u, other, k, where, x)), x)
    return float(error.max())


def _best(errors: Array, points: Array) -> tuple[Array, Array]:
    """The largest error on each entity, and its point."""
    best, columns = errors.argmax(axis=0), np.arange(errors.shape[1])
    return errors[best, columns], points[best, columns % points.shape[1]]
