"""Make sure that the user's arguments mean the same on all ranks, and what they meant at first.

Each rank computes with its own copy of a number, and with its own ghosts of a Function. Copies that
differ would give the answer to no problem at all, or lead the ranks into different calls.
"""

import hashlib
import math
import operator
import os
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, TypeGuard

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem
from ufl.classes import RealValue
from ufl.corealg.traversal import unique_pre_traversal

from ..aliases import Expr
from ..arrays import UNBOUNDED, Array
from ..errors import InputError
from ..parallel import anywhere, total
from .attributes import Settable
from .data import is_callable
from .dirichlet import ControlledBoundary

# Numbers that each rank has computed for itself may differ by this share.
_ROUNDING = 1e-12
# The entries of these lists are data, which each solve reads.
_READ_ANEW = "capacity", "initial_state"
# These arguments belong to the start alone.
_READ_ONCE = "y", "initial_state"


def parts(value: object) -> Iterator[object]:
    """Yield the objects in nested lists, in boundary conditions and in our declarations.

    A form gives its integrands. The value of a `fem.DirichletBC` is a C++ object.
    """
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, Settable | ControlledBoundary) and not isinstance(
        value, ufl.core.expr.Expr
    ):
        value = list(vars(value).values())
    if isinstance(value, list | tuple):
        for entry in value:
            yield from parts(entry)
    elif isinstance(value, ufl.Form):
        yield from (integral.integrand() for integral in value.integrals())
    elif not isinstance(value, ufl.Measure):  # It holds no data, though it can be called.
        yield value.g if isinstance(value, fem.DirichletBC) else value


def leaves(value: object) -> Iterator[object]:
    """Yield the `parts`, with the numbers and symbols of their UFL in one order on all ranks."""
    expressions = []
    for part in parts(value):
        if isinstance(part, ufl.core.expr.Expr):
            expressions.append(part)
        else:
            yield part
    nodes = [node for each in expressions for node in unique_pre_traversal(each)]
    operands = (operand for node in nodes for operand in node.ufl_operands)
    yield from sorted(float(x) for x in (*expressions, *operands) if isinstance(x, RealValue))
    yield len(nodes)  # UFL drops a term that has the factor 0, and a factor of 1.
    found = {id(node): node for node in nodes}
    for kind in (ufl.Constant, ufl.Coefficient):
        yield from sorted((t for t in found.values() if isinstance(t, kind)), key=kind.count)


def _is_function(leaf: object) -> TypeGuard[fem.Function]:
    return isinstance(leaf, fem.Function | cpp.fem.Function_float64)


def _is_constant(leaf: object) -> TypeGuard[fem.Constant]:
    return isinstance(leaf, fem.Constant | cpp.fem.Constant_float64)


def values_of(leaf: object) -> Array | None:
    """Return the array of a Function, a Constant or the C++ object of either; else `None`."""
    if _is_function(leaf):
        return leaf.x.array
    return leaf.value if _is_constant(leaf) else None


def _as_numbers(leaf: object) -> Array:
    """Return the numbers that a leaf has on every rank. Other objects only differ from `None`."""
    if isinstance(leaf, str | os.PathLike):
        leaf = zlib.crc32(os.fsencode(leaf))
    elif _is_constant(leaf):
        leaf = leaf.value
    if isinstance(leaf, int) or hasattr(type(leaf), "__array__"):
        values = np.asanyarray(leaf)
        if values.dtype.kind in "biuf":
            return np.ma.filled(values.astype(np.float64), np.nan).ravel()
    return np.array([math.nan if leaf is None else 0.0])


def synchronize(comm: MPI.Comm, **arguments: object) -> None:
    """Give the ghosts of all Functions their owners' values, and raise if a number differs."""
    if comm.size == 1:
        return
    numbers, digest = {}, hashlib.sha256()
    functions: list[fem.Function] = []
    for name, value in arguments.items():
        each = list(leaves(value))
        floats = [leaf for leaf in each if isinstance(leaf, float)]  # A long list has only these.
        others = (_as_numbers(leaf) for leaf in each if not isinstance(leaf, float))
        numbers[name] = np.nan_to_num(np.concatenate([floats, *others]), nan=-UNBOUNDED)
        digest.update(numbers[name])
        functions += filter(_is_function, each)
    short = int.from_bytes(digest.digest()[:6])  # A double holds so many bytes.
    if total(comm, [short, -short], MPI.MAX).sum():
        for name, values in numbers.items():
            _check_same(comm, name, values)
    for f in functions:
        f.x.scatter_forward()


def _check_same(comm: MPI.Comm, name: str, values: Array) -> None:
    """Raise unless all ranks have these values, up to rounding."""
    if not total(comm, [len(values), -len(values)], MPI.MAX).sum():
        high, minus_low = total(comm, [values, -values], MPI.MAX)
        if np.isclose(high, -minus_low, _ROUNDING, 0.0).all():
            return
    raise InputError(
        f"`{name}` differs between the ranks: give all of them the same. A number from "
        "fem.assemble_scalar or from the mesh is one rank's share, and needs comm.allreduce."
    )


class Arguments:
    """The user's own objects behind a problem, by the names of their arguments."""

    def __init__(self, comm: MPI.Comm, controls: Sequence[Settable], **given: object) -> None:
        """This is collective, and must come before anything else is made of the arguments."""
        self._comm = comm
        self._controls = controls
        self._given = given
        self._entries = {k: list(v) for k, v in self._given.items() if isinstance(v, list)}
        self.read()

    def read(self) -> None:
        """Begin a call. Raise if a list that the forms were compiled from has other entries."""
        for name, entries in self._entries.items():
            now: Any = self._given[name]
            changed = len(now) != len(entries) or any(map(operator.is_not, now, entries))
            if name not in _READ_ANEW and anywhere(self._comm, changed):
                raise InputError(
                    f"The list `{name}` has other entries than when the problem was made: make a "
                    f"new problem. To keep this one as it was, give it a copy, as list({name})."
                )
        synchronize(self._comm, **self._given, **self._of_controls())
        self._updatable: dict[str, list[object]] = {}

    def after_update(self) -> None:
        """`synchronize` the Functions and Constants, which the user's `update` may have changed."""
        if self._comm.size == 1:
            return
        self._updatable = self._updatable or {
            name: [leaf for leaf in leaves(value) if values_of(leaf) is not None]
            for name, value in self._given.items()
        }
        synchronize(self._comm, **self._updatable, **self._of_controls())

    def _of_controls(self) -> dict[str, list[object]]:
        """Return each attribute of the controls, with its value in all of them."""
        names = dict.fromkeys(name for u in self._controls for name in u._settable)
        return {name: [getattr(u, name, None) for u in self._controls] for name in names}

    def may_hide_data(self) -> bool:
        """Return whether they hold a Python function or an array, which may read other data."""
        found = parts([list(self._given.values()), list(self._of_controls().values())])
        return any(is_callable(part) or isinstance(part, np.ndarray) for part in found)

    def expressions(self) -> list[Expr]:
        """Return all UFL that a solve reads at each time."""
        given = [value for name, value in self._given.items() if name not in _READ_ONCE]
        found = parts([given, list(self._of_controls().values())])
        return [part for part in found if isinstance(part, ufl.core.expr.Expr)]
