"""The time grid, and the user's data that depends on time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..arrays import EPS
from ..errors import InputError
from ..parallel import collectively
from ..spatial.data import real_array
from .scheme import Scheme


class Clock:
    """Sets the user's data to a time.

    Attributes:
        times: The ends of the intervals.
        steps: Their lengths. Those that differ by rounding alone are made equal.
        scheme: The method in time.
        stages: The times at which data is read, with a row for each interval.
        weights: Their weights in an integral over time.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        times: Any,
        time: Any,
        update: Callable[[float], Any] | None,
        order: Any,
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
        self.now = float(t[0])
        lengths = np.diff(t)
        distinct = np.unique(lengths)
        firsts = distinct[np.r_[True, np.diff(distinct) > 16 * EPS * np.abs(t).max()]]
        self.steps = firsts[np.searchsorted(firsts, lengths, side="right") - 1]
        if order not in (1, 2) or isinstance(order, bool):
            raise InputError(f"`time_order` must be 1 or 2, not {order!r}.")
        self.scheme = scheme = Scheme(int(order))
        self.stages = np.outer(t[:-1], 1 - scheme.nodes) + np.outer(t[1:], scheme.nodes)
        self.weights = np.outer(self.steps, scheme.weights)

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

    def visits(self) -> Iterator[None]:
        """Set the data to each stage in turn."""
        for t in self.stages.flat:
            self.set(t)
            yield

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Leave the data at the time that it had."""
        before = None if self._time is None else float(self._time.value)
        try:
            yield
        finally:
            if before is not None:
                self.set(before)
