"""Check the user's cost and state equation, and take them apart."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..arrays import Array
from ..errors import InputError
from ..parallel import anywhere
from ..spatial.data import on_mesh
from ..spatial.layout import new_function
from ..spatial.measures import owned_entities
from ..spatial.patch import check_mesh
from .assembly import Assembler, Compiled
from .degree import degree
from .rules import with_fixed_rules


@dataclass(frozen=True)
class Forms:
    """The problem min cost(state) with residual(state; v) = Σ actions[i](u_i; v).

    Attributes:
        state: Our own Function in place of the user's, which changes only after a success.
        residual: `F` without the controls.
        cost: `J`.
        actions: The form <B u, v> of each control.
    """

    state: fem.Function
    residual: ufl.Form
    cost: ufl.Form
    actions: list[ufl.Form]

    @property
    def linear_quadratic(self) -> bool:
        """Whether the state equation is linear and the cost at most quadratic."""
        return degree(self.residual, [self.state]) <= 1 and degree(self.cost, [self.state]) <= 2

    def another_cost(self, form: Any, name: str, y: fem.Function) -> "Forms":
        """The same forms with the cost `form`, which is the argument `name`."""
        _check_functional(form, name)
        return replace(self, cost=_prepared(form, name, y, self.state, []))

    def derivative(self, form: ufl.Form, direction: fem.Function | None = None) -> ufl.Form:
        """The derivative of `form` by the state. It may be empty."""
        if form.empty():
            return form
        if direction is None:
            direction = ufl.Argument(self.state.function_space, len(form.arguments()))
        return expand_derivatives(ufl.derivative(form, self.state, direction))


def analyse(J: Any, F: Any, y: Any, controls: Sequence[ufl.Coefficient]) -> Forms:
    """Raise an `InputError` unless the forms state a problem that we solve."""
    if not isinstance(y, fem.Function) or y.function_space.component():
        raise InputError("`y` must be a whole fem.Function: pass the state as it stands in `F`.")
    check_mesh(y.function_space.mesh, "y")
    if y.dtype != np.float64:
        raise InputError(f"`y` has values of type {y.dtype}: create it with float64.")
    _check_arguments(J, F, y.function_space)
    state = new_function(y.function_space, y.name)
    cost = _prepared(J, "J", y, state, controls)
    equation = _prepared(F, "F", y, state, controls)
    if degree(cost, controls):
        raise InputError("`J` contains a control: leave it out, since `alpha` gives its cost.")
    if degree(equation, controls) > 1:
        raise InputError("`F` must be linear in the control: write terms such as c*u*v*dx.")
    actions = [expand_derivatives(-ufl.derivative(equation, u, u)) for u in controls]
    if any(action.empty() for action in actions):
        raise InputError("A control in `u` is absent from `F`: add a term such as -u*v*dx.")
    if any(degree(action, [state]) for action in actions):
        raise InputError("In `F`, the state multiplies a control: only c*u*v is supported.")
    zeros = {u: ufl.classes.Zero(u.ufl_shape) for u in controls}
    residual = expand_derivatives(ufl.replace(equation, zeros))
    if not degree(residual, [state]):
        raise InputError("`F` does not depend on `y`: pass the Function that stands in `F`.")
    return Forms(state, residual, cost, actions)


def warn_unless_observed(*costs: Forms | None) -> None:
    """A cost without the state is legal, but far more often a slip."""
    if not any(forms and degree(forms.cost, [forms.state]) for forms in costs):
        warnings.warn(
            "`J` does not depend on `y`, so the optimal control is merely the one that costs "
            "least: write `J` in terms of the Function that you pass as `y`.",
            stacklevel=3,
        )


class CompiledForms:
    """The forms and their derivatives. `curvature` is that of the Lagrangian J - F(y; p)."""

    def __init__(self, forms: Forms, assembler: Assembler) -> None:
        self._forms, self._assembler, self._layout = forms, assembler, assembler.layout
        self._other = new_function(forms.state.function_space, "adjoint")
        self._tested = ufl.replace(forms.residual, {forms.residual.arguments()[0]: self._other})
        nonlinear = degree(forms.residual, [forms.state]) > 1
        lagrangian = forms.cost - self._tested if nonlinear else forms.cost
        self.residual = assembler.compile(forms.residual, "F")
        self.operator = assembler.compile(forms.derivative(forms.residual), "F")
        self.cost = assembler.compile(forms.cost, "J")
        self.gradient = assembler.compile(forms.derivative(forms.cost), "J")
        self.curvature = assembler.compile(forms.derivative(forms.derivative(lagrangian)), "J")

    def put(self, state: Array, adjoint: Array | None = None) -> None:
        """Set the point at which the forms are assembled."""
        self._forms.state.x.array[:] = self._layout.to_local(state)
        if adjoint is not None:
            self._other.x.array[:] = self._layout.to_local(adjoint)

    def operator_times(self, x: Array, transpose: bool = False) -> Array:
        """F_y x or F_yᵀx, assembled without a matrix."""
        self._other.x.array[:] = self._layout.to_local(x)
        return (self._backwards if transpose else self._forwards).vector()

    @cached_property
    def _forwards(self) -> Compiled:
        form = self._forms.derivative(self._forms.residual, self._other)
        return self._assembler.compile(form, "F")

    @cached_property
    def _backwards(self) -> Compiled:
        return self._assembler.compile(self._forms.derivative(self._tested), "F")


def _check_functional(form: Any, name: str) -> None:
    if not isinstance(form, ufl.Form) or form.arguments():
        raise InputError(
            f"`{name}` must be a UFL form without test functions, such as (y - z)**2*dx."
        )


def _check_arguments(J: Any, F: Any, V: fem.FunctionSpace) -> None:
    _check_functional(J, "J")
    if not isinstance(F, ufl.Form):
        raise InputError("`F` must be a UFL form: write a(y, v) - L(v) - u*v*dx, not an equation.")
    if any(argument.number() > 0 for argument in F.arguments()):
        raise InputError("`F` contains a TrialFunction: put the Function `y` in its place.")
    spaces = [argument.ufl_function_space() for argument in F.arguments()]
    if len(spaces) != 1 or spaces[0] != V:
        raise InputError("`F` must have one test function: use ufl.TestFunction(y.function_space).")


def _prepared(
    form: ufl.Form, name: str, y: fem.Function, state: fem.Function, controls: Sequence[Any]
) -> ufl.Form:
    """The checked form, in terms of `state` and with expanded derivatives and fixed rules."""
    msh = y.function_space.mesh
    for integral in form.integrals():
        if integral.ufl_domain() != msh.ufl_domain() or not on_mesh(integral.integrand(), msh):
            raise InputError(
                f"`{name}` holds an object on another mesh than `y`: interpolate it to that mesh."
            )
        if not isinstance(tag := integral.subdomain_id(), str):
            owned_entities(msh, integral.integral_type(), tag, integral.subdomain_data(), name)
    for f in (*form.coefficients(), *form.constants()):
        if f is y or any(f is u for u in controls):
            continue
        if not isinstance(f, fem.Function | fem.Constant):
            raise InputError(
                f"`{name}` contains the symbol {f}, which has no values: list every control in `u`."
            )
        shared = isinstance(f, fem.Function) and np.shares_memory(f.x.array, y.x.array)
        if anywhere(msh.comm, shared):
            raise InputError(f"`{name}` uses y.sub(i) or y.split(): use ufl.split(y) instead.")
    return with_fixed_rules(expand_derivatives(ufl.replace(form, {y: state})))
