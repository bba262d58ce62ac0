"""`problem.evaluate`: the state and the objective of a given control, and their derivatives."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import TypeAlias

from dolfinx import mesh

from ..aliases import State
from ..arrays import Array
from ..errors import InputError
from ..forms.compiled import fingerprint
from ..formulation.base import AnyFormulation
from ..formulation.initial import Initial
from ..formulation.prescribed import Gradient, Prescribed
from ..parallel import anywhere
from ..results.solution import BaseSolution, ParabolicSolution
from ..results.tables import cost_rows, html_table, text_table
from .forward import adjoint_of, state_of

#: Returns the context in which the problem's forms may be used, given the name of the user's call.
Asking: TypeAlias = Callable[[str], AbstractContextManager[object]]


def read_controls(
    formulation: AnyFormulation, value: Initial, name: str
) -> tuple[Prescribed, Array]:
    """Read the present data, and return the controls of the argument `name` with their state."""
    system, guess = formulation.system, None
    system.read_data()
    if isinstance(value, ParabolicSolution) and system.time_grid is None:
        raise InputError(f"`{name}` is a solution in time: pass one of its controls instead.")
    if isinstance(value, BaseSolution) and value._record.layout is system.layout:
        guess = formulation.solutions.nearest_state(value)  # A nonlinear `F` may have several.
    controls = formulation.prescribed(value, name, guess)
    return controls, state_of(system, controls.coefficients, guess, name)


def check_given(value: object, name: str) -> None:
    """Raise if the argument `name`, or an entry of it, is `None`."""
    if value is None:
        raise InputError(f"`{name}` holds None: give a value for each control, such as 0.0.")
    for entry in value if isinstance(value, list | tuple) else ():
        check_given(entry, name)


class Evaluation:
    """A control's state and cost, as `evaluate` returns them. It keeps its own copy of the control.

    The first use of `adjoint`, `gradient` or `derivative` costs an adjoint solve, and must come
    before `F` or `J` gets other data. All three are collective.

    Attributes:
        state: The state, as in a solution. In time, it has an entry for each interval.
        objective: The sum of the next two.
        state_cost: The value of `J`, with `final_cost`.
        control_cost: The controls' own cost.
        violation: The largest excess of a constrained quantity over its bounds. Those of the
            controls do not count.
    """

    state: State | Sequence[State]
    objective: float
    state_cost: float
    control_cost: float
    violation: float

    def __init__(self, formulation: AnyFormulation, control: Initial, asking: Asking) -> None:
        check_given(control, "control")
        self._formulation, self._asking = formulation, asking
        self._controls, self._state = read_controls(formulation, control, "control")
        self.state = formulation.solutions.functions(self._state, "state")
        self.state_cost = formulation.system.cost(self._state)
        self.control_cost = self._controls.cost()
        self.objective = self.state_cost + self.control_cost
        if not math.isfinite(self.objective):
            raise InputError("The cost of `control` overflows: give smaller values.")
        self._signature = formulation.system.restart_signature()
        self._fingerprint = self._fingerprint_of_equation()
        self.violation = formulation.violation_of(self._controls, self._state)

    def _fingerprint_of_equation(self) -> bytes:
        """Return a hash of the residual and of the boundary values, whose every digit is kept."""
        system = self._formulation.system
        return fingerprint([], [system.state_residual(self._state), system.boundary_values()])

    def _check_same(self, same: bool) -> None:
        if anywhere(self._formulation.comm, not same):
            raise InputError(
                "The problem's data has changed since this Evaluation was made: ask for its "
                "`gradient` before the change, or call evaluate again."
            )

    def _check_same_times(self) -> None:
        self._check_same(self._formulation.system.restart_signature() == self._signature)

    def _linearize(self) -> Array:
        """Return the adjoint, and give it to the controls. The forms must have the same data."""
        formulation, system = self._formulation, self._formulation.system
        self._check_same_times()
        system.read_data()
        formulation.read_cost_of_controls()
        system.put_controls(self._controls.coefficients)
        self._check_same(self._fingerprint_of_equation() == self._fingerprint)
        costs = system.cost(self._state), self._controls.cost()
        self._check_same(costs == (self.state_cost, self.control_cost))
        adjoint = adjoint_of(system, self._state)
        self._controls.linearize(self._state, adjoint)
        return adjoint

    @cached_property
    def adjoint(self) -> State | Sequence[State]:
        """The adjoint p of F_y* p = J_y, like the `state`. Constraints have no part in it."""
        with self._asking("adjoint"):
            adjoint = self._formulation.solutions.functions(self._linearize(), "adjoint")
        return adjoint

    @cached_property
    def gradient(self) -> Gradient | list[Gradient]:
        """The gradient in L²: a Function, an array for amplitudes, or a list for several controls.

        Its integral with a direction, over where the control acts, is the `derivative`. That holds
        for each direction in the Function's own space. No `cost_weight` enters that integral. In
        time it has an entry for each interval, unless the control is stationary.
        """
        _ = self.adjoint
        with self._asking("gradient"):
            self._check_same_times()
            gradients = self._controls.gradients()
        return gradients if len(gradients) > 1 else gradients[0]

    @property
    def entity_maps(self) -> list[mesh.EntityMap]:
        """Those of a form that holds the `gradient`. For facets, that lives on a submesh."""
        _ = self.gradient
        return self._controls.entity_maps()

    def derivative(self, direction: Initial) -> float:
        """Return the objective's derivative in a direction, which has the types of a control.

        Where a control with `sparsity` is zero, this is the derivative from one side.
        """
        check_given(direction, "direction")
        _ = self.adjoint
        with self._asking("derivative"):
            self._check_same_times()
            derivative = self._controls.derivative(self._controls.direction(direction))
        return derivative

    def _rows(self) -> list[tuple[str, str]]:
        rows = cost_rows(self.objective, self.state_cost, self.control_cost)
        return [*rows, ("violation", f"{self.violation:.2e}")] if self.violation else rows

    def __repr__(self) -> str:
        return text_table("Evaluation", self._rows())

    def _repr_html_(self) -> str:
        return html_table([("", "Evaluation"), *self._rows()])
