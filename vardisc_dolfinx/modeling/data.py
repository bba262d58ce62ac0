"""The one place that reads the user's data: numbers, Constants, Functions, UFL and callables.

The rule is that data is used as it is at each solve, or refused by the name of its argument. So
callers keep the user's own object, and read it through this module whenever they need its values.
"""

import reprlib
from collections.abc import Callable, Collection, Sequence, Sized
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..arrays import Array
from ..errors import InputError
from ..jit import Jit
from ..spatial.patch import Patch
from ..spatial.sampler import Sampler


def real_array(value: Any, name: str, masked: float | None = None) -> Array:
    """Return a new array of the present values of numbers and Constants, in any nesting.

    A masked entry gets the value `masked`. Without one, it is refused.
    """
    plain = _plain(value, name, masked)
    try:
        array = np.asarray(plain)
        if array.dtype.kind in "iufO":
            return array.astype(np.float64)
        if array.dtype.kind == "c":
            raise _complex(name)
    except InputError:
        raise
    except (TypeError, ValueError):
        pass
    raise InputError(f"`{name}` must hold real numbers, not {reprlib.repr(value)}.")


def _plain(value: Any, name: str, masked: float | None) -> Any:
    """Return `value` without the masks and the UFL that NumPy would drop or misread."""
    if isinstance(value, list | tuple):
        return [entry if type(entry) is float else _plain(entry, name, masked) for entry in value]
    if isinstance(value, np.ma.MaskedArray):
        if masked is None and np.ma.is_masked(value):
            raise InputError(f"`{name}` has masked entries: fill them, or leave them out.")
        data = _plain(value.data, name, masked)
        return data if masked is None else np.where(np.ma.getmaskarray(value), masked, data)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _plain(value.tolist(), name, masked)
    if isinstance(value, fem.Constant):
        return value.value
    if not isinstance(value, Expr):
        return value
    if not is_uniform(value) or value.ufl_free_indices:
        raise InputError(f"`{name}` must hold numbers or Constants, not {value}.")
    constants = {
        c: c.value for c in traverse_unique_terminals(value) if isinstance(c, fem.Constant)
    }
    entries = [value((), constants, index) for index in np.ndindex(value.ufl_shape)]
    return np.reshape(entries, value.ufl_shape)


def is_callable(value: Any) -> bool:
    """Return whether `value` is a Python function. UFL's objects can be called, but are none."""
    return callable(value) and not isinstance(value, Expr | ufl.BaseForm)


def is_uniform(expr: Expr) -> bool:
    """Return whether an expression is made of numbers and Constants alone."""
    kinds = fem.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex, ufl.classes.Label
    return all(isinstance(t, kinds) for t in traverse_unique_terminals(expr))


def numbers(value: Any, name: str, m: int, missing: float = np.nan) -> Array:
    """Return `m` numbers, given one for all or one for each. `None` stands for `missing`."""
    if isinstance(value, list | tuple):
        array = np.array([numbers(entry, name, 1, missing)[0] for entry in value])
    else:
        array = real_array(missing if value is None else value, name)
    if array.shape not in ((), (m,)):
        raise InputError(f"`{name}` has shape {array.shape}: give one number or {m} numbers.")
    return np.broadcast_to(array, m)


def check_count(value: Any, name: str, limit: int, cure: str) -> None:
    """Raise if the argument `name` has more than `limit` entries, before anything is copied."""
    scalar = isinstance(value, Expr) or getattr(value, "ndim", 1) == 0
    if isinstance(value, Sized) and not scalar and len(value) > limit:
        raise InputError(
            f"`{name}` has {len(value):,} entries, and the limit is {limit:,}: {cure}."
        )


def called(function: Callable[[Array], Any], x: Array, name: str, shape: tuple[int, ...]) -> Array:
    """Return a callable's values at the columns of `x`, with one row or a row for each component.

    As in Function.interpolate, `x` has three rows. A single number gives the shape `(1, 1)`.
    """
    values, size, count = real_array(function(x), name), int(np.prod(shape)), x.shape[1]
    if not values.ndim:
        return values.reshape(1, 1)
    if values.shape[-1] != count or values.size not in (count, size * count):
        raise InputError(
            f"The callable `{name}` must return one value for each column of its argument x, in "
            f"shape {(*shape, 'x.shape[1]')}."
        )
    return values.reshape(1 if values.size == count else size, count)


def on_mesh(obj: Any, msh: mesh.Mesh) -> bool:
    """Whether all Functions and geometric quantities in a UFL expression belong to `msh`."""
    return all(
        domain.ufl_cargo() is msh._cpp_object
        for terminal in traverse_unique_terminals(obj)
        if not isinstance(terminal, ufl.Constant)
        for domain in terminal.ufl_domains()
    )


def block_of(f: Any, states: Sequence[fem.Function]) -> int | None:
    """Return the block of the state that `f` is, or is a view of; else `None`.

    A view, such as y.sub(0), shares the vector of its Function. This test holds on empty ranks too.
    """
    vector = getattr(getattr(f, "_cpp_object", f), "x", None)
    return next((k for k, y in enumerate(states) if vector is y._cpp_object.x), None)


def check_data(
    expr: Expr, name: str, states: Sequence[fem.Function] = (), unknowns: Collection[Any] = ()
) -> None:
    """Raise unless all of `expr` but its `unknowns` is real data, and independent of the `states`.

    This is the one check of every argument that may hold UFL.
    """
    known = set(unknowns)
    for node in unique_pre_traversal(expr):
        if node._ufl_is_terminal_ and node in known:
            continue
        has_values = isinstance(node, fem.Function | fem.Constant)
        if isinstance(node, ufl.classes.ComplexValue | ufl.classes.Imag) or (
            has_values and np.dtype(node.dtype).kind == "c"
        ):
            raise _complex(name)
        if isinstance(node, ufl.classes.FormArgument | ufl.Constant) and not has_values:
            cure = "build it from numbers, coordinates, Constants and Functions"
            if known and not isinstance(node, ufl.Argument):
                cure = "list every control in `u`"
            raise InputError(f"`{name}` contains the symbol {node}, which has no values: {cure}.")
        if (block := block_of(node, states)) is None:
            continue
        if states[block] in known:
            raise InputError(f"`{name}` uses y.sub(i) or y.split(): use ufl.split(y) instead.")
        raise depends_on_state(name)


def depends_on_state(name: str) -> InputError:
    """Return the error for data that holds the state, which a solve would take as fixed."""
    return InputError(
        f"`{name}` depends on the state `y`, which is unknown during a solve: for its present "
        "values use y.copy(). To bound an expression of the state and the controls, make that "
        "expression a further state, and bound it by a vd.Constraint."
    )


def _complex(name: str) -> InputError:
    return InputError(
        f"`{name}` is complex, but only real numbers are supported: split each complex field "
        "into its real and imaginary parts, and state the real system for the two."
    )


def check_field(expr: Expr, name: str, msh: mesh.Mesh, shape: tuple[int, ...]) -> None:
    """Raise unless `expr` lives on `msh`, and is a scalar or has this shape."""
    _check_shape(expr.ufl_shape, name, shape)
    if not on_mesh(expr, msh):
        raise InputError(f"`{name}` is on another mesh: interpolate it to this one.")


def _check_shape(found: tuple[int, ...], name: str, shape: tuple[int, ...]) -> None:
    if found not in ((), shape):
        wanted = f"a scalar or shape {shape}" if shape else "a scalar"
        raise InputError(f"`{name}` has shape {found}: give {wanted}.")


class UserField:
    """A scalar or tensor field that the user gave, ready to be sampled. Making one is collective.

    A scalar serves all components. A list gives each component its own entry.
    """

    def __init__(
        self,
        value: Any,
        name: str,
        msh: mesh.Mesh,
        shape: tuple[int, ...],
        missing: float = np.nan,
        states: Sequence[fem.Function] = (),
        jit: Jit | None = None,
    ) -> None:
        """In `value`, `None` stands for `missing`. It must not depend on the `states`."""
        self.name, self.shape, self.size = name, shape, int(np.prod(shape))
        self._entries: list[UserField] = []
        self._value: Any = missing if value is None else value
        if isinstance(value, list | tuple):
            _check_shape((len(value), *shape[1:]), name, shape)
            self._entries = [
                UserField(entry, name, msh, shape[1:], missing, states, jit) for entry in value
            ]
        elif isinstance(value, Expr):
            check_field(value, name, msh, shape)
            check_data(value, name, states)
            self._sampler = Sampler(value, name, msh, jit or Jit())
        elif not is_callable(value):
            self._value = real_array(self._value, name)
            _check_shape(self._value.shape, name, shape)

    def sample(self, patch: Patch, points: Array) -> list[Array]:
        """The flat components at the points, as a `Sampler` gives them. Does not communicate."""
        if self._entries:
            return [values for entry in self._entries for values in entry.sample(patch, points)]
        if isinstance(self._value, Expr):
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
        padded = np.zeros((3, x[0].size))
        padded[: len(x)] = x.reshape(len(x), -1)
        values = called(self._value, padded, self.name, self.shape)
        return [values] if values.size == 1 else list(values.reshape(len(values), *x.shape[1:]))


def read_points(points: npt.ArrayLike, gdim: int) -> Array:
    """The argument `points`, checked, with shape `(n, 3)`."""
    x = real_array(points, "points")
    x = x.reshape(-1, gdim) if x.ndim == 1 and (gdim == 1 or x.size in (0, gdim)) else x
    if x.ndim != 2 or x.shape[1] not in (gdim, 3) or not np.isfinite(x).all():
        raise InputError(f"`points` must be finite and have shape (n, {gdim}), not {x.shape}.")
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1])))
