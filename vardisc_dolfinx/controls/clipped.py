"""Exact integrals of one scalar component of a control, on one patch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Array, Indices, Mask
from ..laws.box import INACTIVE, LABELS, Box
from ..quadrature.element import Element, combine, select
from ..quadrature.partition import Partition, partition
from ..spatial.density import Density
from ..spatial.patch import Patch


@dataclass(frozen=True, eq=False)
class Clipped:
    """The function `law.value(fields)`, where the first field is q. Nothing here communicates.

    Integrals carry the `density`, and the sizes of the sets the `volume`.
    """

    patch: Patch
    element: Element
    volume: Density
    density: Density
    law: Box
    fields: Sequence[Array]

    @property
    def levels(self) -> list[tuple[int, int]]:
        """The level sets along which the function has kinks."""
        return self.law.levels

    @property
    def degree(self) -> int:
        """The degree of a product of two fields and the volume element."""
        return 2 * self.element.degree + self.density.element.degree

    @cached_property
    def partition(self) -> Partition:
        """The entities cut along the kinks, with rules for products of two fields."""
        return partition(self.element, self.fields, self.levels, self.degree)

    def at(self, entities: Indices, points: Array) -> Array:
        """The values at points of shape `(P, m, tdim)` or `(P, 1, tdim)` in `m` entities."""
        fields = [self.element.evaluate(select(f, entities), points) for f in self.fields]
        return np.broadcast_to(self.law.value(fields), (len(points), len(entities)))

    def moments(self) -> tuple[Array, float]:
        """∫ u φ_i on each entity, with shape `(nodes, n)`, and ∫ u², which comes almost free."""
        pieces, nodal = self.partition.pieces, self.law.value(self.fields)
        moments = self.density.moments(self.element, nodal)
        moments[:, ~self.partition.whole] = 0.0
        values = self.law.value(pieces.values)
        weighted = values * self._weights(self.partition)
        square = float(np.vdot(nodal, moments) + np.vdot(values, weighted))
        for row, terms in zip(
            moments, np.einsum("pm,pmi->im", weighted, pieces.basis), strict=True
        ):
            np.add.at(row, pieces.parent, terms)
        return moments, square

    def distance_squared(self, field: Array) -> float:
        """∫ (u - field)²."""
        pieces = self.partition.pieces
        inside = select(field, pieces.parent)
        inside = inside if len(field) == 1 else combine(pieces.basis, inside)
        whole, cut = self.law.value(self.fields) - field, self.law.value(pieces.values) - inside
        squares = np.einsum("ie,ie->e", whole, self.density.moments(self.element, whole))
        return float(
            squares[self.partition.whole].sum() + np.vdot(self._weights(self.partition), cut**2)
        )

    def absolute_integral(self) -> float:
        """∫ |u|, for a law that cuts wherever u changes sign."""
        cut = self.partition
        whole = self.density.moments(self.element, self.law.value(self.fields)).sum(axis=0)
        return float(
            np.abs(whole[cut.whole]).sum()
            + np.vdot(self._weights(cut), np.abs(self.law.value(cut.pieces.values)))
        )

    def defect_squared(self, other: Array) -> float:
        """∫ (ζ / alpha)², where `other` is the q of the adjoint that this control produces."""
        fields, last = [*self.fields, other], len(self.fields)
        levels = [*self.levels, *((last, threshold) for threshold in self.law.thresholds)]
        own = len(self.levels)

        def needed(k: int, signs: Indices) -> Mask:
            """ζ has a kink only where the control rests on a threshold that `other` crosses."""
            if k < own:
                return np.ones(signs.shape[1], dtype=bool)
            return self.law.rests_on(k - own, signs)

        both = partition(self.element, fields, levels, self.degree, needed, rough=True)
        pieces = both.pieces
        # Where the control rests, and `other` is on the same side of all thresholds, ζ is zero.
        moved = (both.signs[own:] != both.signs[: len(levels) - own]).any(axis=0)
        some = np.flatnonzero(both.whole & (moved | (self.law.label(both.signs) == INACTIVE)))
        there = [select(field, some) for field in fields]
        whole = self.law.defect(there, both.signs[:, some], there[last])
        cut = self.law.defect(pieces.values, pieces.signs, pieces.values[last])
        density = Density(self.density.element, self.density.field[:, some])
        on_whole = np.vdot(whole, density.moments(self.element, whole))
        return float(on_whole + np.vdot(self._weights(both), cut**2))

    def sizes(self) -> Array:
        """The volumes of the sets, in the order of `LABELS`."""
        cut = self.partition
        labels = np.concatenate([self.law.label(cut.signs), self.law.label(cut.pieces.signs)])
        weights = cut.pieces.weights * self.volume.at(cut.pieces.parent, cut.pieces.points)
        volumes = np.concatenate([self.volume.volumes() * cut.whole, weights.sum(axis=0)])
        return np.bincount(labels - min(LABELS), volumes, len(LABELS))

    def inactive_masses(self) -> tuple[Indices, Array]:
        """Entities, and their ∫ φ_i φ_j over the inactive set."""
        cut, pieces = self.partition, self.partition.pieces
        whole = np.flatnonzero(cut.whole & (self.law.label(cut.signs) == INACTIVE))
        free = np.flatnonzero(self.law.label(pieces.signs) == INACTIVE)
        basis = pieces.basis[:, free].transpose(2, 0, 1).copy()
        entities, parent = np.unique(pieces.parent[free], return_inverse=True)
        weights, masses = (
            self._weights(cut)[:, free],
            np.empty((len(entities), len(basis), len(basis))),
        )
        for i, j in combinations_with_replacement(range(len(basis)), 2):
            terms = np.einsum("pm,pm,pm->m", weights, basis[i], basis[j])
            masses[:, i, j] = masses[:, j, i] = np.bincount(parent, terms, len(entities))
        order = np.argsort(both := np.r_[whole, entities], kind="stable")
        masses = np.concatenate([self.density.masses(self.element, whole), masses])
        return both[order], masses[order]

    def _weights(self, cut: Partition) -> Array:
        return cut.pieces.weights * self.density.at(cut.pieces.parent, cut.pieces.points)
