"""Read the controls that the user gives as `initial`, or as an argument of the same types."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
import ufl

from ..aliases import FieldData
from ..arrays import Array
from ..controls.amplitudes import AmplitudeOperator
from ..controls.combined import ControlMap
from ..controls.field import FieldOperator
from ..controls.given import GivenControl
from ..errors import InputError
from ..jit import Jit
from ..modeling.arguments import synchronize
from ..modeling.controls import Amplitudes, ControlSymbol
from ..modeling.time_grid import TimeGrid
from ..models.system import System
from ..results.projection import Projection
from ..results.solution import BaseSolution, ParabolicSolution, Solution

#: The argument `initial`: a control, a list of controls or of intervals, or an earlier solution.
Initial: TypeAlias = Solution | ParabolicSolution | Projection | FieldData | Sequence["Initial"]


def initial_coefficients(initial: object, control_map: ControlMap, system: System) -> Array:
    """Return the coefficients of the stand-ins of all controls, one control after another."""
    pairs = _with_operators(initial, control_map, system)
    return np.concatenate([_at_one_stage(u, value, system.assembler.jit) for u, value in pairs])


def initial_unclipped(initial: object, control_map: ControlMap, system: System) -> Array:
    """Return the coefficients of a q whose projections are those controls, or near them."""
    each = []
    for u, value in _with_operators(initial, control_map, system):
        if (
            isinstance(value, Projection)
            and value._field.space is u.space
            and value._field.law == u.law
        ):
            each.append(value._field.unclipped_coefficients(value._adjoint))
        else:
            each.append(u.unclipped_near(_at_one_stage(u, value, system.assembler.jit)))
    return np.concatenate(each)


def _with_operators(
    initial: object, control_map: ControlMap, system: System
) -> Iterator[tuple[FieldOperator | AmplitudeOperator, object]]:
    """Yield the operator of each control at each of its stages, with the value for it."""
    for k, stage, value in initial_values(initial, system):
        u = control_map.operators[k]
        assert not isinstance(u, GivenControl)
        yield u.stages[stage], value


def initial_values(
    initial: object, system: System, name: str = "initial"
) -> Iterator[tuple[int, int, object]]:
    """Yield the number of each control and of each of its stages, with the value for it.

    The user's data is then set to that stage, since a single value may depend on the time. Errors
    call the argument `name`.
    """
    synchronize(system.comm, **{name: initial})
    statement, grid = system.discretization.statement, system.time_grid
    controls = statement.controls
    varying = [grid is not None and not stationary for stationary in statement.stationary]
    values = [initial] * len(controls)
    if isinstance(initial, BaseSolution):
        values = list(initial.controls)
    elif isinstance(initial, list | tuple) and _lists_controls(initial, controls, varying[0]):
        values = list(initial)
    if len(values) != len(controls):
        raise InputError(f"`{name}` has {len(values)} entries: give one for each control.")
    for k, value in enumerate(values):
        if grid is None or not varying[k]:
            yield k, 0, value
            continue
        earlier = initial._trajectory if isinstance(initial, ParabolicSolution) else None
        entries = [] if earlier else _for_each_stage(value, controls[k], grid, name)
        for stage, _ in enumerate(grid.visit_stages()):
            if earlier:
                yield k, stage, earlier.controls.one_at(k, earlier.instant(grid.now))
            else:
                yield k, stage, entries[stage]


def _lists_controls(
    entries: Sequence[object], controls: Sequence[ControlSymbol], first_varies: bool
) -> bool:
    """Return whether a list has an entry for each control, and not for components or intervals."""
    if len(controls) > 1:
        return True
    if not first_varies:
        return any(isinstance(entry, Projection | np.ndarray) for entry in entries)
    if len(entries) != 1:
        return False
    return isinstance(entries[0], np.ndarray) or _intervals_in(entries[0], controls[0]) is not None


def _intervals_in(value: object, u: ControlSymbol) -> list[object] | None:
    """Return the entries of `value` if each is a whole control, and so belongs to an interval."""
    if isinstance(value, np.ndarray):
        return list(value) if isinstance(u, Amplitudes) and value.ndim == 2 else None
    if not isinstance(value, list | tuple) or not value:
        return None
    if isinstance(u, Amplitudes):
        whole = all(isinstance(row, list | tuple) or getattr(row, "ndim", 0) for row in value)
    else:
        whole = not u.ufl_shape or all(
            isinstance(entry, Projection)
            or (isinstance(entry, ufl.core.expr.Expr) and entry.ufl_shape == u.ufl_shape)
            for entry in value
        )
    return list(value) if whole else None


def _for_each_stage(
    value: object, u: ControlSymbol, time_grid: TimeGrid, name: str
) -> list[object]:
    """Return the entry of each stage, given one value for all times or one for each interval."""
    entries = _intervals_in(value, u)
    entries, intervals = [value] if entries is None else entries, len(time_grid.step_lengths)
    if len(entries) not in (1, intervals):
        raise InputError(
            f"`{name}` has {len(entries)} entries in time, but `times` has {intervals} intervals: "
            "give one for each, or pass the whole solution, which may have other times."
        )
    return [entry for entry in entries for _ in range(time_grid.weights.size // len(entries))]


def _at_one_stage(u: FieldOperator | AmplitudeOperator, value: object, jit: Jit) -> Array:
    """Return the coefficients of one control at the present time."""
    if isinstance(value, Projection) and u.space is not None:
        if value._field.space is u.space:  # Its moments give the very state that it produced.
            return value._field.coefficients(value._adjoint)
        value = value.expr
    return u.coefficients_of(value, "initial", jit)
