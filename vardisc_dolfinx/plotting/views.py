"""What a picture shows, and how it gets to rank 0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import mesh

from ..arrays import Array
from ..errors import InputError
from ..io.refined import LinearPieces, outline
from .section import chosen_plane


@dataclass(frozen=True)
class Subject:
    """One function, at one or several times.

    Attributes:
        title: Its name.
        msh: The whole part.
        shape: The shape of its values.
        frames: This rank's share at each time.
        captions: What tells the frames apart.
        by_component: Whether each component should have its own panel, where there is room.
    """

    title: str
    msh: mesh.Mesh
    shape: tuple[int, ...]
    frames: Sequence[LinearPieces]
    captions: Sequence[str] = ("",)
    by_component: bool = False


@dataclass(frozen=True)
class Chart:
    """Amplitudes: one row of `values`, or a row for each of some `times`."""

    title: str
    values: Array
    times: Array | None = None


@dataclass(frozen=True)
class View:
    """Whole frames, in the coordinates of the picture, that share a colour scale.

    Attributes:
        title: The function's name.
        frames: The frames. Several components are coloured by their magnitude.
        captions: What tells the frames apart, and where a section lies.
        vectors: For each frame, the arrows as a function; `None` if there are none.
        outline: The simplices of the part's boundary.
        names: The labels of the axes.
    """

    title: str
    frames: Sequence[LinearPieces]
    captions: Sequence[str]
    vectors: Sequence[LinearPieces] | None
    outline: Array
    names: Sequence[str]

    @property
    def aspect(self) -> float:
        """The height of a frame over its width."""
        x = self.frames[0].x
        if x.shape[1:] != (3, 2):
            return 0.9
        width, height = np.ptp(np.concatenate([x, self.outline[:, [0, 1, 1]]]), axis=(0, 1))
        return float(height / width)

    def components(self) -> list["View"]:
        """A view of each component."""
        return [
            replace(self, title=f"{self.title}[{k}]", frames=[u.component(k) for u in self.frames])
            for k in range(self.frames[0].values.shape[2])
        ]


def gathered(subject: Subject, section: Any) -> View | None:
    """The view on rank 0. Of a volume, only the section travels there."""
    comm, frames, captions = subject.msh.comm, subject.frames, subject.captions
    edge, gdim = outline(subject.msh), subject.msh.geometry.dim
    basis, names = np.eye(gdim), ["x", "y", "z"][:gdim]
    if frames[0].x.shape[1] == 4:
        plane = chosen_plane(comm, section, LinearPieces.joined(list(frames)))
        side, basis, names = plane.side(comm, frames[0]), plane.basis, plane.names
        frames, edge = [plane.cut(u, side) for u in frames], plane.cut(edge, side)
        captions = [f"{caption}, {plane}".removeprefix(", ") for caption in captions]
    elif section is not None:
        raise InputError("`section` is for a function on the cells of a 3D mesh: leave it out.")
    shares = comm.gather([edge, *frames])
    if shares is None:
        return None
    edge, *frames = (LinearPieces.joined(list(parts)) for parts in zip(*shares, strict=True))
    vectors = None
    if subject.shape == (gdim,) and gdim > 1:
        vectors = [LinearPieces.plain(u.x, u.values @ basis.T) for u in frames]
    return View(subject.title, frames, captions, vectors, edge.x, names)
