"""The matplotlib figure and its axes. Only rank 0 imports this, and it needs no display."""

from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import figure as figures
from matplotlib.axes import Axes

from ..errors import InputError


class Figure(figures.Figure):
    """A figure that a notebook shows, though pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png", dpi=90, bbox_inches="tight")
        return buffer.getvalue()


class Canvas:
    """Hands out the axes of the panels: the user's own, or those of a new figure."""

    def __init__(self, ax: Any, rows: Sequence[int], aspect: float = 1.0) -> None:
        """`rows` has the number of frames of each subject, whose height over width is `aspect`."""
        self._given = None if ax is None else np.ravel(np.array(ax, dtype=object)).tolist()
        if self._given is not None:
            if len(self._given) != sum(rows) or not all(isinstance(a, Axes) for a in self._given):
                raise InputError(
                    f"`ax` must be {sum(rows)} matplotlib Axes, one for each panel: pass that "
                    "many, or choose one panel with `index` or `t`."
                )
            self.figure = self._given[0].figure
            while self.figure is not self.figure.figure:  # It is a subfigure.
                self.figure = self.figure.figure
            return
        series = max(rows) > 1
        columns = max(rows) if series else len(rows)
        columns = columns if columns < (7 if series else 4) else int(np.ceil(np.sqrt(columns)))
        lines = [-(-count // columns) for count in rows]
        starts = columns * np.cumsum([0, *lines]) if series else range(len(rows))
        self._places = [s + k for s, count in zip(starts, rows, strict=False) for k in range(count)]
        self._grid = self._places[-1] // columns + 1, columns
        width = 3.0 if series else 5.2
        height = (width - (0.4 if series else 1.6)) * float(np.clip(aspect, 0.3, 1.3)) + 1.1
        size = width * columns + series, height * self._grid[0]
        self.figure = Figure(figsize=size, layout="constrained")

    @property
    def is_flat(self) -> bool:
        """Whether the next axes are the user's, and two-dimensional."""
        return self._given is not None and self._given[0].name != "3d"

    def axes(self, spatial: bool = False, **properties: Any) -> Any:
        """The axes of the next panel."""
        if self._given is None:
            place, projection = int(self._places.pop(0)) + 1, "3d" if spatial else None
            return self.figure.add_subplot(*self._grid, place, projection=projection, **properties)
        if self.is_flat == spatial:
            raise InputError(
                f"`ax` does not suit this picture: make it with{'out' * (not spatial)} "
                'projection="3d".'
            )
        axes = self._given.pop(0)
        axes.set(**properties)
        return axes
