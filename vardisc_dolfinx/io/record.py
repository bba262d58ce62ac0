"""What a solution is made from, apart from its problem. This is what a file holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..arrays import Array
from ..spatial.layout import Layout


@dataclass(frozen=True, eq=False)
class Record:
    """Vectors of owned entries, and values for JSON.

    Attributes:
        layout: That of the state.
        problem: The kind of problem, which a reader's must equal.
        vectors: The "state", the "adjoint", and what else the problem's kind needs.
        numbers: Whatever is not a vector.
    """

    layout: Layout
    problem: Mapping[str, Any]
    vectors: Mapping[str, Array]
    numbers: Mapping[str, Any] = field(default_factory=dict)
