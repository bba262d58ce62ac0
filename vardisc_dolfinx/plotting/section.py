"""Plane sections of functions on tetrahedra."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.refined import LinearPieces
from ..modeling.data import real_array
from ..parallel import anywhere, total
from ..quadrature.planar import split
from ..quadrature.pointwise import LABELS

_AXES = "x", "y", "z"
# Where along an axis the default looks, from the middle outwards.
_SHARES = 0.5 + np.array(sorted(range(-7, 8), key=abs)) / 16


@dataclass(frozen=True)
class Plane:
    """The points with `normal · x = level`, for a unit normal."""

    normal: Array
    level: float

    @property
    def _axis(self) -> int | None:
        return int(self.normal.argmax()) if self.normal.max() == 1 else None

    @property
    def basis(self) -> Array:
        """The two directions of the picture, as rows."""
        if self._axis is not None:
            return np.delete(np.eye(3), self._axis, axis=0)
        first = np.cross(np.eye(3)[2 if self.normal[:2].any() else 1], self.normal)
        first /= np.linalg.norm(first)
        return np.array([first, np.cross(self.normal, first)])

    @property
    def names(self) -> list[str]:
        """The labels of those directions."""
        if self._axis is not None:
            return [name for k, name in enumerate(_AXES) if k != self._axis]
        return [f"along {_short(direction)}" for direction in self.basis]

    def __str__(self) -> str:
        name = f"{_short(self.normal)} · x" if self._axis is None else _AXES[self._axis]
        return f"{name} = {self.level:.4g}"

    def cut(self, u: LinearPieces, side: int) -> LinearPieces:
        """The simplices' traces on the plane, in its coordinates, seen from one side, 1 or -1."""
        height = side * (u.x @ self.normal - self.level)
        # A plane along faces of the mesh must not miss them by a rounding.
        height[np.abs(height) <= 1e-13 * np.abs(u.x).max(axis=(1, 2))[:, None]] = 0
        hit = (height.min(axis=1) <= 0) & (height.max(axis=1) > 0)
        (_, vertices, count, sets), height = u.gaps.shape, height[hit][..., None]
        gaps = u.gaps[hit].reshape(len(height), vertices, count * sets)
        columns = [height, 0 * height, u.x[hit] @ self.basis.T, u.values[hit], gaps]
        pieces = split(np.concatenate(columns, axis=2), [(0, 1)])
        on_plane = pieces.values[..., 0] == 0
        kept = (on_plane.sum(axis=1) == vertices - 1) & (pieces.values[..., 0].max(axis=1) > 0)
        shape = int(kept.sum()), vertices - 1
        faces = pieces.values[kept][on_plane[kept]].reshape(*shape, pieces.values.shape[2])
        return LinearPieces(
            faces[..., 2:4],
            faces[..., 4 : 4 + count],
            faces[..., 4 + count :].reshape(*shape, count, sets),
            u.labels[hit][pieces.parent[kept]],
        )

    def side(self, comm: MPI.Comm, u: LinearPieces) -> int:
        """The side from which `cut` finds something of `u`."""
        for side in (1, -1):
            if anywhere(comm, len(self.cut(u, side).x)):
                return side
        low, high = _range(comm, u.x @ self.normal)
        raise InputError(
            f"`section` is the plane {self}, which misses the function: choose one between "
            f"{low:.4g} and {high:.4g}, or leave it out."
        )


def _short(vector: Array) -> str:
    return "(" + ", ".join(f"{round(x, 2) + 0:g}" for x in vector) + ")"


def _range(comm: MPI.Comm, values: Array) -> tuple[float, float]:
    ends = total(comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)], MPI.MAX)
    return -float(ends[0]), float(ends[1])


def chosen_plane(comm: MPI.Comm, section: Any, u: LinearPieces) -> Plane:
    """The plane that the argument `section` asks for."""
    if section is None:
        return _most_telling(comm, u, [2, 1, 0])
    if isinstance(section, str) and section in _AXES:
        return _most_telling(comm, u, [_AXES.index(section)])
    if isinstance(section, tuple | list) and len(section) == 2:
        first, second = section[0], real_array(section[1], "section")
        if isinstance(first, str):
            if first in _AXES and not second.ndim and np.isfinite(second):
                return Plane(np.eye(3)[_AXES.index(first)], float(second))
        elif (point := real_array(first, "section")).shape == second.shape == (3,):
            size = np.linalg.norm(second) * np.sign(second[np.abs(second).argmax()])
            if size and np.isfinite([*point, size]).all():
                return Plane(second / size, float(point @ second / size))
    raise InputError(
        f'`section` is {section!r}: give an axis such as "z", a pair such as ("z", 0.3), or a '
        "point and a normal."
    )


def _most_telling(comm: MPI.Comm, u: LinearPieces, axes: list[int]) -> Plane:
    """Of some planes across these axes, one that meets the most sets.

    Among those it prefers large parts of each set, and a function that varies.
    """
    volume = np.abs(np.linalg.det(u.x[:, 1:] - u.x[:, :1]))
    members = [(u.labels == label).any(axis=1) for label in LABELS]
    ends = _range(comm, u.values)
    values = (u.values.mean(axis=1) - ends[0]) / (ends[1] - ends[0] or 1.0)
    weights = np.column_stack([*members, np.ones(len(values)), (values**2).sum(axis=1), values])
    # A small set may lie between the regular planes, so others go through its largest piece.
    centres = [_largest(comm, u.x[member], volume[member]) for member in members]
    planes, sums = [], []
    for axis in axes:
        low, high = u.x[..., axis].min(axis=1), u.x[..., axis].max(axis=1)
        start, end = _range(comm, u.x[..., axis])
        for level in [*(start + _SHARES * (end - start)), *(x[axis] for x in centres if x)]:
            hit = (low <= level) & (level < high)
            planes.append(Plane(np.eye(3)[axis], level))
            sums.append(volume[hit] / (high - low)[hit] @ weights[hit])
    areas, (whole, square, *first) = np.split(total(comm, sums).T, [len(LABELS)])
    spread = np.maximum(square - np.square(first).sum(axis=0) / np.where(whole, whole, 1), 0)
    spread *= spread > 1e-12 * whole
    merit = np.sqrt(areas / whole.max()).sum(axis=0) + np.sqrt(spread / (spread.max() or 1.0))
    score = 10 * (areas > 0).sum(axis=0) + merit
    return planes[int(np.argmax(score > score.max() - 0.1))]


def _largest(comm: MPI.Comm, x: Array, volume: Array) -> list[float]:
    """The centre of the largest of some simplices on all ranks; empty if there are none."""
    own = (volume.max(), x[volume.argmax()].mean(axis=0).tolist()) if len(x) else (0.0, [])
    return list(max(comm.allgather(own))[1])
