"""The regularized state constraint, as the user declares it."""

from dataclasses import dataclass

from ..aliases import FieldData, ScalarData
from ..modeling.attributes import Settable
from ..modeling.data import positive


@dataclass(kw_only=True)
class Lavrentiev(Settable):
    """The state constraint `lower ≤ epsilon u + y ≤ upper`. Every solve reads it anew.

    Attributes:
        epsilon: A positive number, or a `fem.Constant`.
        lower: A bound of any type that `Control` takes.
        upper: As `lower`.
    """

    epsilon: ScalarData
    lower: FieldData = None
    upper: FieldData = None
    _settable = ("epsilon", "lower", "upper")

    def __post_init__(self) -> None:
        positive(self.epsilon, "epsilon")
