"""A function as rank 0 holds it for drawing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..io.refined import LinearPieces

# The height over the width of every panel but a map of triangles in the plane.
_DEFAULT_ASPECT = 0.9


@dataclass(frozen=True)
class View:
    """A whole function at one or several times, in the coordinates of the picture.

    Attributes:
        title: The function's name.
        frames: The function at each time. The frames share one scale, and several components
            are shown by their magnitude.
        captions: For each frame, its time and where a section lies.
        vectors: For each frame, the arrows as a function; `None` if there are none.
        outline: The simplices of the mesh's boundary, of shape `(n, vertices, dimension)`.
        axis_names: The labels of the axes.
    """

    title: str
    frames: Sequence[LinearPieces]
    captions: Sequence[str]
    vectors: Sequence[LinearPieces] | None
    outline: Array
    axis_names: Sequence[str]

    @property
    def aspect(self) -> float:
        """The height of a frame over its width."""
        first = self.frames[0]
        if first.vertices != 3 or first.gdim != 2:
            return _DEFAULT_ASPECT
        outline_as_triangles = self.outline[:, [0, 1, 1]]
        width, height = np.ptp(np.concatenate([first.x, outline_as_triangles]), axis=(0, 1))
        return float(height / width)

    def components(self) -> list["View"]:
        """Return a view of each scalar component."""
        return [
            replace(self, title=f"{self.title}[{k}]", frames=[u.component(k) for u in self.frames])
            for k in range(self.frames[0].components)
        ]
