"""Turn an argument into UFL, where the user may also give numbers, lists or callables."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem

from ..aliases import Expr, FieldData
from ..arrays import Array
from ..errors import InputError
from ..parallel import collectively
from ..spatial.layout import new_function
from .data import evaluate_callable, is_callable, real_array

# The indices that lead to an entry of nested lists.
Position: TypeAlias = tuple[int, ...]


class SymbolicArgument:
    """An argument such as `capacity`, as UFL that is compiled once and follows the user's values.

    Its numbers become Constants and its callables become Functions. `read` fills these *stand-ins*.

    Attributes:
        blocks: The argument in UFL, for each block of the state.
    """

    def __init__(
        self, value: FieldData, name: str, spaces: Sequence[fem.FunctionSpace], blocked: bool
    ) -> None:
        """For a `blocked` state, a list has an entry for each block. Any other value serves all."""
        self._value = value
        self._name = name
        # The forms depend on the lists' lengths and on the entries in UFL, so these must stay.
        self._lengths: dict[Position, int] = {}
        self._expressions: dict[Position, Expr] = {}
        self._stand_ins: list[tuple[Position, fem.Constant | fem.Function]] = []
        positions: list[Position] = [()] * len(spaces)
        if blocked and isinstance(value, list | tuple):
            if len(value) != len(spaces):
                raise InputError(
                    f"`{name}` has {len(value)} entries: give one for each block of `y`."
                )
            self._lengths[()] = len(value)
            positions = [(k,) for k in range(len(spaces))]
        self.blocks = [
            self._in_ufl(position, V, whole_block=True)
            for position, V in zip(positions, spaces, strict=True)
        ]

    def _entry(self, position: Position) -> Any:
        """Return what the user's nested lists now hold at this position."""
        nested: Any = self._value
        return reduce(operator.getitem, position, nested)

    def _in_ufl(self, position: Position, V: fem.FunctionSpace, whole_block: bool) -> Expr:
        """Return an entry in UFL, and record its stand-ins. Only a whole block may be callable."""
        entry = self._entry(position)
        if isinstance(entry, ufl.core.expr.Expr):
            self._expressions[position] = entry
            return entry
        object_array = isinstance(entry, np.ndarray) and entry.dtype.kind == "O" and entry.ndim > 0
        if object_array or isinstance(entry, list | tuple):
            self._lengths[position] = len(entry)
            rows = [self._in_ufl((*position, i), V, whole_block=False) for i in range(len(entry))]
            if len({row.ufl_shape for row in rows}) != 1:
                raise InputError(f"The entries of `{self._name}` differ in shape: make them alike.")
            return ufl.as_tensor(rows)
        if is_callable(entry) and whole_block:
            stand_in = new_function(V, self._name)
        else:
            stand_in = fem.Constant(V.mesh, real_array(entry, self._name))
        self._stand_ins.append((position, stand_in))
        return stand_in

    def read(self) -> None:
        """Give the stand-ins the present values of the user's argument. This is collective."""
        for position, length in self._lengths.items():
            entry = self._entry(position)
            self._require(isinstance(entry, list | tuple | np.ndarray) and len(entry) == length)
        for position, expression in self._expressions.items():
            self._require(self._entry(position) is expression)
        for position, stand_in in self._stand_ins:
            entry = self._entry(position)
            if isinstance(stand_in, fem.Constant):
                values = real_array(entry, self._name)
                self._require(values.shape == stand_in.ufl_shape)
                stand_in.value = values
            else:
                self._require(is_callable(entry))
                with collectively(stand_in.function_space.mesh.comm):
                    self._interpolate(entry, stand_in, stand_in, 0)
                stand_in.x.scatter_forward()

    def _require(self, same_kind: bool) -> None:
        """Raise unless an entry is still of the kind that the forms were compiled for."""
        if not same_kind:
            raise InputError(
                f"`{self._name}` has entries of another kind than when the forms were compiled: "
                "change only their values, or make a new problem."
            )

    def _interpolate(
        self, given: Callable[[Array], object], whole: fem.Function, part: fem.Function, start: int
    ) -> None:
        """Interpolate a callable for `whole` into its `part`, whose components begin at `start`.

        DOLFINx does not interpolate into a mixed space, so this descends to its subspaces.
        """
        if part.ufl_element().is_mixed:
            for sub in part.split():
                self._interpolate(given, whole, sub, start)
                start += int(np.prod(sub.ufl_shape))
            return

        def components(x: Array) -> Array:
            values = evaluate_callable(given, x, self._name, whole.ufl_shape)
            values = np.broadcast_to(values, (int(np.prod(whole.ufl_shape)), x.shape[1]))
            return values[start : start + int(np.prod(part.ufl_shape))].copy()

        part.interpolate(components)
