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
