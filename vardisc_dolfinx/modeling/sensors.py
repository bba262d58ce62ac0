"""Readings of the state at points."""

from collections.abc import Callable
from typing import TypeAlias

import numpy.typing as npt
import ufl

from ..aliases import Expr, NumberData
from ..arrays import Array
from ..errors import InputError
from .attributes import Settable
from .data import check_count, real_array

# Every rank holds all points, and FFCx compiles them in batches.
MAX_SENSORS = 1_000_000

#: The readings of sensors: numbers, or in time also a callable that returns those of one time.
Readings: TypeAlias = NumberData | Callable[[float], NumberData]


class Sensors(Settable):
    """The cost `½ Σ weights[i] |field(points[i]) - values[i]|²`, as `J` or an entry of it.

    All ranks pass the same arguments. Every solve reads `points`, `values` and `weights` anew.

    Args:
        field: The state, or a UFL expression that is linear in it, such as `y[0]` or `grad(y)`.
        points: Their coordinates, of shape `(n, gdim)`, for up to a million sensors.
        values: The readings, of shape `(n, *field.ufl_shape)`. A NaN or a masked one is missing.
            In time, they may have a row for each interval, or be a callable of the time.
        weights: A number, one for each point, or one for each entry of a reading.
    """

    _settable = ("values", "weights")

    def __init__(
        self, field: Expr, points: npt.ArrayLike, values: Readings, *, weights: NumberData = 1.0
    ) -> None:
        if not isinstance(field, ufl.core.expr.Expr) or field.ufl_free_indices:
            raise InputError("`field` must be the state or a UFL expression of it, such as y[0].")
        cure = "fit a Function to the readings, and use a form as `J`"
        check_count(points, "points", MAX_SENSORS, cure)
        real_array(points, "points")  # Refuse bad points here, and not only in the first solve.
        self._field = field
        self._points = points
        self.values: Readings = values
        self.weights: NumberData = weights

    @property
    def field(self) -> Expr:
        """The expression of the state that the sensors measure."""
        return self._field

    @property
    def points(self) -> Array:
        """A copy of the sensors' present coordinates."""
        return real_array(self._points, "points")
