"""Plane sections of functions on tetrahedra."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.refined import LinearPieces
from ..modeling.data import real_array
from ..parallel import anywhere, total
from ..quadrature.planar import split
from ..quadrature.pointwise import LABELS

AXIS_NAMES = "x", "y", "z"
# The fractions of an axis at which the default section is tried, from the middle outwards.
_FRACTIONS = 0.5 + np.array(sorted(range(-7, 8), key=abs)) / 16
# A plane's score for each set that it meets. This outweighs all its other merits.
_SCORE_PER_SET = 10
# Scores that differ by less are equally good, and the plane that was tried first wins.
_SCORE_TOLERANCE = 0.1


@dataclass(frozen=True)
class Plane:
    """The points with `normal · x = level`, for a unit normal."""

    normal: Array
    level: float

    @property
    def _axis(self) -> int | None:
        """The coordinate axis that is the normal; `None` for an oblique plane."""
        return int(self.normal.argmax()) if self.normal.max() == 1 else None

    @property
    def basis(self) -> Array:
        """The two orthonormal directions of the picture, as rows."""
        if self._axis is not None:
            return np.delete(np.eye(3), self._axis, axis=0)
        up = np.eye(3)[2 if self.normal[:2].any() else 1]
        first = np.cross(up, self.normal)
        first /= np.linalg.norm(first)
        return np.array([first, np.cross(self.normal, first)])

    @property
    def axis_names(self) -> list[str]:
        """The labels of the two directions of `basis`."""
        if self._axis is not None:
            return [name for k, name in enumerate(AXIS_NAMES) if k != self._axis]
        return [f"along {_formatted(direction)}" for direction in self.basis]

    def __str__(self) -> str:
        name = f"{_formatted(self.normal)} · x" if self._axis is None else AXIS_NAMES[self._axis]
        return f"{name} = {self.level:.4g}"

    def cut(self, u: LinearPieces, side: int) -> LinearPieces:
        """Return the trace of u on the plane, in the coordinates of `basis`.

        It is taken from one `side`: 1 is where the normal points, and -1 is the other.
        """
        height = side * (u.x @ self.normal - self.level)
        # A plane along faces of the mesh must not miss them by a rounding.
        height[np.abs(height) <= 1e-13 * np.abs(u.x).max(axis=(1, 2))[:, None]] = 0
        hit = (height.min(axis=1) <= 0) & (height.max(axis=1) > 0)
        height = height[hit][..., None]

        # Split where the first two columns are equal. The others are interpolated.
        _, vertices, components, sets = u.gaps.shape
        gaps = u.gaps[hit].reshape(len(height), vertices, components * sets)
        columns = [height, 0 * height, u.x[hit] @ self.basis.T, u.values[hit], gaps]
        pieces = split(np.concatenate(columns, axis=2), [(0, 1)])

        # The trace consists of those faces of the pieces above the plane that lie in it.
        piece_heights = pieces.values[..., 0]
        on_plane = piece_heights == 0
        kept = (on_plane.sum(axis=1) == vertices - 1) & (piece_heights.max(axis=1) > 0)
        shape = int(kept.sum()), vertices - 1
        faces = pieces.values[kept][on_plane[kept]].reshape(*shape, pieces.values.shape[2])
        _, x, values, gaps = np.split(faces, [2, 4, 4 + components], axis=2)
        labels = u.labels[hit][pieces.parent[kept]]
        return LinearPieces(x, values, gaps.reshape(*shape, components, sets), labels)

    def side(self, comm: MPI.Comm, u: LinearPieces) -> int:
        """Return a side from which `cut` finds something of u on some rank, or raise."""
        for side in (1, -1):
            if anywhere(comm, len(self.cut(u, side).x)):
                return side
        low, high = _range(comm, u.x @ self.normal)
        raise InputError(
            f"`section` is the plane {self}, which misses the function: choose one between "
            f"{low:.4g} and {high:.4g}, or leave it out."
        )


def _formatted(vector: Array) -> str:
    """Return a vector as text with two decimals."""
    # Adding zero turns -0 into 0.
    return "(" + ", ".join(f"{round(x, 2) + 0:g}" for x in vector) + ")"


def _range(comm: MPI.Comm, values: Array) -> tuple[float, float]:
    """Return the least and the greatest value on all ranks."""
    ends = total(comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)], MPI.MAX)
    return -float(ends[0]), float(ends[1])


def chosen_plane(comm: MPI.Comm, section: object, u: LinearPieces) -> Plane:
    """Return the plane that the argument `section` asks for. What it leaves open is fitted to u."""
    if section is None:
        return _best_plane(comm, u, axes=[2, 1, 0])
    if isinstance(section, str) and section in AXIS_NAMES:
        return _best_plane(comm, u, axes=[AXIS_NAMES.index(section)])
    plane = None
    if isinstance(section, tuple | list) and len(section) == 2:
        first = section[0]
        second = real_array(section[1], "section")
        if isinstance(first, str):
            plane = _plane_across(first, second)
        else:
            plane = _plane_through(real_array(first, "section"), second)
    if plane is None:
        raise InputError(
            f'`section` is {section!r}: give an axis such as "z", a pair such as ("z", 0.3), or a '
            "point and a normal."
        )
    return plane


def _plane_across(axis_name: str, level: Array) -> Plane | None:
    """Return the plane on which one coordinate equals `level`; `None` for invalid arguments."""
    if axis_name not in AXIS_NAMES or level.ndim or not np.isfinite(level):
        return None
    return Plane(np.eye(3)[AXIS_NAMES.index(axis_name)], float(level))


def _plane_through(point: Array, normal: Array) -> Plane | None:
    """Return the plane through a point with a normal of any length; `None` for invalid ones."""
    if point.shape != (3,) or normal.shape != (3,):
        return None
    # The sign makes the normal's largest entry positive, so both normals give the same picture.
    length = np.linalg.norm(normal) * np.sign(normal[np.abs(normal).argmax()])
    if not length or not np.isfinite([*point, length]).all():
        return None
    return Plane(normal / length, float(point @ normal / length))


def _best_plane(comm: MPI.Comm, u: LinearPieces, axes: list[int]) -> Plane:
    """Return, of some planes normal to these coordinate axes, one that meets the most sets.

    Among those it prefers large parts of each set, and a function that varies.
    """
    volumes = np.abs(np.linalg.det(u.x[:, 1:] - u.x[:, :1]))
    in_sets = [(u.labels == label).any(axis=1) for label in LABELS]
    least, greatest = _range(comm, u.values)
    values = (u.values.mean(axis=1) - least) / (greatest - least or 1.0)
    integrands = np.column_stack([*in_sets, np.ones(len(values)), (values**2).sum(axis=1), values])
    # A small set may lie between the regular planes, so others go through its largest piece.
    centres = [_centre_of_largest(comm, u.x[in_set], volumes[in_set]) for in_set in in_sets]

    planes = []
    integrals = []
    for axis in axes:
        low = u.x[..., axis].min(axis=1)
        high = u.x[..., axis].max(axis=1)
        start, end = _range(comm, u.x[..., axis])
        regular_levels = start + _FRACTIONS * (end - start)
        for level in [*regular_levels, *(centre[axis] for centre in centres if centre)]:
            hit = (low <= level) & (level < high)
            mean_cross_sections = volumes[hit] / (high - low)[hit]
            planes.append(Plane(np.eye(3)[axis], level))
            integrals.append(mean_cross_sections @ integrands[hit])
    scores = _scores(total(comm, integrals).T)
    return planes[int(np.argmax(scores > scores.max() - _SCORE_TOLERANCE))]


def _scores(integrals: Array) -> Array:
    """Return how much each plane shows of a function u with values in [0, 1].

    `integrals` has a column for each plane. Its rows are the area of each set, ∫ 1, ∫ |u|², and
    ∫ u for each component.
    """
    set_areas = integrals[: len(LABELS)]
    area, square, *sums = integrals[len(LABELS) :]
    # ∫ |u - mean|², unless that is only rounding.
    spread = square - np.square(sums).sum(axis=0) / np.where(area, area, 1)
    spread[spread <= 1e-12 * area] = 0.0
    merit = np.sqrt(set_areas / area.max()).sum(axis=0) + np.sqrt(spread / (spread.max() or 1.0))
    return _SCORE_PER_SET * (set_areas > 0).sum(axis=0) + merit


def _centre_of_largest(comm: MPI.Comm, x: Array, volumes: Array) -> list[float]:
    """Return the centre of the largest of all ranks' simplices `x`; empty if there are none."""
    own = (volumes.max(), x[volumes.argmax()].mean(axis=0).tolist()) if len(x) else (0.0, [])
    _, centre = max(comm.allgather(own))
    return list(centre)
