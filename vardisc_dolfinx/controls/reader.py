"""Read the data of a control field at each solve."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..jit import Jit
from ..modeling.data import UserField
from .bounds import FieldBounds


class FieldReader:
    """Makes the user's data ready to be sampled. A UFL expression is compiled only once."""

    def __init__(self, msh: mesh.Mesh, states: Sequence[fem.Function], jit: Jit) -> None:
        """`states` are the user's, on which the data must not depend."""
        self._msh = msh
        self._states = states
        self._jit = jit
        self._last: dict[str, tuple[object, UserField]] = {}

    def read(self, value: object, name: str, shape: tuple[int, ...], missing: float) -> UserField:
        """Return the argument `name`. In its `value`, `None` stands for `missing`."""
        last_value, field = self._last.get(name, (None, None))
        if field is None or last_value is not value or not isinstance(value, ufl.core.expr.Expr):
            field = UserField(value, name, self._msh, shape, missing, self._states, self._jit)
            self._last[name] = value, field
        return field

    def bounds(self, lower: object, upper: object, shape: tuple[int, ...]) -> FieldBounds:
        """Return the arguments `lower` and `upper`."""
        return FieldBounds(
            self.read(lower, "lower", shape, -np.inf), self.read(upper, "upper", shape, np.inf)
        )
