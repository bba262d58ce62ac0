"""Discretized controls as the user has prescribed them: their interpolants in their spaces."""

from typing import Self

import numpy as np

from ..arrays import Array
from ..controls.coefficients import Coefficients, FieldCoefficients
from ..linalg.matrices import diagonal
from ..models.discretized import DiscretizedControls
from ..models.system import System
from ..parallel import dot
from ..results.discretized import DiscretizedField
from ..results.projection import Projection
from ..spatial.transfer import transferred
from .initial import initial_values
from .prescribed import Descent, Gradient, Prescribed


def coefficients_of(
    value: object, name: str, controls: DiscretizedControls, system: System
) -> Array:
    """Return the vector x of the user's argument `name`."""
    entries = initial_values(value, system, name)
    return np.concatenate([_of_one(controls.each[k], entry, name) for k, _, entry in entries])


def _of_one(control: Coefficients, value: object, name: str) -> Array:
    """Return the coefficients of one control at the present time."""
    if isinstance(value, DiscretizedField) and value._value.control is control:
        return value._value.arguments[0]
    if isinstance(value, Projection) and isinstance(control, FieldCoefficients):
        (space,) = control.nodal_layout.spaces
        function = value.function if isinstance(value, DiscretizedField) else None
        local = transferred(function or value.interpolate(space), space, name)
        return control.basis.coefficients(control.nodal_layout.owned_part([local]))
    return control.of(value, name)


class PrescribedCoefficients(Prescribed):
    """Discretized controls with the coefficients x. `controls` must have read the present data."""

    def __init__(self, system: System, controls: DiscretizedControls, x: Array) -> None:
        super().__init__(system)
        self._controls = controls
        self._x = x
        self.coefficients = controls.stand_ins(x)

    def direction(self, value: object) -> Self:
        """Return the user's argument `direction`."""
        x = coefficients_of(value, "direction", self._controls, self._system)
        return type(self)(self._system, self._controls, x)

    def cost(self, direction: Self | None = None, t: float = 0.0) -> float:
        """Return the own cost of u + t direction."""
        return self._controls.own_cost(self._x if direction is None else self._x + t * direction._x)

    def linearize(self, state: Array, adjoint: Array) -> None:
        """Assemble the derivative by x. These controls must be put."""
        self._of_state_cost = self._controls.state_gradient(state, adjoint)
        self._gradient = self._of_state_cost + self._controls.own_gradient(self._x)

    def derivative(self, direction: Self) -> float:
        """Return the derivative of the objective in a direction."""
        return dot(self._system.comm, self._gradient, direction._x)

    def gradients(self) -> list[Gradient]:
        """Return the objective's gradient in L² by each control."""
        gradients: list[Gradient] = []
        for k, rows in enumerate(self._controls.rows(self._gradient)):
            per_time = self._by_interval(k, rows / self._weights(k)[:, None])
            each = self._controls.each[k].l2_gradients(per_time)
            gradients.append(each if self._varies(k) else each[0])
        return gradients

    def descent(self) -> Descent:
        """Return the steepest descent, with the diagonal of the own cost. Free nodes stay."""
        controls, gradient = self._controls, self._of_state_cost
        metric = controls.alpha * diagonal(controls.mass)
        step = -np.divide(gradient, metric, out=0 * metric, where=metric > 0)

        def end(length: float) -> Array:
            x = np.clip(self._x + length * step, controls.lower, controls.upper)
            return controls.stand_ins(x)

        return Descent(-dot(controls.comm, gradient, step), end)
