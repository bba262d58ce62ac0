"""Read the controls that the user gives as `initial`."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import ufl

from ..aliases import FieldData
from ..arrays import Array
from ..controls.amplitudes import AmplitudeOperator
from ..controls.combined import AnyOperator, ControlMap
from ..controls.field import FieldOperator
from ..errors import InputError
from ..jit import Jit
from ..modeling.time_grid import TimeGrid
from ..models.system import System
from ..results.projection import Projection
from ..results.solution import ParabolicSolution, Solution

#: The argument `initial`: a control, a list of controls or of intervals, or an earlier solution.
Initial: TypeAlias = Solution | ParabolicSolution | Projection | FieldData | Sequence["Initial"]


def initial_coefficients(initial: object, control_map: ControlMap, system: System) -> Array:
    """Return the coefficients of the stand-ins of all controls, one control after another."""
    operators, jit = control_map.operators, system.assembler.jit
    values = [initial] * len(operators)
    if isinstance(initial, list | tuple) and _lists_controls(initial, operators):
        values = list(initial)
    if len(values) != len(operators):
        raise InputError(f"`initial` has {len(values)} entries: give one for each control.")
    coefficients = []
    for u, value in zip(operators, values, strict=True):
        if u.varies_in_time and system.time_grid is not None:
            coefficients += _at_all_stages(u, value, system.time_grid, jit)
        else:
            coefficients.append(_at_one_stage(u.stages[0], value, jit))
    return np.concatenate(coefficients)


def _lists_controls(entries: Sequence[object], operators: Sequence[AnyOperator]) -> bool:
    """Return whether a list has an entry for each control, and not for components or intervals."""
    if len(operators) > 1:
        return True
    if not operators[0].varies_in_time:
        return any(isinstance(entry, Projection | np.ndarray) for entry in entries)
    if len(entries) != 1:
        return False
    return isinstance(entries[0], np.ndarray) or _intervals_in(entries[0], operators[0]) is not None


def _intervals_in(value: object, u: AnyOperator) -> list[object] | None:
    """Return the entries of `value` if each is a whole control, and so belongs to an interval."""
    space = u.stages[0].space
    if isinstance(value, np.ndarray):
        return list(value) if space is None and value.ndim == 2 else None
    if not isinstance(value, list | tuple) or not value:
        return None
    if space is None:  # Amplitudes.
        whole = all(isinstance(row, list | tuple) or getattr(row, "ndim", 0) for row in value)
    else:
        whole = not space.shape or all(
            isinstance(entry, Projection)
            or (isinstance(entry, ufl.core.expr.Expr) and entry.ufl_shape == space.shape)
            for entry in value
        )
    return list(value) if whole else None


def _at_all_stages(u: AnyOperator, value: object, time_grid: TimeGrid, jit: Jit) -> list[Array]:
    """Return the coefficients of each stage. A single value may depend on the time."""
    entries = _intervals_in(value, u)
    entries, intervals = [value] if entries is None else entries, len(time_grid.step_lengths)
    if len(entries) not in (1, intervals):
        raise InputError(
            f"`initial` has {len(entries)} entries in time, but `times` has {intervals} intervals: "
            "give one for each, or pass the whole solution, which may have other times."
        )
    stages_per_entry = len(u.stages) // len(entries)
    return [
        _at_one_stage(u.stages[k], entries[k // stages_per_entry], jit)
        for k, _ in enumerate(time_grid.visit_stages())
    ]


def _at_one_stage(u: FieldOperator | AmplitudeOperator, value: object, jit: Jit) -> Array:
    """Return the coefficients of one control at the present time."""
    if isinstance(value, Projection) and u.space is not None:
        if value._field.space is u.space:  # Its moments give the very state that it produced.
            return value._field.coefficients(value._adjoint)
        value = value.expr
    return u.coefficients_of(value, "initial", jit)
