"""A stationary problem as the user has stated it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .controls import ControlSymbol


@dataclass(frozen=True, eq=False)
class Forms:
    """The arguments of `ControlProblem` that make up its forms."""

    J: Any
    F: Any
    y: Any
    controls: Sequence[ControlSymbol]
    bcs: Any
    entity_maps: Any
    form_compiler_options: dict[str, Any] | None
    jit_options: dict[str, Any] | None
