"""The arguments that every `plot` takes."""

from dataclasses import dataclass, fields
from typing import Any

from ..errors import InputError


@dataclass(frozen=True)
class Style:
    """See `Projection.plot`."""

    ax: Any = None
    section: Any = None
    cmap: Any = None
    norm: Any = None
    vmin: float | None = None
    vmax: float | None = None
    colorbar: bool = True

    @staticmethod
    def checked(arguments: dict[str, Any]) -> "Style":
        """The style of some keyword arguments."""
        known = [field.name for field in fields(Style)]
        for name in arguments:
            if name not in known:
                raise InputError(f"`plot` has no argument `{name}`: use {', '.join(known)}.")
        return Style(**arguments)
