"""From a control as the user declared it to its law for the present data."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..declared.controls import Amplitudes, Control, ControlSymbol, positive
from ..errors import InputError
from ..laws.sparse import Sparse
from ..pde.assembly import Assembler
from ..spatial.data import UserField
from .action import read_action
from .amplitudes import AmplitudeMap, amplitude_bounds
from .bounds import Bounds
from .field import make_field
from .protocol import ControlOperator

Reader = Callable[[], ControlOperator]


def check_controls(u: Any) -> list[ControlSymbol]:
    """The argument `u` as a list."""
    symbols = list(u) if isinstance(u, list | tuple) else [u]
    if not symbols or not all(isinstance(symbol, ControlSymbol) for symbol in symbols):
        raise InputError(
            "`u` must be a vd.Control, vd.Amplitudes or a list of them: a control is no Function."
        )
    if len(set(map(id, symbols))) < len(symbols):
        raise InputError("`u` lists a control twice: list each once.")
    return symbols


def make_readers(
    symbols: list[ControlSymbol],
    actions: list[ufl.Form],
    assembler: Assembler,
    y: fem.Function,
    bounded: Any = None,
) -> list[Reader]:
    """For each control, with its part of the state equation, a function that reads its data.

    `bounded` is an object whose `lower` and `upper` stand in for those of the control.
    """
    return [_reader(*pair, assembler, y, bounded) for pair in zip(symbols, actions, strict=True)]


def _reader(
    u: ControlSymbol, action: ufl.Form, assembler: Assembler, y: fem.Function, bounded: Any
) -> Reader:
    if isinstance(u, Control):
        return lambda: _field(u, action, y, bounded or u)
    assert isinstance(u, Amplitudes)
    unit = fem.Constant(u.msh, np.zeros(u.ufl_shape))
    load = assembler.compile(ufl.replace(action, {u: unit}), "F")

    def read() -> ControlOperator:
        (m,), alpha = u.ufl_shape, positive(u.alpha, "alpha")
        bounds, rows = (
            amplitude_bounds(u.lower, u.upper, m),
            np.empty((m, assembler.layout.owned_size)),
        )
        for i in range(m):
            unit.value = np.arange(m) == i
            rows[i] = load.vector()
        return AmplitudeMap(assembler.comm, alpha, rows, bounds)

    return read


def _field(u: Control, action: ufl.Form, y: fem.Function, bounded: Any) -> ControlOperator:
    bounds = Bounds(bounded.lower, bounded.upper, u.msh, u.ufl_shape)
    reference = UserField(u.reference, "reference", u.msh, u.ufl_shape, missing=0.0).compile()
    for given in (bounds.lower, bounds.upper, reference):
        if any(terminal is y for terminal in given.terminals()):
            raise InputError(
                f"`{given.name}` depends on the state `y`: for fixed data use y.copy(), and for a "
                "bound on the state use vd.Lavrentiev."
            )
    alpha, sparsity = positive(u.alpha, "alpha"), positive(u.sparsity, "sparsity", or_zero=True)
    field = make_field(y.function_space, read_action(u, action), alpha, bounds, reference, "y")
    # The margin keeps the control exactly zero where sparsity equals |p| up to rounding.
    return replace(field, law=Sparse(sparsity / alpha * (1 + 1e-13))) if sparsity else field
