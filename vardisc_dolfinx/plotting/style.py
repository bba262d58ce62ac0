"""The keyword arguments that every `plot` takes. `Projection.plot` describes them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, TypeAlias, TypedDict

import numpy as np
import numpy.typing as npt

from ..errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap, Normalize

#: One matplotlib Axes, or a list or an array with one for each panel.
PanelAxes: TypeAlias = "Axes | Sequence[Axes] | npt.NDArray[np.object_]"
#: A plane: an axis such as "z", a pair such as ("z", 0.3), or a point and a normal.
Section: TypeAlias = str | tuple[str, float] | tuple[npt.ArrayLike, npt.ArrayLike]


class StyleOptions(TypedDict, total=False):
    """The type of `**style`: the options that the user gave."""

    ax: "PanelAxes | None"
    section: Section | None
    cmap: "str | Colormap | None"
    norm: "str | Normalize | None"
    vmin: float | None
    vmax: float | None
    colorbar: bool


@dataclass(frozen=True)
class Style:
    """All of `StyleOptions`, with defaults for those that the user left out."""

    ax: "PanelAxes | None" = None
    section: Section | None = None
    cmap: "str | Colormap | None" = None
    norm: "str | Normalize | None" = None
    vmin: float | None = None
    vmax: float | None = None
    colorbar: bool = True

    @staticmethod
    def checked(arguments: StyleOptions) -> "Style":
        """Return the style with these options. Raise an `InputError` for an unknown name."""
        known = [field.name for field in fields(Style)]
        for name in arguments:
            if name not in known:
                raise InputError(f"`plot` has no argument `{name}`: use {', '.join(known)}.")
        return Style(**arguments)

    @property
    def has_single_axes(self) -> bool:
        """Whether the user gave exactly one Axes to draw into."""
        return self.ax is not None and np.array(self.ax, dtype=object).size == 1
