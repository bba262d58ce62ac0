"""The state equation F₀(y; v) = Σ <B_i(y) u_i, v>, and its derivatives, ready to assemble."""

from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..arrays import Array
from ..spatial.layout import new_function
from .assembly import Assembler
from .blocks import ArgumentPart, added, arguments_of, derivative, substituted
from .compiled import CompiledForm
from .degree import degree
from .rules import with_exact_rules, with_fixed_rules
from .statement import Statement

# What stands for a control in the forms: the Function with its moments, or its amplitudes.
StandIn: TypeAlias = fem.Function | fem.Constant


def action_of(residual: ufl.Form, u: ufl.Coefficient) -> ufl.Form:
    """The form <B u, v>: minus the terms of the residual that hold `u`."""
    return residual if residual.empty() else expand_derivatives(-ufl.derivative(residual, u, u))


class Equation:
    """All forms are assembled at the point that `put` and `put_controls` have set.

    Attributes:
        actions: The form <B u, v> of each control, in terms of its stand-in.
        bilinear: Whether a control multiplies the state.
        uncontrolled: F₀.
        action: The sum of the actions.
        operator: F_y.
        capacity: In time, the derivative of F by the rates.
        curved: The part of F(y, u; p) that has a second derivative by the state.
    """

    def __init__(
        self, statement: Statement, stand_ins: Sequence[StandIn], assembler: Assembler
    ) -> None:
        self.states, self.stand_ins, self.assembler = statement.states, stand_ins, assembler
        self._layout, pairs = (
            assembler.layout,
            list(zip(statement.controls, stand_ins, strict=True)),
        )
        # With the Functions in place, the rules are those of the user's own forward solve.
        fields = {u: f for u, f in pairs if isinstance(f, fem.Function)}
        whole = added([with_fixed_rules(substituted(F, fields)) for F in statement.equations])
        self.actions = [
            with_exact_rules(action_of(whole, f))
            if u in fields
            else substituted(action_of(whole, u), {u: f})
            for u, f in pairs
        ]
        free = substituted(whole, {fields.get(u, u): None for u in statement.controls})
        moving = [-action for action in self.actions if degree(action, self.states)]
        self.bilinear, self._varying = bool(moving), added([free, *moving])
        tests = arguments_of(statement.residual)
        self._adjoints = {v: new_function(v.ufl_function_space(), "adjoint") for v in tests}
        self.uncontrolled = assembler.compile(free, "F")
        self.action = assembler.compile(added(self.actions), "F")
        self.operator = assembler.compile(derivative(self._varying, self.states), "F")
        self._rates = statement.rates
        self.capacity = assembler.compile(derivative(self._varying, self._rates), "capacity")
        nonlinear = degree(self._varying, [*self.states, *self._rates]) > 1
        self.curved = self._tested(self._varying) if nonlinear else ufl.Form([])

    def _tested(self, form: ufl.Form) -> ufl.Form:
        return substituted(form, self._adjoints)

    def cross_action(self, k: int) -> ufl.Form:
        """The derivative by the state of <B(y) u, p> for control `k`, a linear form."""
        return derivative(self._tested(self.actions[k]), self.states)

    def put(self, state: Array, adjoint: Array | None = None) -> None:
        """Set the state, with its boundary values, and the adjoint."""
        self._layout.put(state, self.states)
        if adjoint is not None:
            self._put_adjoint(adjoint)

    def put_rate(self, rate: Array) -> None:
        """Set the derivative of the state in time."""
        self._layout.put(rate, self._rates)

    def _put_adjoint(self, adjoint: Array) -> None:
        for v, function in self._adjoints.items():
            block, rows = ArgumentPart.of(v)
            local = self._layout.to_local(self.assembler.on_rows(adjoint, rows))
            function.x.array[:] = self._layout.split(local)[block]

    def put_controls(self, coefficients: Array) -> None:
        """Set the controls, from the coefficients of their stand-ins, one after another."""
        ends = np.cumsum([array.size for array in self.control_arrays])[:-1]
        for array, values in zip(self.control_arrays, np.split(coefficients, ends), strict=True):
            array[:] = values

    @property
    def control_arrays(self) -> list[Array]:
        """The coefficients of each stand-in."""
        return [f.x.array if isinstance(f, fem.Function) else f.value for f in self.stand_ins]

    def operator_times(self, x: Array, transpose: bool = False) -> Array:
        """F_y x or F_yᵀx, assembled without a matrix. The latter sets the adjoint to x."""
        if transpose:
            self._put_adjoint(x)
            return self._backwards.vector()
        direction, form = self._forwards
        self._layout.put(x, direction)
        return form.vector()

    @cached_property
    def _forwards(self) -> tuple[list[fem.Function], CompiledForm]:
        direction = self._layout.functions("direction")
        form = derivative(self._varying, self.states, direction)
        return direction, self.assembler.compile(form, "F")

    @cached_property
    def _backwards(self) -> CompiledForm:
        return self.assembler.compile(derivative(self._tested(self._varying), self.states), "F")

    @cached_property
    def cross(self) -> CompiledForm:
        """The sum of the cross actions."""
        forms = [self.cross_action(k) for k in range(len(self.actions))]
        return self.assembler.compile(added(forms), "F")

    @cached_property
    def stored(self) -> CompiledForm:
        """The transposed capacity times the adjoint."""
        form = derivative(self._tested(self._varying), self._rates)
        return self.assembler.compile(form, "capacity")

    @cached_property
    def mixed(self) -> CompiledForm:
        """The second derivative of F(y, u; p) by the state, for the rows, and by the rates."""
        form = derivative(derivative(self.curved, self.states), self._rates)
        return self.assembler.compile(form, "capacity")
