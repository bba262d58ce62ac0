"""Quadrature points on the cells of a clipped function, for integrands that the kernels lack."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from ..arrays import Array, Indices
from .clipped import Clipped
from .density import Density
from .element import Element, gauss_rule

# Cells, which may repeat, with points of shape (P, n, tdim) and weights of shape (P, n). Where all
# cells have the same points and weights, n is 1.
Batch: TypeAlias = tuple[Indices, Array, Array]
# Returns the values at the points of a batch, given its cells and those points.
Integrand: TypeAlias = Callable[[Indices, Array], Array]

# The points of one batch of whole cells.
_BATCH_POINTS = 1 << 17
# The values of a basis that are tabulated at once.
_BASIS_VALUES = 1 << 22


def on_cells(cells: Indices, points: Array, weights: Array) -> Iterator[Batch]:
    """Yield batches of cells that all have the same points and weights."""
    size = max(1, _BATCH_POINTS // len(points))
    for start in range(0, len(cells), size):
        yield cells[start : start + size], points[:, None], weights[:, None]


def on_pieces(
    u: Clipped, degree: int, cut: Indices | None = None, other: Array | None = None
) -> Iterator[Batch]:
    """Yield batches of the rules `u.rules(cut, degree, other)`, with a column for each group.

    By default, `cut` holds all cells in which u has a kink.
    """
    if cut is None:
        cut = np.flatnonzero(~u.whole)
    tdim = u.element.tdim
    for cells, rule in u.rules(cut, degree, other):
        shape = (len(rule.parent), rule.group_size)
        points = rule.points[:tdim, : len(rule.weights)].reshape(tdim, *shape).T
        yield cells[rule.parent], points, rule.weights.reshape(shape).T


def along_kinks(degree: int, *functions: Clipped) -> Iterator[Batch]:
    """Yield batches for all cells, cut along the first of the functions that has a kink there."""
    whole = np.ones(len(functions[0].whole), dtype=bool)
    for u in functions:
        yield from on_pieces(u, degree, np.flatnonzero(whole & ~u.whole))
        whole &= u.whole
    yield from on_cells(np.flatnonzero(whole), *gauss_rule(functions[0].element.cell, degree))


def moments_against(u: Clipped, element: Element) -> Array:
    """Return ∫ u φ_i for the basis φ of an element of any degree, with shape `(nodes, n)`."""
    if element is u.element:
        return u.integrals().moments
    degree = element.degree + u.element.degree + u.density.element.degree
    return moments_of(u.at, along_kinks(degree, u), u.density, element)


def moments_of(f: Integrand, batches: Iterable[Batch], density: Density, element: Element) -> Array:
    """Return ∫ f φ_i with a density, by the rules in some batches, with shape `(nodes, n)`."""
    moments = np.zeros((len(density.volumes), element.size))
    for cells, points, weights in batches:
        values = f(cells, points) * weights * density.at(cells, points)
        if points.shape[1] == 1:
            np.add.at(moments, cells, values.T @ element.tabulate(points[:, 0]))
            continue
        size = max(1, _BASIS_VALUES // (len(points) * element.size))
        for start in range(0, len(cells), size):
            some = slice(start, start + size)
            basis = element.tabulate(points[:, some])
            np.add.at(moments, cells[some], np.einsum("pn,pni->ni", values[:, some], basis))
    return moments.T


def integral_of(f: Integrand, batches: Iterable[Batch], density: Density) -> float:
    """Return ∫ f with a density, by the rules in some batches."""
    terms = (f(cells, x) * weights * density.at(cells, x) for cells, x, weights in batches)
    return float(sum(each.sum() for each in terms))
