"""An argument that enters the forms, although the user need not give it in UFL."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..arrays import Array
from ..errors import InputError
from ..parallel import collectively
from ..spatial.layout import new_function
from .data import called, is_callable, real_array

# The indices that lead to an entry of nested lists.
Position = tuple[int, ...]


class SymbolicArgument:
    """Numbers become Constants and callables become Functions, which `read` fills.

    Attributes:
        blocks: The argument in UFL, for each block of the state.
    """

    def __init__(
        self, value: Any, name: str, spaces: Sequence[fem.FunctionSpace], blocked: bool
    ) -> None:
        """For a `blocked` state, a list has an entry for each block. Any other value serves all."""
        self._value, self._name = value, name
        self._lengths: dict[Position, int] = {}
        self._expressions: dict[Position, Expr] = {}
        self._stand_ins: list[tuple[Position, fem.Constant | fem.Function]] = []
        by_block = blocked and isinstance(value, list | tuple)
        if by_block and len(value) != len(spaces):
            raise InputError(f"`{name}` has {len(value)} entries: give one for each block of `y`.")
        if by_block:
            self._lengths[()] = len(value)
        self.blocks = [
            self._in_ufl((k,) if by_block else (), V, whole=True) for k, V in enumerate(spaces)
        ]

    def _entry(self, position: Position) -> Any:
        return reduce(operator.getitem, position, self._value)

    def _in_ufl(self, position: Position, V: fem.FunctionSpace, whole: bool) -> Expr:
        """Return an entry in UFL. Only a `whole` block may be a callable."""
        entry = self._entry(position)
        if isinstance(entry, Expr):
            self._expressions[position] = entry
            return entry
        objects = isinstance(entry, np.ndarray) and entry.dtype.kind == "O" and entry.ndim
        if objects or isinstance(entry, list | tuple):
            self._lengths[position] = len(entry)
            rows = [self._in_ufl((*position, i), V, whole=False) for i in range(len(entry))]
            if len({row.ufl_shape for row in rows}) != 1:
                raise InputError(f"The entries of `{self._name}` differ in shape: make them alike.")
            return ufl.as_tensor(rows)
        if is_callable(entry) and whole:
            stand_in = new_function(V, self._name)
        else:
            stand_in = fem.Constant(V.mesh, real_array(entry, self._name))
        self._stand_ins.append((position, stand_in))
        return stand_in

    def read(self) -> None:
        """Give the stand-ins the present values. This is collective."""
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
                continue
            self._require(is_callable(entry))
            with collectively(stand_in.function_space.mesh.comm):
                self._interpolate(entry, stand_in, stand_in, 0)
            stand_in.x.scatter_forward()

    def _require(self, same_kind: bool) -> None:
        if not same_kind:
            raise InputError(
                f"`{self._name}` has entries of another kind than when the forms were compiled: "
                "change only their values, or make a new problem."
            )

    def _interpolate(
        self, given: Callable[[Array], Any], whole: fem.Function, part: fem.Function, start: int
    ) -> None:
        """Fill the `part` whose components begin at `start`. DOLFINx takes no mixed space."""
        if part.ufl_element().is_mixed:
            for sub in part.split():
                self._interpolate(given, whole, sub, start)
                start += int(np.prod(sub.ufl_shape))
            return

        def components(x: Array) -> Array:
            values = called(given, x, self._name, whole.ufl_shape)
            values = np.broadcast_to(values, (int(np.prod(whole.ufl_shape)), x.shape[1]))
            return values[start : start + int(np.prod(part.ufl_shape))].copy()

        part.interpolate(components)
