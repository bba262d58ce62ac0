"""The controls that the user gives as `initial`, as the coefficients of their stand-ins."""

from typing import Any

import numpy as np
import ufl

from ..arrays import Array
from ..controls.amplitudes import AmplitudeOperator, finite_numbers
from ..controls.combined import ControlMap
from ..controls.field import FieldOperator
from ..controls.in_time import Varying
from ..controls.operator import ControlOperator
from ..errors import InputError
from ..jit import Jit
from ..modeling.data import UserField
from ..results.projection import Projection


def coefficients(controls: ControlMap, initial: Any, intervals: int, jit: Jit) -> Array:
    """Return those of all controls, one after another. A stationary problem has 0 `intervals`."""
    operators = controls.operators
    each = [initial] * len(operators)
    if isinstance(initial, list | tuple) and (len(operators) > 1 or _wraps(initial, operators[0])):
        each = list(initial)
    if len(each) != len(operators):
        raise InputError(f"`initial` has {len(each)} entries: give one for each control.")
    return np.concatenate(
        [
            _over_time(u, value, intervals, jit) if isinstance(u, Varying) else _once(u, value, jit)
            for u, value in zip(operators, each, strict=True)
        ]
    )


def _wraps(entries: list[Any] | tuple[Any, ...], u: ControlOperator) -> bool:
    """Return whether a list is one of controls, and not of the components or intervals of u."""
    if isinstance(u, Varying):
        return len(entries) == 1 and (
            isinstance(entries[0], np.ndarray) or _is_series(entries[0], u)
        )
    return any(isinstance(entry, Projection | np.ndarray) for entry in entries)


def _is_series(value: Any, u: Varying) -> bool:
    """Return whether each entry of `value` is a whole control, and so belongs to an interval."""
    first = u.each[0]
    if isinstance(value, np.ndarray):
        return isinstance(first, AmplitudeOperator) and value.ndim == 2
    if not isinstance(value, list | tuple) or not value:
        return False
    if isinstance(first, AmplitudeOperator):
        return all(isinstance(row, list | tuple) or getattr(row, "ndim", 0) for row in value)
    assert isinstance(first, FieldOperator)
    return not first.space.shape or all(
        isinstance(entry, Projection)
        or (isinstance(entry, ufl.core.expr.Expr) and entry.ufl_shape == first.space.shape)
        for entry in value
    )


def _over_time(u: Varying, value: Any, intervals: int, jit: Jit) -> Array:
    """A single value is read at each stage, since it may depend on the time."""
    series = value if _is_series(value, u) else [value]
    if len(series) not in (1, intervals):
        raise InputError(
            f"`initial` has {len(series)} entries in time, but `times` has {intervals} intervals: "
            "give one for each, or pass the whole solution, which may have other times."
        )
    stages = enumerate(zip(u.timeline.visits(), u.each, strict=True))
    return np.concatenate(
        [_once(stage, series[k * len(series) // len(u.each)], jit) for k, (_, stage) in stages]
    )


def _once(u: ControlOperator, value: Any, jit: Jit) -> Array:
    if isinstance(u, AmplitudeOperator):
        return finite_numbers(value, "initial", u.size)
    assert isinstance(u, FieldOperator)
    if isinstance(value, Projection):
        if value._field.space is u.space:  # Its moments give the very state that it produced.
            return value._field.coefficients(value._adjoint)
        value = value.expr
    return u.interpolant(UserField(value, "initial", u.space.msh, u.space.shape, jit=jit))
