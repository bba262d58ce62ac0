"""The term (capacity ∂y/∂t, v) and the initial state, as further terms of the state equation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..declared.controls import ControlSymbol
from ..errors import InputError
from ..parallel import collectively
from ..spatial.components import part_of
from ..spatial.data import UserField, real_array
from ..spatial.layout import new_function
from .blocks import INTERIOR, Place, added


class Evolution:
    """The forms (capacity (rate - kick · initial state), v), one for each block of the state.

    Attributes:
        kick: What the first interval's rates take of the initial state. Later it is zero.
        controls: Those in the initial state.
    """

    def __init__(
        self, y: Sequence[fem.Function], blocked: bool, capacity: Any, initial: Any
    ) -> None:
        self._y, self.kick = y, fem.Constant(y[0].function_space.mesh, 0.0)
        self._callables: list[tuple[fem.Function, Any]] = []
        self._copies: dict[Any, Any] = {}
        self._capacities, self._starts = [], []
        capacities = _by_block(capacity, "capacity", len(y), blocked)
        starts = _by_block(initial, "initial_state", len(y), blocked)
        for state, heat, start in zip(y, capacities, starts, strict=True):
            self._capacities.append(self._expression(heat, "capacity", state, 2 * state.ufl_shape))
            start = self._expression(start, "initial_state", state, state.ufl_shape)
            if start.ufl_shape != state.ufl_shape:
                start *= ufl.as_tensor(np.ones(state.ufl_shape).tolist())
            self._starts.append(self._copied(start, state))
        self.controls = [u for start in self._starts for u in _controls_in(start)]
        if any(map(_controls_in, self._capacities)):
            raise InputError("`capacity` holds a control, which is not supported: move it to `F`.")

    def _expression(self, value: Any, name: str, y: fem.Function, shape: tuple[int, ...]) -> Expr:
        """The argument `name` in UFL: a scalar, or of this shape."""
        msh = y.function_space.mesh
        if callable(value) and not isinstance(value, Expr):
            self._callables.append((new_function(y.function_space, name), value))
            value = self._callables[-1][0]
        elif not isinstance(value, Expr):
            value = fem.Constant(msh, real_array(value, name))
        UserField(_without_controls(value), name, msh, shape)  # It checks shape, mesh and symbols.
        return value

    def _copied(self, expr: Expr, y: fem.Function) -> Expr:
        """`expr` in terms of copies of its data, which `read` fills."""
        for f in traverse_unique_terminals(expr):
            if isinstance(f, fem.Function) and f not in self._copies:
                self._copies[f] = new_function(f.function_space, f.name)
            elif isinstance(f, fem.Constant) and f not in self._copies:
                self._copies[f] = fem.Constant(y.function_space.mesh, f.value.copy())
        return ufl.replace(expr, self._copies)

    def forms(self, rates: Sequence[fem.Function]) -> list[ufl.Form]:
        """The terms, given a Function for each block's rate."""
        forms = []
        for k, (c, start) in enumerate(zip(self._capacities, self._starts, strict=True)):
            V = rates[k].function_space
            stored = c * (rates[k] - self.kick * start)
            forms.append(ufl.inner(stored, Place(k, INTERIOR).argument(V)) * ufl.dx(V.mesh))
        return forms

    def size_of_start(self) -> ufl.Form:
        """A functional that is finite if the initial state is."""
        pairs = zip(map(_without_controls, self._starts), self._y, strict=True)
        return added([ufl.inner(s, s) * ufl.dx(y.function_space.mesh, degree=2) for s, y in pairs])

    def read(self) -> None:
        """Keep the initial state as it is now, while the data goes on in time."""
        for function, given in self._callables:
            with collectively(function.function_space.mesh.comm):
                function.interpolate(given)
            function.x.scatter_forward()
        for f, copy in self._copies.items():
            if isinstance(f, fem.Function):
                copy.x.array[:] = f.x.array
            else:
                copy.value = f.value

    def interpolants(self) -> list[fem.Function]:
        """The initial state without its controls, as a first guess."""
        functions = [new_function(y.function_space) for y in self._y]
        for function, start in zip(functions, self._starts, strict=True):
            _interpolate(_without_controls(start), function, function)
        return functions


def _interpolate(expr: Expr, whole: fem.Function, part: fem.Function) -> None:
    V = part.function_space
    if V.ufl_element().is_mixed:
        for i in range(V.num_sub_spaces):
            _interpolate(expr, whole, part.sub(i))
    elif not isinstance(value := part_of(expr, whole.function_space, V), ufl.classes.Zero):
        zero = part_of(new_function(whole.function_space), whole.function_space, V)
        value = value + zero  # DOLFINx needs the mesh to show in the expression.
        part.interpolate(fem.Expression(value, V.element.interpolation_points, V.mesh.comm))


def _controls_in(expr: Expr) -> list[ControlSymbol]:
    return [u for u in extract_coefficients(expr) if isinstance(u, ControlSymbol)]


def _without_controls(expr: Expr) -> Expr:
    return ufl.replace(expr, {u: ufl.zero(*u.ufl_shape) for u in _controls_in(expr)})


def _by_block(value: Any, name: str, count: int, blocked: bool) -> Sequence[Any]:
    """An argument with an entry for each block. One value serves all."""
    if not (blocked and isinstance(value, list | tuple)):
        return [value] * count
    if len(value) != count:
        raise InputError(f"`{name}` has {len(value)} entries: give one for each block of `y`.")
    return value
