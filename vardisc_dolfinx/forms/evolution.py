"""The term (capacity ∂y/∂t, v) and the initial state, as further terms of the state equation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..arrays import Indices
from ..errors import InputError
from ..jit import Jit
from ..modeling.controls import ControlSymbol
from ..modeling.data import check_data, check_field
from ..modeling.symbolic import SymbolicArgument
from ..spatial.components import part_of
from ..spatial.layout import new_function
from .blocks import INTERIOR, ArgumentPart, added


class Evolution:
    """The forms (capacity (rate - kick · initial state), v), one for each block of the state.

    Attributes:
        kick: What the first interval's rates take of the initial state. Later it is zero.
        controls: Those in the initial state.
        capacity: That argument. Whoever changes the time must `read` it again.
    """

    def __init__(
        self,
        y: Sequence[fem.Function],
        blocked: bool,
        controls: Sequence[ControlSymbol],
        capacity: Any,
        initial: Any,
    ) -> None:
        self._y, self.initial_jump_weight = y, fem.Constant(y[0].function_space.mesh, 0.0)
        spaces = [state.function_space for state in y]
        self.capacity = SymbolicArgument(capacity, "capacity", spaces, blocked)
        self._initial = SymbolicArgument(initial, "initial_state", spaces, blocked)
        self._copies: dict[Any, Any] = {}
        self._entries: dict[fem.Function, Indices | slice] = {}
        self._starts = []
        for state, heat, start in zip(y, self.capacity.blocks, self._initial.blocks, strict=True):
            msh, shape = state.function_space.mesh, state.ufl_shape
            check_field(heat, "capacity", msh, 2 * shape)
            check_field(start, "initial_state", msh, shape)
            if start is not state:  # A block that starts from itself can only mean its values.
                check_data(start, "initial_state", y, controls)
            if start.ufl_shape != shape:
                start *= ufl.as_tensor(np.ones(shape).tolist())
            self._starts.append(self._copied(start, state))
        self.controls = [u for start in self._starts for u in _controls_in(start)]
        if any(map(_controls_in, self.capacity.blocks)):
            raise InputError("`capacity` holds a control, which is not supported: move it to `F`.")

    def _copied(self, expr: Expr, y: fem.Function) -> Expr:
        """`expr` in terms of copies of its data, which `read` fills."""
        for f in traverse_unique_terminals(expr):
            if isinstance(f, fem.Function) and f not in self._copies:
                V = f.function_space
                V, entries = V.collapse() if V.component() else (V, [slice(None)])
                self._copies[f], self._entries[f] = new_function(V, f.name), entries[0]
            elif isinstance(f, fem.Constant) and f not in self._copies:
                self._copies[f] = fem.Constant(y.function_space.mesh, f.value.astype(np.float64))
        return ufl.replace(expr, self._copies)

    def forms(self, rates: Sequence[fem.Function]) -> list[ufl.Form]:
        """The terms, given a Function for each block's rate."""
        forms = []
        for k, (c, start) in enumerate(zip(self.capacity.blocks, self._starts, strict=True)):
            V = rates[k].function_space
            stored = c * (rates[k] - self.initial_jump_weight * start)
            forms.append(ufl.inner(stored, ArgumentPart(k, INTERIOR).argument(V)) * ufl.dx(V.mesh))
        return forms

    def size_of_start(self) -> ufl.Form:
        """A functional that is finite if the initial state is."""
        pairs = zip(map(_without_controls, self._starts), self._y, strict=True)
        return added([ufl.inner(s, s) * ufl.dx(y.function_space.mesh, degree=2) for s, y in pairs])

    def read(self) -> None:
        """Read both arguments, and keep the initial state while the data goes on in time."""
        self.capacity.read()
        self._initial.read()
        for f, copy in self._copies.items():
            if isinstance(f, fem.Function):
                copy.x.array[:] = f.x.array[self._entries[f]]
            else:
                copy.value = f.value

    def interpolants(self, jit: Jit) -> list[fem.Function]:
        """The initial state without its controls, as a first guess."""
        functions = [new_function(y.function_space) for y in self._y]
        for function, start in zip(functions, self._starts, strict=True):
            _interpolate(_without_controls(start), function, function, jit)
        return functions


def _interpolate(expr: Expr, whole: fem.Function, part: fem.Function, jit: Jit) -> None:
    V = part.function_space
    if V.ufl_element().is_mixed:
        for i in range(V.num_sub_spaces):
            _interpolate(expr, whole, part.sub(i), jit)
    elif not isinstance(value := part_of(expr, whole.function_space, V), ufl.classes.Zero):
        zero = part_of(new_function(whole.function_space), whole.function_space, V)
        value = value + zero  # DOLFINx needs the mesh to show in the expression.
        points = V.element.interpolation_points
        part.interpolate(jit.expression(value, points, V.mesh.comm, "initial_state"))


def _controls_in(expr: Expr) -> list[ControlSymbol]:
    return [u for u in extract_coefficients(expr) if isinstance(u, ControlSymbol)]


def _without_controls(expr: Expr) -> Expr:
    return ufl.replace(expr, {u: ufl.zero(*u.ufl_shape) for u in _controls_in(expr)})
