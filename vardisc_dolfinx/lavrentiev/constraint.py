"""The regularized state constraint."""

from dataclasses import dataclass
from typing import Any

from ..modeling.attributes import Settable
from ..modeling.controls import positive


@dataclass(kw_only=True)
class Lavrentiev(Settable):
    """The state constraint `lower ≤ epsilon u + y ≤ upper`. Every solve reads it anew.

    Attributes:
        epsilon: A positive number, or a `fem.Constant`.
        lower: A bound of any type that `Control` takes.
        upper: As `lower`.
    """

    epsilon: Any
    lower: Any = None
    upper: Any = None
    _settable = ("epsilon", "lower", "upper")

    def __post_init__(self) -> None:
        positive(self.epsilon, "epsilon")
