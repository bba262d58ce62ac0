"""Find where a Constant or a Function stands in a problem, and refuse what has no sensitivity."""

from collections.abc import Iterator, Sequence

import numpy as np
from dolfinx import fem

from ..errors import InputError
from ..forms.compiled import fingerprint
from ..forms.statement import Cost
from ..formulation.base import AnyFormulation
from ..modeling.arguments import leaves, synchronize, values_of
from ..modeling.controls import ControlSymbol
from ..modeling.data import block_of
from ..models.objective import Objective
from ..parallel import anywhere, largest
from ..results.solution import BaseSolution

_BY_SOLVES = "take the difference of two solves"
# The share by which `check_unread` changes the data.
_CHANGE = 1e-4
# What the user has instead, by the name of a control's attribute.
_CURES = {"alpha": "without `sparsity`, the derivative by it is solution.control_cost / alpha"}


def check_covered(data: object, formulation: AnyFormulation, costs: Sequence[Cost]) -> None:
    """Raise unless `data` is a Constant or a Function that only the forms and `bcs` can use."""
    statement = formulation.system.discretization.statement
    if isinstance(data, ControlSymbol):
        raise InputError("`data` is a control: its gradient is problem.evaluate(control).gradient.")
    is_whole_function = isinstance(data, fem.Function) and not data.function_space.component()
    if not (is_whole_function or isinstance(data, fem.Constant)):
        raise InputError(
            "`data` must be a fem.Constant or a whole fem.Function that stands in `F` or `J`: "
            "state the problem with one in place of a number."
        )
    if block_of(data, statement.user_states) is not None:
        raise InputError("`data` is the state `y`: pass a Constant or a Function of `F` or `J`.")
    for place, value, cure in _uncovered_places(formulation, costs):
        if any(is_same(leaf, data) for leaf in leaves(value)):
            raise InputError(
                f"`data` stands in {place}, for which there is no sensitivity: {cure}."
            )


def is_same(leaf: object, data: fem.Constant | fem.Function) -> bool:
    """Return whether an object has the values of `data`, as a view or as its C++ object."""
    if isinstance(data, fem.Function):
        return block_of(leaf, [data]) is not None
    return getattr(leaf, "_cpp_object", leaf) is data._cpp_object


def _uncovered_places(
    formulation: AnyFormulation, costs: Sequence[Cost]
) -> Iterator[tuple[str, object, str]]:
    """Yield each argument that is read outside the forms: its name, its value, and a cure."""
    system = formulation.system
    statement = system.discretization.statement
    for u in statement.controls:
        for name in u._settable:
            yield f"a control's `{name}`", getattr(u, name), _CURES.get(name, _BY_SOLVES)
    for constraint in statement.constraints:
        cure = "the derivative by a bound is minus its entry of solution.multipliers"
        yield "a bound of `constraints`", [constraint.lower, constraint.upper], cure
    for sensors, field in (each for cost in costs for each in cost.sensors):
        yield "vd.Sensors", [field, sensors._points, sensors.values, sensors.weights], _BY_SOLVES
    functions = [bc.g for bc in statement.bcs if hasattr(bc.g, "x")]
    yield "`bcs`, as a Function", functions, f"give the value as a Constant, or {_BY_SOLVES}"
    if system.time_grid is not None:
        yield "`time` or `times`", system.time_grid.arguments, _BY_SOLVES
    for place, value in formulation.further_data():
        yield place, value, _BY_SOLVES


def check_unread(
    data: fem.Constant | fem.Function, formulation: AnyFormulation, solution: BaseSolution
) -> None:
    """Raise if a Python function of the user's reads `data`: change that, and see what follows."""
    comm, values = formulation.comm, values_of(data)
    assert values is not None
    given = values.copy()
    # Unequal factors change every sum and every difference of the entries.
    factors = np.random.default_rng(0).uniform(1, 2, values.shape)
    try:
        values += _CHANGE * (largest(comm, given) or 1.0) * factors
        synchronize(comm, data=data)
        changed = _readings(data, formulation, solution)
    except InputError:  # Bounds have crossed, for example.
        changed = {}
    finally:
        values[...] = given
    for place, reading in _readings(data, formulation, solution).items():
        if anywhere(comm, changed.get(place) != reading):
            raise InputError(
                f"`data` is also read by a Python function, or through an array, in {place}. No "
                f"derivative sees that: write it as a UFL expression in the forms, or {_BY_SOLVES}."
            )


def _readings(
    data: fem.Constant | fem.Function, formulation: AnyFormulation, solution: BaseSolution
) -> dict[str, bytes]:
    """Return a hash of all else that a solve reads, at all times, by the arguments that give it."""
    system, record = formulation.system, solution._record
    statement = system.discretization.statement
    controls = formulation.restored(record, solution.history)._control_map.fingerprint()
    bounds = [side for each in formulation.read_constraints() for side in (each.lower, each.upper)]

    copies = statement.evolution.copies if statement.evolution else {}
    forms = [statement.residual, statement.bcs, *(each.stated for each in system.objectives)]
    others = [
        leaf for leaf in leaves(forms) if not is_same(leaf, data) and leaf is not copies.get(data)
    ]
    arrays = [values for values in map(values_of, others) if values is not None]
    of_forms: list[bytes] = []
    of_sensors: list[bytes] = []

    def read(objective: Objective) -> None:
        of_forms.append(fingerprint([], arrays))
        of_sensors.extend(fingerprint([], each.readings()) for each in objective.sensors)

    running, *final = system.objectives
    for _ in system.visit_stages(record.state):
        read(running)
    for objective in final:
        system.visit_end(record.state)
        read(objective)
    return {
        "the bounds or costs of a control or of `state_constraint`": controls,
        "`constraints`": fingerprint([], bounds),
        "vd.Sensors": b"".join(of_sensors),
        "`update`, `initial_state` or `capacity`": b"".join(of_forms),
    }


def check_no_view(functions: Sequence[object], data: fem.Constant | fem.Function) -> None:
    """Raise if another Function among these shares the values of `data`."""
    if any(f is not data and is_same(f, data) for f in functions):
        raise InputError(
            "The problem uses `data` through data.sub(i) or data.split(): use ufl.split(data)."
        )
