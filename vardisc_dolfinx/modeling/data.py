"""The one place that reads the user's data: numbers, Constants, Functions, UFL and callables.

The rule is that data is used as it is at each solve, or refused by the name of its argument. So
callers keep the user's own object, and read it through this module whenever they need its values.
"""

import reprlib
from collections.abc import Callable, Collection, Sequence, Sized
from typing import TypeGuard

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..aliases import Expr, FieldData
from ..arrays import Array
from ..errors import InputError
from ..jit import Jit
from ..spatial.patch import Patch
from ..spatial.sampler import Sampler

# The terminals of UFL that have one value in all of space.
_UNIFORM = fem.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex, ufl.classes.Label


def real_array(value: object, name: str, masked: float | None = None) -> Array:
    """Return a new array of the present values of numbers and Constants, in any nesting.

    A masked entry gets the value `masked`. Without one, it is refused.
    """
    plain = _plain(value, name, masked)
    try:
        array = np.asarray(plain)
        if array.dtype.kind in "iufO":  # Integers, floats, or objects that may convert to them.
            return array.astype(np.float64)
        if array.dtype.kind == "c":
            raise _complex_error(name)
    except InputError:  # It is a ValueError too.
        raise
    except (TypeError, ValueError):
        pass
    raise InputError(f"`{name}` must hold real numbers, not {reprlib.repr(value)}.")


def _plain(value: object, name: str, masked: float | None) -> object:
    """Return `value` without the masks and the UFL that NumPy would drop or misread."""
    if isinstance(value, list | tuple):
        # Skipping the call for floats keeps long lists fast.
        return [entry if type(entry) is float else _plain(entry, name, masked) for entry in value]
    if isinstance(value, np.ma.MaskedArray):
        if masked is None and np.ma.is_masked(value):
            raise InputError(f"`{name}` has masked entries: fill them, or leave them out.")
        data = _plain(value.data, name, masked)
        if masked is None:
            return data
        return np.where(np.ma.getmaskarray(value), masked, np.asarray(data))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _plain(value.tolist(), name, masked)
    if isinstance(value, fem.Constant):
        return value.value
    if not isinstance(value, ufl.core.expr.Expr):
        return value
    return _uniform_value(value, name)


def _uniform_value(expr: Expr, name: str) -> Array:
    """Return the present value of an expression of numbers and Constants, in its shape."""
    if not is_uniform(expr) or expr.ufl_free_indices:
        raise InputError(f"`{name}` must hold numbers or Constants, not {expr}.")
    constants = {c: c.value for c in traverse_unique_terminals(expr) if isinstance(c, fem.Constant)}
    no_point = ()
    entries = [expr(no_point, constants, index) for index in np.ndindex(expr.ufl_shape)]
    return np.reshape(entries, expr.ufl_shape)


def is_callable(value: object) -> TypeGuard[Callable[..., object]]:
    """Return whether `value` is a Python function. UFL's objects can be called, but are none."""
    return callable(value) and not isinstance(value, ufl.core.expr.Expr | ufl.BaseForm)


def is_uniform(expr: Expr) -> bool:
    """Return whether an expression is made of numbers and Constants alone."""
    return all(isinstance(terminal, _UNIFORM) for terminal in traverse_unique_terminals(expr))


def numbers(value: object, name: str, m: int, missing: float = np.nan) -> Array:
    """Return `m` numbers, given one for all or one for each. `None` stands for `missing`."""
    if isinstance(value, list | tuple):
        array = np.array([numbers(entry, name, 1, missing)[0] for entry in value])
    else:
        array = real_array(missing if value is None else value, name)
    if array.shape not in ((), (m,)):
        raise InputError(f"`{name}` has shape {array.shape}: give one number or {m} numbers.")
    return np.broadcast_to(array, m)


def is_count(value: object) -> bool:
    """Return whether `value` is a positive integer."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(value > 0)


def positive(number: object, name: str, or_zero: bool = False) -> float:
    """Return the present value of a number or Constant. Raise unless it is positive and finite."""
    if isinstance(number, fem.Constant):
        number = number.value
    if not isinstance(number, ufl.core.expr.Expr) and number is not None:
        value = real_array(number, name)
        if value.ndim == 0 and (0 < value < np.inf or (or_zero and value == 0)):
            return float(value)
    wanted = "zero or a positive" if or_zero else "a positive"
    raise InputError(f"`{name}` is {number}: give {wanted}, finite number or Constant.")


def check_count(value: object, name: str, limit: int, cure: str) -> None:
    """Raise if the argument `name` has more than `limit` entries, before anything is copied."""
    scalar = isinstance(value, ufl.core.expr.Expr) or getattr(value, "ndim", 1) == 0
    if isinstance(value, Sized) and not scalar and len(value) > limit:
        raise InputError(
            f"`{name}` has {len(value):,} entries, and the limit is {limit:,}: {cure}."
        )


def evaluate_callable(
    function: Callable[[Array], object], x: Array, name: str, shape: tuple[int, ...]
) -> Array:
    """Return a callable's values at the columns of `x`, with one row or a row for each component.

    As in Function.interpolate, `x` has three rows. A single number gives the shape `(1, 1)`.
    """
    values = real_array(function(x), name)
    size = int(np.prod(shape))
    count = x.shape[1]
    if values.ndim == 0:
        return values.reshape(1, 1)
    if values.shape[-1] != count or values.size not in (count, size * count):
        raise InputError(
            f"The callable `{name}` must return one value for each column of its argument x, in "
            f"shape {(*shape, 'x.shape[1]')}."
        )
    return values.reshape(1 if values.size == count else size, count)


def on_mesh(expr: Expr, msh: mesh.Mesh) -> bool:
    """Return whether all Functions and geometric quantities in `expr` belong to `msh`."""
    return all(
        domain.ufl_cargo() is msh._cpp_object
        for terminal in traverse_unique_terminals(expr)
        if not isinstance(terminal, ufl.Constant)
        for domain in terminal.ufl_domains()
    )


def block_of(f: object, states: Sequence[fem.Function]) -> int | None:
    """Return the block of the state that `f` is, or is a view of; else `None`.

    A view, such as y.sub(0), shares the vector of its Function. This test holds on empty ranks too.
    `f` may also be the C++ object of a Function, as the value of a `fem.DirichletBC` is.
    """
    vector = getattr(getattr(f, "_cpp_object", f), "x", None)
    return next((k for k, y in enumerate(states) if vector is y._cpp_object.x), None)


def check_data(
    expr: Expr, name: str, states: Sequence[fem.Function] = (), unknowns: Collection[Expr] = ()
) -> None:
    """Raise unless all of `expr` but its `unknowns` is real data, and independent of the `states`.

    This is the one check of every argument that may hold UFL.
    """
    allowed = set(unknowns)
    for node in unique_pre_traversal(expr):
        if node._ufl_is_terminal_ and node in allowed:
            continue
        has_values = isinstance(node, fem.Function | fem.Constant)
        has_complex_values = has_values and np.dtype(node.dtype).kind == "c"
        if has_complex_values or isinstance(node, ufl.classes.ComplexValue | ufl.classes.Imag):
            raise _complex_error(name)
        if isinstance(node, ufl.classes.FormArgument | ufl.Constant) and not has_values:
            cure = "build it from numbers, coordinates, Constants and Functions"
            if allowed and not isinstance(node, ufl.Argument):
                cure = "list every control in `u`"
            raise InputError(f"`{name}` contains the symbol {node}, which has no values: {cure}.")
        block = block_of(node, states)
        if block is None:
            continue
        if states[block] in allowed:  # The block itself may occur, so this is a view of it.
            raise InputError(f"`{name}` uses y.sub(i) or y.split(): use ufl.split(y) instead.")
        raise depends_on_state(name)


def depends_on_state(name: str) -> InputError:
    """Return the error for data that holds the state, which a solve would take as fixed."""
    return InputError(
        f"`{name}` depends on the state `y`, which is unknown during a solve: for its present "
        "values use y.copy(). To bound an expression of the state and the controls, make that "
        "expression a further state, and bound it by a vd.Constraint."
    )


def _complex_error(name: str) -> InputError:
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
    """Raise unless the shape `found` is that of a scalar, or is `shape`."""
    if found not in ((), shape):
        wanted = f"a scalar or shape {shape}" if shape else "a scalar"
        raise InputError(f"`{name}` has shape {found}: give {wanted}.")


class UserField:
    """A scalar or tensor field that the user gave, ready to be sampled. Making one is collective.

    A scalar serves all components. A list gives each component its own entry.
    """

    def __init__(
        self,
        value: FieldData,
        name: str,
        msh: mesh.Mesh,
        shape: tuple[int, ...],
        missing: float = np.nan,
        states: Sequence[fem.Function] = (),
        jit: Jit | None = None,
    ) -> None:
        """In `value`, `None` stands for `missing`. It must not depend on the `states`."""
        self.name = name
        self.shape = shape
        self.size = int(np.prod(shape))
        # The kind of `value` decides which one of these four is used.
        self._entries: list[UserField] = []
        self._sampler: Sampler | None = None
        self._callable: Callable[[Array], object] | None = None
        self._numbers = np.zeros(0)
        if isinstance(value, list | tuple):
            _check_shape((len(value), *shape[1:]), name, shape)
            self._entries = [
                UserField(entry, name, msh, shape[1:], missing, states, jit) for entry in value
            ]
        elif isinstance(value, ufl.core.expr.Expr):
            check_field(value, name, msh, shape)
            check_data(value, name, states)
            self._sampler = Sampler(value, name, msh, jit or Jit())
        elif is_callable(value):
            self._callable = value
        else:
            self._numbers = real_array(missing if value is None else value, name)
            _check_shape(self._numbers.shape, name, shape)

    def sample(self, patch: Patch, points: Array) -> list[Array]:
        """Return the values at reference points of a patch, one array for each flat component.

        For P points on n entities, each has shape `(P, n)`, where an axis along which it cannot
        vary has length 1. Does not communicate.
        """
        if self._entries:
            return [values for entry in self._entries for values in entry.sample(patch, points)]
        if self._sampler is not None:
            values = self._sampler(patch, points)
        elif self._callable is not None:
            values = self._call(self._callable, patch.coordinates(points))
        else:
            values = list(self._numbers.reshape(-1, 1, 1))
        return values * (self.size // len(values))  # A scalar is repeated for all components.

    def finite_sample(self, patch: Patch, points: Array) -> list[Array]:
        """Return the values of `sample`, or raise if one of them is NaN or infinite."""
        values = self.sample(patch, points)
        if not all(np.isfinite(v).all() for v in values):
            raise InputError(f"`{self.name}` is NaN or infinite somewhere: give finite values.")
        return values

    def _call(self, function: Callable[[Array], object], x: Array) -> list[Array]:
        """Return the components of the user's callable at coordinates of shape `(gdim, P, n)`."""
        padded = np.zeros((3, x[0].size))
        padded[: len(x)] = x.reshape(len(x), -1)
        values = evaluate_callable(function, padded, self.name, self.shape)
        if values.size == 1:
            return [values]
        return list(values.reshape(len(values), *x.shape[1:]))


def read_points(points: npt.ArrayLike, gdim: int) -> Array:
    """Return the argument `points`, checked and padded with zeros to the shape `(n, 3)`."""
    x = real_array(points, "points")
    # A flat array is one point or none, or in 1D any number of them.
    if x.ndim == 1 and (gdim == 1 or x.size in (0, gdim)):
        x = x.reshape(-1, gdim)
    if x.ndim != 2 or x.shape[1] not in (gdim, 3) or not np.isfinite(x).all():
        raise InputError(f"`points` must be finite and have shape (n, {gdim}), not {x.shape}.")
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1])))
