"""The integrals of one scalar component of a control, over some cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mask
from .curved import Rule
from .cuts import Accuracy, cut_rules
from .density import Density
from .element import Element, mass_tensor, select
from .law import Law
from .pieces import Polynomials, integrate_pieces, work_for
from .pointwise import INACTIVE
from .whole import (
    ABSOLUTE,
    CHUNK,
    CUT,
    DEFECT,
    DISTANCE,
    SIZES,
    SQUARE,
    VALUE,
    apply_masses,
    integrate_whole,
    sort_cells,
    work_arrays,
)

# The rough rule finds the curved cells' share of ‖ζ‖² to a few per cent. This factor covers that.
_MARGIN = 1.25
# The change of q that counts as small, relative to its range in a cell and to that of the bounds.
_NEAR = 1e-2
_NONE = np.zeros((1, 1))


class Integrals(NamedTuple):
    """∫ f φ_i with shape `(nodes, n)`, ∫ f², ∫ |f|, ∫ (f - other)², and the sets' volumes.

    Only a sparse law cuts where f changes sign, so ∫ |f| is exact for that one alone.
    """

    moments: Array
    square: float
    absolute: float
    distance: float
    sizes: Array


@dataclass(frozen=True, eq=False)
class InactiveMass:
    """X = ∫ χ φ_i φ_j: the mass matrices of the cells `inside`, and the `blocks` of `cut` ones."""

    element: Element
    density: Density
    inside: Mask
    cut: Indices
    blocks: Array

    def apply(self, x: Array) -> None:
        """Multiply a field by X, in place."""
        tensor = mass_tensor(self.element, self.density.element)
        apply_masses(
            self.inside, tensor, self.density.field, self.cut, self.blocks, x, *work_arrays(tensor)
        )

    def all_blocks(self) -> tuple[Indices, Array]:
        """The sorted cells that have a block, and their blocks."""
        used = self.inside.copy()
        used[self.cut] = True
        cells = np.flatnonzero(used)
        blocks = self.density.masses(self.element, cells)
        blocks[np.searchsorted(cells, self.cut)] = self.blocks
        return cells, blocks


@dataclass(frozen=True, eq=False)
class Clipped:
    """The function `law.value(fields)`, for the fields q, lower and upper.

    Integrals carry the `density`, and the sizes of the sets the `volume`.
    """

    element: Element
    volume: Density
    density: Density
    law: Law
    fields: Sequence[Array]
    accuracy: Accuracy = Accuracy.FINE

    @property
    def degree(self) -> int:
        """The degree of a product of two fields and the density."""
        return 2 * self.element.degree + self.density.element.degree

    def at(self, cells: Indices, points: Array) -> Array:
        """The values at points of shape `(P, m, tdim)` or `(P, 1, tdim)` in `m` cells."""
        fields = [self.element.evaluate(select(f, cells), points) for f in self.fields]
        return np.broadcast_to(self.law.value(fields), (len(points), len(cells)))

    @cached_property
    def _arrays(self) -> list[Array]:
        return [np.require(field, np.float64, ["C", "W"]) for field in self.fields]

    def _labels(self, task: int = VALUE, other: Array = _NONE) -> Indices:
        labels = np.empty(self.fields[0].shape[1], dtype=np.int8)
        conversion = _NONE[:0] if self.element.linear else self.element.bernstein[1]
        q, lower, upper = self._arrays
        work, regions = np.empty((5, len(q), CHUNK)), np.empty((len(q), CHUNK), np.int64)
        sort_cells(q, lower, upper, other, self.law.gamma, task, conversion, labels, work, regions)
        return labels

    @cached_property
    def whole(self) -> Mask:
        """The cells on which the function is a polynomial."""
        return self._labels() != CUT

    def rules(
        self, cells: Indices, degree: int, other: Array | None = None
    ) -> Iterator[tuple[Indices, Rule]]:
        """Rules along the kinks of the function, and along those of its defect against `other`."""
        fields, levels = self.law.fields(*self.fields), self.law.levels
        if other is not None:
            levels = levels + [(len(fields), k) for k in self.law.thresholds]
            fields = [*fields, other]
        return cut_rules(self.element, fields, levels, cells, degree, self.accuracy)

    def integrals(self, other: Array = _NONE) -> Integrals:
        """Those of the function itself."""
        return self._integrals(VALUE, other)

    def defect_squared(self, other: Array) -> float:
        """An upper bound of ∫ (ζ / alpha)². `other` is the q of the adjoint that u produces."""
        cheap = replace(self, accuracy=self.accuracy.cheaper)
        return cheap._integrals(DEFECT, other, 1.0 if self.element.linear else _MARGIN).square

    def _integrals(self, task: int, other: Array, margin: float = 1.0) -> Integrals:
        other, law, (q, lower, upper) = (
            np.require(other, np.float64, ["C", "W"]),
            self.law,
            self._arrays,
        )
        labels, moments = self._labels(task, other), np.empty(q.shape)
        totals, on_cuts = np.zeros((2, SIZES + 4))
        tensor, density = mass_tensor(self.element, self.density.element), self.density.field
        integrate_whole(
            q, lower, upper, other, law.gamma, law.excess, task,
            labels, tensor, density, self.volume.volumes, moments, totals, *work_arrays(tensor),
        )  # fmt: skip
        for function, (cells, rule) in self._batches(np.flatnonzero(labels == CUT), task, other):
            found = np.zeros((len(cells), len(q)))
            function._add(cells, rule, task, other, found, np.zeros((0, 0, 0)), on_cuts)
            moments[:, cells] = (found @ self.element.to_products).T
        totals += margin * on_cuts
        return Integrals(
            moments, totals[SQUARE], totals[ABSOLUTE], totals[DISTANCE], totals[SIZES:]
        )

    def _batches(
        self, cut: Indices, task: int, other: Array
    ) -> Iterator[tuple["Clipped", tuple[Indices, Rule]]]:
        """The rules for a task, each with the function to integrate.

        Where |other - q| ≤ δ, the defect vanishes unless q is within δ of the inactive range, and
        is never more than |other - q|. Bounds that are wider by δ thus give an upper bound, with
        no cut along `other`. That halves the work near the solution, where δ is small.
        """
        if task == DEFECT and len(cut) and not self.element.linear and not self.law.gamma:
            q, lower, upper, z = (select(field, cut) for field in (*self.fields, other))
            delta = np.abs(self.element.bernstein[1] @ (z - q)).max(axis=0)
            near = delta <= _NEAR * np.minimum(np.ptp(q, axis=0), (upper - lower).min(axis=0))
            margin = np.zeros((1, self.fields[0].shape[1]))
            margin[0, cut] = delta
            wider = replace(
                self, fields=[self.fields[0], self.fields[1] - margin, self.fields[2] + margin]
            )
            yield from ((wider, batch) for batch in wider.rules(cut[near], self.degree))
            cut = cut[~near]
        rules = self.rules(cut, self.degree, other if task == DEFECT else None)
        yield from ((self, batch) for batch in rules)

    def inactive_mass(self) -> InactiveMass:
        """X. Its rules have positive weights, so it is symmetric and semidefinite."""
        labels, size, basis = self._labels(), self.element.size, self.element.to_products
        cut = np.flatnonzero(labels == CUT)
        blocks, start = np.zeros((len(cut), size, size)), 0
        for cells, rule in self.rules(cut, self.degree):
            found, start = blocks[start : start + len(cells)], start + len(cells)
            self._add(cells, rule, VALUE, _NONE, _NONE, found, _NONE[0])
            found[:] = basis.T @ found @ basis
        return InactiveMass(self.element, self.density, labels == INACTIVE, cut, blocks)

    def _add(
        self,
        cells: Indices,
        rule: Rule,
        task: int,
        other: Array,
        moments: Array,
        blocks: Array,
        totals: Array,
    ) -> None:
        q, lower, upper, z = (_on(cells, self.element, f) for f in (*self.fields, other))
        density = _polynomials(cells, self.density)
        volume = _polynomials(cells[:0] if self.volume is self.density else cells, self.volume)
        steps, law = self.element.bernstein[0].products.steps, self.law
        integrate_pieces(
            rule.parent, rule.points, rule.weights, steps, q, lower, upper, z, law.gamma,
            law.excess, task, density, volume, moments, blocks, totals,
            work_for(steps, density.steps, volume.steps),
        )  # fmt: skip


def _on(cells: Indices, element: Element, field: Array) -> Array:
    """A field on some cells, in the basis of products. A constant keeps its one coefficient."""
    nodal = np.empty((len(cells), len(field)))
    nodal[:] = select(field, cells).T
    return nodal if len(field) == 1 else nodal @ element.to_products.T


def _polynomials(cells: Indices, density: Density) -> Polynomials:
    element = density.element
    return Polynomials(_on(cells, element, density.field), element.bernstein[0].products.steps)
