"""The time grid, and the user's data that depends on time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.corealg.traversal import traverse_unique_terminals

from ..arrays import EPS
from ..errors import InputError
from ..parallel import collectively
from ..spatial.data import real_array


class Clock:
    """Sets the user's data to a time.

    Attributes:
        times: The ends of the intervals.
        midpoints: The times at which each interval's data is read.
        steps: Their lengths. Those that differ by rounding alone are made equal.
    """

    def __init__(
        self, comm: MPI.Comm, times: Any, time: Any, update: Callable[[float], Any] | None
    ) -> None:
        self.times = t = real_array(times, "times")
        if t.ndim != 1 or len(t) < 2 or not np.isfinite(t).all() or (np.diff(t) <= 0).any():
            raise InputError(
                "`times` must be two or more numbers that increase, as np.linspace(0, T, N + 1)."
            )
        if time is not None and (not isinstance(time, fem.Constant) or time.ufl_shape):
            raise InputError(
                "`time` must be the scalar fem.Constant that stands for time in your forms."
            )
        if update is not None and not callable(update):
            raise InputError("`update` must be a function of the time, or None.")
        self._comm, self._time, self._update = comm, time, update
        self._copies: dict[Any, Any] = {}
        self.now = float(t[0])
        self.midpoints, lengths = (t[:-1] + t[1:]) / 2, np.diff(t)
        distinct = np.unique(lengths)
        firsts = distinct[np.r_[True, np.diff(distinct) > 16 * EPS * np.abs(t).max()]]
        self.steps = firsts[np.searchsorted(firsts, lengths, side="right") - 1]

    @property
    def constant(self) -> bool:
        """Whether no data depends on time."""
        return self._time is None and self._update is None

    @property
    def interval(self) -> int:
        """The interval that the present time lies in."""
        return int(np.searchsorted(self.times[1:-1], self.now))

    def set(self, t: float) -> None:
        """Make all data that of time t."""
        self.now = float(t)
        if self._time is not None:
            self._time.value = t
        if self._update is not None:
            with collectively(self._comm):
                self._update(float(t))

    def at_start(self, expr: ufl.core.expr.Expr, msh: mesh.Mesh) -> ufl.core.expr.Expr:
        """`expr` in terms of copies of its data, which `start` fills."""
        for f in traverse_unique_terminals(expr):
            if f in self._copies:
                continue
            if isinstance(f, fem.Function):
                self._copies[f] = fem.Function(f.function_space, name=f.name)
            elif isinstance(f, fem.Constant):
                self._copies[f] = fem.Constant(msh, f.value.copy())
        return ufl.replace(expr, self._copies)

    def start(self) -> None:
        """Keep the data of `at_start` as it is at the first time."""
        self.set(self.times[0])
        for f, copy in self._copies.items():
            if isinstance(f, fem.Function):
                copy.x.array[:] = f.x.array
            else:
                copy.value = f.value

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Leave the data at the time that it had."""
        before = None if self._time is None else float(self._time.value)
        try:
            yield
        finally:
            if before is not None:
                self.set(before)
