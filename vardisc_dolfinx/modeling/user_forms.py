"""A problem's forms, as the user has stated them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import ufl
from dolfinx import fem

from ..aliases import EntityMaps
from ..jit import Jit
from .controls import ControlSymbol
from .dirichlet import ControlledBoundary
from .sensors import Sensors

#: The argument `J` or `final_cost`.
CostForms: TypeAlias = ufl.Form | Sensors | Sequence[ufl.Form | Sensors] | None
#: The argument `F`.
ResidualForms: TypeAlias = ufl.Form | Sequence[ufl.Form]
#: An entry of `bcs`.
BoundaryCondition: TypeAlias = fem.DirichletBC | ControlledBoundary


@dataclass(frozen=True, eq=False)
class UserForms:
    """The arguments of `ControlProblem` that make up its forms. The estimate restates them."""

    J: CostForms
    F: ResidualForms
    y: fem.Function | Sequence[fem.Function]
    controls: Sequence[ControlSymbol]
    bcs: Sequence[BoundaryCondition] | None
    entity_maps: EntityMaps | None
    jit: Jit

    def __post_init__(self) -> None:
        # Each list is copied: what the user puts into it later belongs to another problem.
        for name in ("J", "F", "y", "bcs", "entity_maps"):
            value = getattr(self, name)
            if isinstance(value, list):
                object.__setattr__(self, name, list(value))
