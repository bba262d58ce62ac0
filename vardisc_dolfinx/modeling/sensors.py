"""Readings of the state at points."""

from typing import Any

import numpy.typing as npt
import ufl

from ..arrays import Array
from ..errors import InputError
from .attributes import Settable
from .data import check_count, real_array

# Every rank holds all points, and FFCx compiles them in batches.
MAX_SENSORS = 1_000_000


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
        self, field: ufl.core.expr.Expr, points: npt.ArrayLike, values: Any, *, weights: Any = 1.0
    ) -> None:
        if not isinstance(field, ufl.core.expr.Expr) or field.ufl_free_indices:
            raise InputError("`field` must be the state or a UFL expression of it, such as y[0].")
        check_count(
            points, "points", MAX_SENSORS, "fit a Function to the readings, and use a form as `J`"
        )
        real_array(points, "points")
        self._field, self._points = field, points
        self.values, self.weights = values, weights

    @property
    def field(self) -> ufl.core.expr.Expr:
        """What is measured."""
        return self._field

    @property
    def points(self) -> Array:
        """A copy of the points at which it is measured."""
        return real_array(self._points, "points")
