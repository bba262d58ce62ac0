"""The term (capacity ∂y/∂t, v) and the initial state, as further terms of the state equation."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import traverse_unique_terminals

from ..aliases import Expr, FieldData
from ..arrays import Indices
from ..jit import Jit
from ..modeling.controls import ControlSymbol
from ..modeling.data import check_data, check_field
from ..modeling.symbolic import SymbolicArgument
from ..spatial.components import part_of
from ..spatial.layout import new_function
from .blocks import INTERIOR, ArgumentPart, added


class Evolution:
    """The forms (capacity (rate - initial_jump_weight · y₀), v), for each block of the state.

    Attributes:
        initial_jump_weight: The coefficient of the initial state y₀ in the dG jump term. At stage
            i it is φᵢ(0)/(τ wᵢ) on the first interval, and 0 afterwards.
        copies: Our copy of each Function and Constant in y₀, which stays while the data goes on
            in time.
        controls: The controls that occur in the initial state.
        capacity: The argument `capacity`. Whoever changes the time must `read` it again.
    """

    def __init__(
        self,
        y: Sequence[fem.Function],
        blocked: bool,
        controls: Sequence[ControlSymbol],
        capacity: FieldData,
        initial: FieldData,
    ) -> None:
        self._y = y
        self.initial_jump_weight = fem.Constant(y[0].function_space.mesh, 0.0)
        spaces = [state.function_space for state in y]
        self.capacity = SymbolicArgument(capacity, "capacity", spaces, blocked)
        self._initial = SymbolicArgument(initial, "initial_state", spaces, blocked)
        self.copies: dict[Expr, fem.Function | fem.Constant] = {}
        # The entries of a Function's vector that its copy takes. A view has only some of them.
        self._copied_entries: dict[fem.Function, Indices | slice] = {}
        # Each block of y₀, in terms of the copies.
        self._initial_blocks: list[Expr] = []
        for state, c, y0 in zip(y, self.capacity.blocks, self._initial.blocks, strict=True):
            msh = state.function_space.mesh
            shape = state.ufl_shape
            check_field(c, "capacity", msh, (*shape, *shape))
            check_field(y0, "initial_state", msh, shape)
            if y0 is not state:  # A block that starts from itself can only mean its values.
                check_data(y0, "initial_state", y, controls)
            if y0.ufl_shape != shape:  # A scalar serves all components.
                y0 *= ufl.as_tensor(np.ones(shape).tolist())
            self._initial_blocks.append(self._on_copies(y0, msh))
        self.controls = [u for y0 in self._initial_blocks for u in _controls_in(y0)]

    def _on_copies(self, expr: Expr, msh: mesh.Mesh) -> Expr:
        """Return `expr` in terms of copies of its Functions and Constants, which `read` fills."""
        for f in traverse_unique_terminals(expr):
            if isinstance(f, fem.Function) and f not in self.copies:
                V = f.function_space
                if V.component():
                    V, dof_maps = V.collapse()
                    self._copied_entries[f] = dof_maps[0]
                else:
                    self._copied_entries[f] = slice(None)
                self.copies[f] = new_function(V, f.name)
            elif isinstance(f, fem.Constant) and f not in self.copies:
                self.copies[f] = fem.Constant(msh, f.value.astype(np.float64))
        return ufl.replace(expr, self.copies)

    def forms(self, rates: Sequence[fem.Function]) -> list[ufl.Form]:
        """Return the form of each block, given the Functions that hold the blocks' rates."""
        forms = []
        for k, (c, y0) in enumerate(zip(self.capacity.blocks, self._initial_blocks, strict=True)):
            V = rates[k].function_space
            term = c * (rates[k] - self.initial_jump_weight * y0)
            v = ArgumentPart(k, INTERIOR).argument(V)
            forms.append(ufl.inner(term, v) * ufl.dx(V.mesh))
        return forms

    def initial_norm_squared(self, given: Mapping[Expr, Expr]) -> ufl.Form:
        """Return ∫ |y₀|² by a rough rule, without the controls. It tests that y₀ is finite.

        A block that holds one of the `given` controls is left out: it need not be finite at zero.
        """
        forms = []
        for block, y in zip(self._initial_blocks, self._y, strict=True):
            if any(u in given for u in _controls_in(block)):
                continue
            y0 = _without_controls(block)
            forms.append(ufl.inner(y0, y0) * ufl.dx(y.function_space.mesh, degree=2))
        return added(forms)

    def read(self) -> None:
        """Read `capacity` and `initial_state`. The copies then keep y₀ until the next call."""
        self.capacity.read()
        self._initial.read()
        for f, copy in self.copies.items():
            if isinstance(f, fem.Function):
                copy.x.array[:] = f.x.array[self._copied_entries[f]]
            else:
                copy.value = f.value

    def interpolants(self, given: Mapping[Expr, Expr], jit: Jit) -> list[fem.Function]:
        """Return the interpolant of each block of y₀, with zero for the controls not `given`."""
        functions = [new_function(y.function_space) for y in self._y]
        for function, y0 in zip(functions, self._initial_blocks, strict=True):
            _interpolate(_without_controls(ufl.replace(y0, given)), function, function, jit)
        return functions


def _interpolate(expr: Expr, whole: fem.Function, part: fem.Function, jit: Jit) -> None:
    """Interpolate `expr`, shaped like `whole`, into a `part` of that zero Function."""
    V = part.function_space
    if V.ufl_element().is_mixed:
        for i in range(V.num_sub_spaces):
            _interpolate(expr, whole, part.sub(i), jit)
        return
    value = part_of(expr, whole.function_space, V)
    if isinstance(value, ufl.classes.Zero):
        return
    zero = part_of(new_function(whole.function_space), whole.function_space, V)
    value = value + zero  # DOLFINx needs the mesh to show in the expression.
    points = V.element.interpolation_points
    part.interpolate(jit.expression(value, points, V.mesh.comm, "initial_state"))


def _controls_in(expr: Expr) -> list[ControlSymbol]:
    """Return the controls in the user's expression, whether or not `u` lists them."""
    return [u for u in extract_coefficients(expr) if isinstance(u, ControlSymbol)]


def _without_controls(expr: Expr) -> Expr:
    """Return `expr` with zero in place of each control."""
    return ufl.replace(expr, {u: ufl.zero(*u.ufl_shape) for u in _controls_in(expr)})
