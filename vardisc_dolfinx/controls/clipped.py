"""Exact integrals of one scalar component of a control, on one patch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Indices, Mask
from ..quadrature.element import Element, select
from ..quadrature.partition import Partition, partition
from ..spatial.patch import Patch
from .box import INACTIVE, LOWER, UPPER, Box


@dataclass(frozen=True, eq=False)
class Clipped:
    """The function `law.value(fields)`, where the first field is q. Nothing here communicates."""

    patch: Patch
    element: Element
    law: Box
    fields: Sequence[Array]

    @property
    def levels(self) -> list[tuple[int, int]]:
        """The level sets along which the function has kinks."""
        return [(0, threshold) for threshold in self.law.thresholds]

    @cached_property
    def partition(self) -> Partition:
        """The entities cut along the kinks, with rules for products of two fields."""
        return partition(self.element, self.fields, self.levels, 2 * self.element.degree)

    def at(self, entities: Indices, points: Array) -> Array:
        """The values at points of shape `(P, m, tdim)` or `(P, 1, tdim)` in `m` entities."""
        fields = [self.element.evaluate(select(f, entities), points) for f in self.fields]
        return np.broadcast_to(self.law.value(fields), (len(points), len(entities)))

    def moments(self) -> Array:
        """∫ u φ_i on each entity, with shape `(nodes, n)`."""
        pieces = self.partition.pieces
        moments = self.element.mass @ self.law.value(self.fields)
        moments *= self.patch.volumes * self.partition.whole
        weighted = self.law.value(pieces.values) * self._weights(self.partition)
        on_pieces = np.einsum("pm,pmi->mi", weighted, self.element.tabulate(pieces.points))
        np.add.at(moments.T, pieces.parent, on_pieces)
        return moments

    def distance_squared(self, field: Array) -> float:
        """∫ (u - field)²."""
        pieces = self.partition.pieces
        inside = self.element.evaluate(select(field, pieces.parent), pieces.points)
        whole, cut = self.law.value(self.fields) - field, self.law.value(pieces.values) - inside
        return self._square(self.partition, whole, cut)

    def defect_squared(self, other: Array) -> float:
        """∫ (ζ / alpha)², where `other` is the q of the adjoint that this control produces."""
        fields, last = [*self.fields, other], len(self.fields)
        levels = [*self.levels, *((last, threshold) for threshold in self.law.thresholds)]
        own = len(self.levels)

        def needed(k: int, signs: Indices) -> Mask:
            """ζ has a kink only where the control rests on a threshold that `other` crosses."""
            if k < own:
                return np.ones(signs.shape[1], dtype=bool)
            return self.law.label(signs) == self.law.resting[k - own]

        both = partition(self.element, fields, levels, 2 * self.element.degree, needed)
        pieces = both.pieces
        whole = self.law.defect(fields, self.law.label(both.signs), other)
        cut = self.law.defect(pieces.values, self.law.label(pieces.signs), pieces.values[last])
        return self._square(both, whole, cut)

    def sizes(self) -> Array:
        """The volumes of the lower-active, the inactive and the upper-active set."""
        cut = self.partition
        labels = np.concatenate([self.law.label(cut.signs), self.law.label(cut.pieces.signs)])
        volumes = np.concatenate([self.patch.volumes * cut.whole, self._weights(cut).sum(axis=0)])
        return np.array([volumes @ (labels == label) for label in (LOWER, INACTIVE, UPPER)])

    def inactive_masses(self) -> tuple[Indices, Array]:
        """Entities, which may repeat, and their parts of ∫ φ_i φ_j over the inactive set."""
        cut, pieces = self.partition, self.partition.pieces
        whole = np.flatnonzero(cut.whole & (self.law.label(cut.signs) == INACTIVE))
        free = np.flatnonzero(self.law.label(pieces.signs) == INACTIVE)
        basis = self.element.tabulate(pieces.points[:, free]).transpose(1, 0, 2)
        weighted = basis.transpose(0, 2, 1) * self._weights(cut).T[free, None, :]
        masses = [self.patch.volumes[whole, None, None] * self.element.mass, weighted @ basis]
        return np.concatenate([whole, pieces.parent[free]]), np.concatenate(masses)

    def _weights(self, cut: Partition) -> Array:
        return cut.pieces.weights * self.patch.volumes[cut.pieces.parent]

    def _square(self, cut: Partition, nodal: Array, on_pieces: Array) -> float:
        """The integral of the square of a function, given on whole entities and on pieces."""
        whole = np.einsum("ie,ie->e", nodal, self.element.mass @ nodal)
        total = whole[cut.whole] @ self.patch.volumes[cut.whole]
        return float(total + np.vdot(self._weights(cut), on_pieces**2))
