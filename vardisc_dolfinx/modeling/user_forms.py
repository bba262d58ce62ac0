"""A stationary problem as the user has stated it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..jit import Jit
from .controls import ControlSymbol


@dataclass(frozen=True, eq=False)
class UserForms:
    """The arguments of `ControlProblem` that make up its forms."""

    J: Any
    F: Any
    y: Any
    controls: Sequence[ControlSymbol]
    bcs: Any
    entity_maps: Any
    jit: Jit

    def __post_init__(self) -> None:
        # The lists say which problem this is, so what is put into them later is for another one.
        for name in ("J", "F", "y", "bcs", "entity_maps"):
            if isinstance(value := getattr(self, name), list):
                object.__setattr__(self, name, list(value))
