"""A control as linear functions on simplices, cut along the borders of its sets."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from ..arrays import Array, Indices
from ..controls.field import Field
from ..laws.law import Law
from ..laws.pointwise import INACTIVE
from ..quadrature.clipped import Clipped
from ..quadrature.planar import split
from ..quadrature.subdivision import subdivision
from ..spatial.patch import Patch


@dataclass(frozen=True)
class Refined:
    """`n` simplices that share no vertices, so that values may jump.

    Attributes:
        x: Coordinates, of shape `(n, vertices, gdim)`.
        values: The control, of shape `(n, vertices, components)`.
        gaps: q minus each threshold, of shape `(n, vertices, components, thresholds)`.
        labels: The set that each simplex is in, of shape `(n, components)`.
    """

    x: Array
    values: Array
    gaps: Array
    labels: Indices

    @staticmethod
    def joined(parts: list["Refined"]) -> "Refined":
        """All simplices of some parts."""
        return Refined(
            *map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True))
        )


def refine(field: Field, adjoint: Array, following: Array | None = None) -> Refined:
    """This rank's share of the control.

    With `following`, the next adjoint, it is the Newton iterate instead: q of that adjoint on
    the inactive set of this one.
    """
    tdim, count = (
        field.space.msh.topology.dim - (not field.space.on_cells),
        int(np.prod(field.space.shape)),
    )
    topology = field.space.msh.topology
    across = topology.index_map(topology.dim).size_global ** (1 / topology.dim)
    fineness = int(
        np.clip((300 if tdim < 3 else 50) / across, field.space.degree, 3 * field.space.degree)
    )
    parts = [
        Refined(
            np.zeros((0, tdim + 1, field.space.msh.geometry.dim)),
            np.zeros((0, tdim + 1, count)),
            np.zeros((0, tdim + 1, count, len(field.law.thresholds))),
            np.zeros((0, count), dtype=np.int8),
        )
    ]
    after = field.arguments(adjoint if following is None else following)
    controls = zip(field.clipped(adjoint), after, strict=True)
    for patch, group in groupby(controls, key=lambda pair: pair[0][0].patch):
        pairs = [(u, q - u.fields[0]) for (_, u), q in group]
        parts.append(_cut(patch, [u for u, _ in pairs], [change for _, change in pairs], fineness))
    return Refined.joined(parts)


def _cut(patch: Patch, components: list[Clipped], changes: list[Array], fineness: int) -> Refined:
    element, law = components[0].element, components[0].law
    # Curved functions get a finer grid, on which their linear interpolant is cut.
    corners = subdivision(element.tdim, element.simplex, 1 if element.linear else fineness)
    points, shape = (
        corners.reshape(corners.shape[0] * corners.shape[1], 1, element.tdim),
        corners.shape[:2],
    )
    fields = [
        f
        for u, change in zip(components, changes, strict=True)
        for f in (*law.fields(*u.fields), change)
    ]
    columns = [*(element.evaluate(f, points) for f in fields), *patch.coordinates(points)]
    stacked = np.array([np.broadcast_to(c, (len(points), len(patch))) for c in columns])
    width = len(fields) // len(components)
    starts = range(0, len(fields), width)
    levels = [(k + f, k + g) for k in starts for f, g in law.levels]
    pieces = split(stacked.T.reshape(len(patch) * shape[0], shape[1], len(columns)), levels)
    at_corners = pieces.values.transpose(2, 1, 0)
    values, gaps, labels = [], [], []
    for k in starts:
        own = list(at_corners[k : k + width])
        labels.append(_label(law, own))
        values.append(law.value(own) + (labels[-1] == INACTIVE) * own[-1])
        # A sparse law has thresholds that matter only for the other sign of a bound.
        rests = [np.isclose(law.value(own), f, 0, 1e-9 * law.gamma) for f in (own[1], own[2], 0.0)]
        kink = np.any(rests, axis=0) | (not law.gamma)
        gaps.append([np.where(kink, own[0] - own[threshold], 1.0) for threshold in law.thresholds])
    x = pieces.values[:, :, len(fields) :]
    return Refined(x, np.array(values).T, np.array(gaps).transpose(3, 2, 0, 1), np.array(labels).T)


def _label(law: Law, corners: list[Array]) -> Indices:
    """The set of each piece, by its centre."""
    return law.label([values.mean(axis=0) for values in corners[:3]]).astype(np.int8)
