"""The state equation F₀(y; v) = Σ <B_i(y) u_i, v>, and its derivatives, ready to assemble."""

from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..aliases import Expr
from ..arrays import Array
from ..spatial.layout import new_function
from .assembly import Assembler
from .blocks import ArgumentPart, added, arguments_of, derivative, substituted, with_sides
from .compiled import CompiledForm
from .degree import degree
from .rules import with_exact_rules, with_fixed_rules
from .statement import Statement

# What takes the place of a control in the compiled forms: for a field a Function of its moment
# space, and for amplitudes a Constant. A discretized control has a Function of its own space.
StandIn: TypeAlias = fem.Function | fem.Constant


def action_of(residual: ufl.Form, u: ufl.Coefficient) -> ufl.Form:
    """Return the form <B u, v>, which is minus the terms of the residual that hold `u`."""
    return residual if residual.empty() else expand_derivatives(-ufl.derivative(residual, u, u))


class Equation:
    """The compiled forms of F(y, u; v) = F₀(y; v) - Σ <B_i(y) u_i, v>, and of its derivatives.

    All are assembled at the point that `put`, `put_rate` and `put_controls` have set. Discretized
    controls may stand anywhere, so they are data of F₀, and there are no actions.

    Attributes:
        given: The stand-in of each discretized control.
        actions: The form <B u, v> of each control, in terms of its stand-in.
        bilinear: Whether a control multiplies the state.
        residual: The form F.
        uncontrolled: F₀.
        action: The sum of the actions.
        state_terms: The terms of F that may hold the state. With discretized controls, all do.
        operator: K = F_y, the derivative of F by the state.
        capacity: In time, the derivative of F by the rates.
        nonlinear_part: F(y, u; p) without the actions that are free of the state. It is empty if F
            has no second derivative by the state and the rates.
    """

    def __init__(
        self,
        statement: Statement,
        stand_ins: Sequence[StandIn],
        assembler: Assembler,
        discretized: bool = False,
    ) -> None:
        self.states = statement.states
        self.stand_ins = stand_ins
        self.assembler = assembler
        self._layout = assembler.layout
        self._rates = statement.rates

        pairs = list(zip(statement.controls, stand_ins, strict=True))
        self.given: dict[Expr, Expr] = dict(pairs) if discretized else {}
        pairs = [] if discretized else pairs
        # A projection fills only the entities that a rank owns. On cells, no form reads others.
        self._with_ghost_facets = [
            f
            for _, f in pairs
            if isinstance(f, fem.Function)
            and f.function_space.mesh.topology.dim < self._layout.tdim
        ]
        equations = map(self.with_given_controls, statement.equations)
        # With the Functions in place, the rules are those of the user's own forward solve.
        fields = {u: f for u, f in pairs if isinstance(f, fem.Function)}
        residual = added([with_fixed_rules(substituted(F, fields)) for F in equations])
        self.actions: list[ufl.Form] = []
        for u, stand_in in pairs:
            if u in fields:
                self.actions.append(with_exact_rules(action_of(residual, stand_in)))
            else:  # UFL does not differentiate by a Constant, so it comes in afterwards.
                self.actions.append(substituted(action_of(residual, u), {u: stand_in}))
        uncontrolled = substituted(residual, {fields.get(u, u): None for u, _ in pairs})
        bilinear_terms = [-action for action in self.actions if degree(action, self.states)]
        self.bilinear = bool(bilinear_terms)
        # This has the same derivatives by the state and the rates as F.
        self.state_terms = added([uncontrolled, *bilinear_terms])
        self.residual = added([uncontrolled, *(-action for action in self.actions)])

        tests = arguments_of(statement.residual)
        self._adjoints = {v: new_function(v.ufl_function_space(), "adjoint") for v in tests}
        self.uncontrolled = assembler.compile(uncontrolled, "F")
        self.action = assembler.compile(added(self.actions), "F")
        self.operator = assembler.compile(derivative(self.state_terms, self.states), "F")
        self.capacity = assembler.compile(derivative(self.state_terms, self._rates), "capacity")
        nonlinear = degree(self.state_terms, [*self.states, *self._rates]) > 1
        self.nonlinear_part = self.at_adjoint(self.state_terms) if nonlinear else ufl.Form([])

    def with_given_controls(self, form: ufl.Form) -> ufl.Form:
        """Return a form of the statement with the stand-ins of the discretized controls in it."""
        if not self.given:
            return form
        return with_sides(substituted(form, self.given), self.given.values())

    def at_adjoint(self, form: ufl.Form) -> ufl.Form:
        """Return the functional that has the adjoint p in place of the test function."""
        return substituted(form, self._adjoints)

    def cross_action(self, k: int) -> ufl.Form:
        """Return the derivative by the state of <B(y) u, p> for control `k`, a linear form."""
        return derivative(self.at_adjoint(self.actions[k]), self.states)

    def put(self, state: Array, adjoint: Array | None = None) -> None:
        """Set the state, with its boundary values, and the adjoint. Both are owned vectors."""
        self._layout.put(state, self.states)
        if adjoint is not None:
            self._put_adjoint(adjoint)

    def put_rate(self, rate: Array) -> None:
        """Set the derivative of the state in time."""
        self._layout.put(rate, self._rates)

    def _put_adjoint(self, adjoint: Array) -> None:
        """Give the Function of each test function its block and its rows of the adjoint."""
        for v, function in self._adjoints.items():
            block, rows = ArgumentPart.of(v)
            local = self._layout.to_local(self.assembler.on_rows(adjoint, rows))
            function.x.array[:] = self._layout.split(local)[block]

    def put_controls(self, coefficients: Array) -> None:
        """Set the controls, from the coefficients of their stand-ins, one after another."""
        start = 0
        for array in self.control_arrays:
            array[:] = coefficients[start : start + array.size]
            start += array.size
        for f in self._with_ghost_facets:
            f.x.scatter_forward()

    @property
    def control_arrays(self) -> list[Array]:
        """The coefficients of each stand-in, as views that can be written to."""
        return [f.x.array if isinstance(f, fem.Function) else f.value for f in self.stand_ins]

    def operator_times(self, x: Array, transpose: bool = False) -> Array:
        """Return K x or Kᵀx, assembled without a matrix. The latter sets the adjoint to x."""
        if transpose:
            self._put_adjoint(x)
            return self._transpose_times_adjoint.vector()
        direction, form = self._directional_derivative
        self._layout.put(x, direction)
        return form.vector()

    @cached_property
    def _directional_derivative(self) -> tuple[list[fem.Function], CompiledForm]:
        """The Functions that hold a direction x, and the linear form K x."""
        direction = self._layout.functions("direction")
        form = derivative(self.state_terms, self.states, direction)
        return direction, self.assembler.compile(form, "F")

    @cached_property
    def _transpose_times_adjoint(self) -> CompiledForm:
        """The linear form Kᵀp."""
        form = derivative(self.at_adjoint(self.state_terms), self.states)
        return self.assembler.compile(form, "F")

    @cached_property
    def cross(self) -> CompiledForm:
        """The derivative by the state of Σ <B_i(y) u_i, p>: the sum of all `cross_action`."""
        forms = [self.cross_action(k) for k in range(len(self.actions))]
        return self.assembler.compile(added(forms), "F")

    @cached_property
    def capacity_times_adjoint(self) -> CompiledForm:
        """The derivative of F(y, u; p) by the rates: the transposed `capacity` times p."""
        form = derivative(self.at_adjoint(self.state_terms), self._rates)
        return self.assembler.compile(form, "capacity")

    @cached_property
    def state_rate_hessian(self) -> CompiledForm:
        """The second derivative of F(y, u; p), by the state (rows) and by the rates (columns)."""
        form = derivative(derivative(self.nonlinear_part, self.states), self._rates)
        return self.assembler.compile(form, "capacity")
