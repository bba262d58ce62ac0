"""The user's data: numbers, Constants, Functions, UFL expressions and callables."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.corealg.traversal import traverse_unique_terminals

from ..arrays import Array
from ..errors import InputError
from .patch import Patch
from .sampler import Sampler


def on_mesh(obj: Any, msh: mesh.Mesh) -> bool:
    """Whether all Functions and geometric quantities in a UFL expression belong to `msh`."""
    return all(
        domain.ufl_cargo() is msh._cpp_object
        for terminal in traverse_unique_terminals(obj)
        if not isinstance(terminal, ufl.Constant)
        for domain in terminal.ufl_domains()
    )


def real_array(value: Any, name: str) -> Array:
    """`value` as an array of floats."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "iufO":
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise InputError(f"`{name}` must hold real numbers, not {value!r}.")


def numbers(value: Any, name: str, m: int, missing: float = np.nan) -> Array:
    """One number for all, or `m` numbers, as an array. Each may be a Constant or `None`."""
    if isinstance(value, list | tuple):
        array = np.array([numbers(entry, name, 1, missing)[0] for entry in value])
    else:
        value = value.value if isinstance(value, fem.Constant) else value
        if isinstance(value, ufl.core.expr.Expr):
            raise InputError(f"`{name}` must hold numbers or Constants, not {value}.")
        array = real_array(missing if value is None else value, name)
    if array.shape not in ((), (m,)):
        raise InputError(f"`{name}` has shape {array.shape}: give one number or {m} numbers.")
    return np.broadcast_to(array, m)


class UserField:
    """A scalar or tensor field that the user gave. Its values are read anew on each use.

    A scalar serves all components. A list gives each component its own entry.
    """

    def __init__(
        self, value: Any, name: str, msh: mesh.Mesh, shape: tuple[int, ...], missing: float = np.nan
    ) -> None:
        """Check the type, shape and mesh of `value`, in which `None` stands for `missing`."""
        self.name, self.shape, self.size = name, shape, int(np.prod(shape))
        self._msh = msh
        self._entries: list[UserField] = []
        self._value: Any = missing if value is None else value
        if isinstance(value, list | tuple):
            self._check_shape((len(value), *shape[1:]))
            self._entries = [UserField(v, name, msh, shape[1:], missing) for v in value]
        elif isinstance(value, ufl.core.expr.Expr):
            self._check_shape(value.ufl_shape)
            self._check_expression(value, msh)
        elif not callable(value):
            self._value = real_array(self._value, name)
            self._check_shape(self._value.shape)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape not in ((), self.shape):
            wanted = f"a scalar or shape {self.shape}" if self.shape else "a scalar"
            raise InputError(f"`{self.name}` has shape {shape}: give {wanted}.")

    def _check_expression(self, expr: ufl.core.expr.Expr, msh: mesh.Mesh) -> None:
        if not on_mesh(expr, msh):
            raise InputError(f"`{self.name}` is on another mesh: interpolate it to this one.")
        for t in traverse_unique_terminals(expr):
            symbolic = isinstance(t, ufl.classes.FormArgument | ufl.Constant)
            if symbolic and not isinstance(t, fem.Function | fem.Constant):
                raise InputError(
                    f"`{self.name}` contains the symbol {t}, which has no values: build it from "
                    "numbers, coordinates, Constants and Functions."
                )

    def compile(self) -> "UserField":
        """Prepare for `sample`. This is collective."""
        if isinstance(self._value, ufl.core.expr.Expr):
            self._sampler = Sampler(self._value, self.name, self._msh)
        for entry in self._entries:
            entry.compile()
        return self

    def terminals(self) -> list[Any]:
        """The UFL terminals that the field is made of."""
        if isinstance(self._value, ufl.core.expr.Expr):
            return list(traverse_unique_terminals(self._value))
        return [terminal for entry in self._entries for terminal in entry.terminals()]

    def sample(self, patch: Patch, points: Array) -> list[Array]:
        """The flat components at the points, as a `Sampler` gives them. Does not communicate."""
        if self._entries:
            return [values for entry in self._entries for values in entry.sample(patch, points)]
        if isinstance(self._value, ufl.core.expr.Expr):
            values = self._sampler(patch, points)
        elif callable(self._value):
            values = self._call(patch.coordinates(points))
        else:
            values = list(self._value.reshape(-1, 1, 1))
        return values * (self.size // len(values))

    def finite_sample(self, patch: Patch, points: Array) -> list[Array]:
        """As `sample`, for data that must not be NaN or infinite."""
        values = self.sample(patch, points)
        if not all(np.isfinite(v).all() for v in values):
            raise InputError(f"`{self.name}` is NaN or infinite somewhere: give finite values.")
        return values

    def _call(self, x: Array) -> list[Array]:
        # As in Function.interpolate, a callable gets coordinates of shape (3, points).
        padded = np.zeros((3, x[0].size))
        padded[: len(x)] = x.reshape(len(x), -1)
        values = real_array(self._value(padded), self.name)
        if not values.ndim:
            return [values.reshape(1, 1)]
        if values.shape[-1] != x[0].size or values.size not in (x[0].size, self.size * x[0].size):
            raise InputError(
                f"The callable `{self.name}` must return one value for each column of its argument "
                f"x, in shape {(*self.shape, 'x.shape[1]')}."
            )
        return list(values.reshape(-1, *x.shape[1:]))
