"""Functions as linear pieces on simplices. A control is cut along the borders of its sets."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np
from dolfinx import fem, mesh

from ..arrays import Array, Indices
from ..controls.field import FieldOperator
from ..jit import Jit
from ..quadrature.clipped import Clipped
from ..quadrature.law import Law
from ..quadrature.planar import split
from ..quadrature.pointwise import INACTIVE, LOWER, UPPER, ZERO
from ..quadrature.subdivision import subdivision
from ..spatial.measures import owned_entities, sides_of
from ..spatial.patch import Patch, patches
from ..spatial.sampler import Sampler

# The sets that the inactive one may border on.
BORDERS = LOWER, UPPER, ZERO


@dataclass(frozen=True)
class LinearPieces:
    """`n` simplices that share no vertices, so that values may jump.

    Attributes:
        x: Coordinates, of shape `(n, vertices, gdim)`.
        values: The function, of shape `(n, vertices, components)`.
        gaps: Zero where a vertex lies on the border of a set, of shape
            `(n, vertices, components, sets)`. The sets are `BORDERS` for a control, else none.
        labels: The set that each simplex is in, of shape `(n, components)`.
    """

    x: Array
    values: Array
    gaps: Array
    labels: Indices

    @staticmethod
    def joined(parts: list["LinearPieces"]) -> "LinearPieces":
        """All simplices of some parts."""
        return LinearPieces(
            *map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True))
        )

    @staticmethod
    def plain(x: Array, values: Array) -> "LinearPieces":
        """A function without sets."""
        labels = np.zeros((len(x), values.shape[2]), dtype=np.int8)
        return LinearPieces(x, values, np.zeros((*values.shape, 0)), labels)

    def component(self, k: int) -> "LinearPieces":
        """One scalar component."""
        return LinearPieces(
            self.x, self.values[:, :, [k]], self.gaps[:, :, [k]], self.labels[:, [k]]
        )

    def named(self, shape: tuple[int, ...]) -> tuple[dict[str, Array], dict[str, Indices]]:
        """The values and the labels of a control of this shape, by their names in a file."""
        suffixes = [f"_{k}" for k in range(self.values.shape[2])] if shape else [""]
        values = {"control" + s: self.values[..., [k]] for k, s in enumerate(suffixes)}
        labels = {"active" + s: self.labels[:, k] for k, s in enumerate(suffixes)}
        return {"control": self.values} if shape == self.x.shape[2:] else values, labels


def _fineness(msh: mesh.Mesh, tdim: int, degree: int) -> int:
    """Into how many parts the edges of curved functions are divided."""
    across = msh.topology.index_map(msh.topology.dim).size_global ** (1 / msh.topology.dim)
    return int(np.clip((300 if tdim < 3 else 50) / across, degree, 3 * degree))


def _grid(patch: Patch, fineness: int) -> tuple[Array, tuple[int, ...]]:
    """The corners of an entity's simplices as points, and the shape `(simplices, vertices)`."""
    element = patch.element(1)
    corners = subdivision(element.tdim, element.simplex, fineness)
    return corners.reshape(corners.shape[0] * corners.shape[1], 1, element.tdim), corners.shape[:2]


def _on_simplices(patch: Patch, columns: list[Array], shape: tuple[int, ...]) -> Array:
    """Columns at the points of a grid, with shape `(simplices, vertices, columns)`."""
    stacked = np.array([np.broadcast_to(c, (shape[0] * shape[1], len(patch))) for c in columns])
    return stacked.T.reshape(len(patch) * shape[0], shape[1], len(columns))


def sampled(f: fem.Function) -> LinearPieces:
    """This rank's share of a Function of any element."""
    msh = f.function_space.mesh
    tdim, gdim, sampler = msh.topology.dim, msh.geometry.dim, Sampler(f, "what", msh, Jit())
    degree = f.ufl_element().embedded_superdegree
    linear = degree < 2 and msh.ufl_domain().is_piecewise_linear_simplex_domain()
    parts = [np.zeros((0, tdim + 1, gdim + int(np.prod(f.ufl_shape))))]
    for patch in patches(msh, owned_entities(msh, "cell", "everywhere", None, "what")):
        points, shape = _grid(patch, 1 if linear else _fineness(msh, tdim, max(degree, 1)))
        columns = [*patch.coordinates(points), *sampler(patch, points)]
        parts.append(_on_simplices(patch, columns, shape))
    table = np.concatenate(parts)
    return LinearPieces.plain(table[..., :gdim], table[..., gdim:])


def outline(msh: mesh.Mesh) -> LinearPieces:
    """This rank's share of the boundary of a mesh."""
    facets = owned_entities(msh, "exterior_facet", "everywhere", None, "msh")
    straight = msh.ufl_domain().ufl_coordinate_element().embedded_subdegree < 2
    parts = [np.zeros((0, msh.topology.dim, msh.geometry.dim))]
    for patch in patches(msh, sides_of(msh, facets, 0)):
        points, shape = _grid(patch, 1 if straight else 4)
        parts.append(_on_simplices(patch, list(patch.coordinates(points)), shape))
    x = np.concatenate(parts)
    return LinearPieces.plain(x, x[..., :0])


def refine(field: FieldOperator, adjoint: Array, following: Array | None = None) -> LinearPieces:
    """This rank's share of the control.

    With `following`, the next adjoint, it is the Newton iterate instead: q of that adjoint on
    the inactive set of this one.
    """
    tdim, count = field.space.msh.topology.dim - (not field.space.on_cells), field.space.size
    fineness = _fineness(field.space.msh, tdim, field.space.degree)
    parts = [
        LinearPieces(
            np.zeros((0, tdim + 1, field.space.msh.geometry.dim)),
            np.zeros((0, tdim + 1, count)),
            np.zeros((0, tdim + 1, count, len(BORDERS))),
            np.zeros((0, count), dtype=np.int8),
        )
    ]
    after = field.arguments(adjoint if following is None else following)
    controls = zip(field.clipped(adjoint), after, strict=True)
    for patch, group in groupby(controls, key=lambda pair: pair[0][0].patch):
        pairs = [(u, q - u.fields[0]) for (_, u), q in group]
        parts.append(_cut(patch, [u for u, _ in pairs], [change for _, change in pairs], fineness))
    return LinearPieces.joined(parts)


def _cut(
    patch: Patch, components: list[Clipped], changes: list[Array], fineness: int
) -> LinearPieces:
    element, law = components[0].element, components[0].law
    # Curved functions get a finer grid, on which their linear interpolant is cut.
    points, shape = _grid(patch, 1 if element.linear else fineness)
    fields = [
        f
        for u, change in zip(components, changes, strict=True)
        for f in (*law.fields(*u.fields), change)
    ]
    columns = [*(element.evaluate(f, points) for f in fields), *patch.coordinates(points)]
    width = len(fields) // len(components)
    starts = range(0, len(fields), width)
    levels = [(k + f, k + g) for k in starts for f, g in law.levels]
    pieces = split(_on_simplices(patch, columns, shape), levels)
    at_corners = pieces.values.transpose(2, 1, 0)
    values, gaps, labels = [], [], []
    for k in starts:
        own = list(at_corners[k : k + width])
        labels.append(_label(law, own))
        values.append(law.value(own) + (labels[-1] == INACTIVE) * own[-1])
        gaps.append(_gaps(law, own))
    x = pieces.values[:, :, len(fields) :]
    return LinearPieces(
        x, np.array(values).T, np.array(gaps).transpose(3, 2, 0, 1), np.array(labels).T
    )


def _gaps(law: Law, fields: list[Array]) -> list[Array]:
    """The distance of q from the threshold of each of `BORDERS`."""
    q, lower, upper = fields[:3]
    if not law.gamma:
        return [q - lower, q - upper, np.ones_like(q)]
    # A bound is met at one of its two shifts, by its sign. A bound of zero is met at both.
    pairs = zip((0 * q, lower, upper), fields[3:9:2], fields[4:9:2], strict=True)
    zero, *met = (
        np.minimum(np.where(f > 0, np.inf, abs(q - low)), np.where(f < 0, np.inf, abs(q - high)))
        for f, low, high in pairs
    )
    return [*met, zero]


def _label(law: Law, corners: list[Array]) -> Indices:
    """The set of each piece, by its centre."""
    return law.label([values.mean(axis=0) for values in corners[:3]]).astype(np.int8)
