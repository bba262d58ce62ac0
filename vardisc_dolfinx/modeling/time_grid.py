"""The time grid, and the user's data that depends on time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..arrays import EPS, Array
from ..errors import InputError, warn
from ..parallel import collectively, total
from .arguments import synchronize
from .data import check_count, real_array
from .time_scheme import TimeScheme

# Each interval has its own data, and Python visits them one by one.
MAX_INTERVALS = 1_000_000
# Steps are made equal only if that changes none by more than this share of its length.
_SAME_STEP = 1e-10
# The rounding error of a step, relative to the largest time.
_ROUNDING = 16 * EPS


class TimeGrid:
    """The intervals and their stages. It also sets the user's data to a time.

    Attributes:
        times: The ends of the intervals.
        step_lengths: Their lengths. Those that differ by rounding alone are made equal.
        scheme: The method in time.
        stage_times: The times at which data is read, with a row for each interval.
        weights: Their weights in an integral over time.
        time: The user's Constant for the time, if there is one.
        now: The time to which the data was last set.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        times: npt.ArrayLike,
        time: fem.Constant | None,
        update: Callable[[float], object] | None,
        order: int,
        after_update: Callable[[], None],
    ) -> None:
        """Check the arguments `times`, `time`, `update` and `time_order` of a problem in time."""
        if time is not None and (not isinstance(time, fem.Constant) or time.ufl_shape):
            raise InputError(
                "`time` must be the scalar fem.Constant that stands for time in your forms."
            )
        if update is not None and not callable(update):
            raise InputError("`update` must be a function of the time, or None.")
        if order not in (1, 2) or isinstance(order, bool):
            raise InputError(f"`time_order` must be 1 or 2, not {order!r}.")
        self._comm = comm
        self._given_times = times
        self.time = time
        self._update = update
        self._after_update = after_update
        self.scheme = TimeScheme(int(order))
        self._read_times()

    def _read_times(self) -> None:
        """Build the grid from the present values of the argument `times`."""
        cure = "take longer steps, perhaps with time_order=2"
        with collectively(self._comm):
            check_count(self._given_times, "times", MAX_INTERVALS + 1, cure)
            t = real_array(self._given_times, "times")
        synchronize(self._comm, times=t)
        t = total(self._comm, t, MPI.MAX)  # Rounding decides which steps count as equal.
        if t.ndim != 1 or len(t) < 2 or not np.isfinite(t).all() or (np.diff(t) <= 0).any():
            raise InputError(
                "`times` must be two or more numbers that increase, as np.linspace(0, T, N + 1)."
            )
        self.times = t
        self.step_lengths = _step_lengths(t)
        self.now = float(t[0])
        nodes = self.scheme.nodes
        self.stage_times = np.outer(t[:-1], 1 - nodes) + np.outer(t[1:], nodes)
        self.weights = np.outer(self.step_lengths, self.scheme.weights)

    @property
    def arguments(self) -> tuple[object, object]:
        """The user's `times` and `time`."""
        return self._given_times, self.time

    @property
    def autonomous(self) -> bool:
        """Whether no data depends on time."""
        return self.time is None and self._update is None

    @property
    def interval(self) -> int:
        """The index of the interval that holds `now`."""
        return int(np.searchsorted(self.times[1:-1], self.now))

    def set(self, t: float) -> None:
        """Set the Constant `time` to t, and call the user's `update(t)`. This is collective."""
        self.now = float(t)
        if self.time is not None:
            self.time.value = t
        if self._update is not None:
            with collectively(self._comm):
                self._update(float(t))
            self._after_update()

    def visit_stages(self) -> Iterator[None]:
        """Yield once for each stage of each interval, with the data set to its time."""
        for t in self.stage_times.flat:
            self.set(t)
            yield

    @contextmanager
    def running(self) -> Iterator[None]:
        """Enclose a solve or a load: read `times` anew, and afterwards restore the data's time."""
        self._read_times()
        before = None if self.time is None else float(self.time.value)
        try:
            yield
        finally:
            if self.time is not None and before is not None:
                self._go_back(before)
                self.time.value = before

    def _go_back(self, t: float) -> None:
        """Set the data to the time of the grid that is nearest to t, and only warn if that fails.

        `update` may know nothing beyond `times`, and its failure here must cost no solution.
        """
        t = float(np.clip(t, self.times[0], self.times[-1]))
        try:
            self.set(t)
        except Exception as error:
            warn(f"`update` could not bring its data back to t = {t:g}: {error!r}")


def _step_lengths(times: Array) -> Array:
    """Return the intervals' lengths. Each is the least of those that equal it but for rounding."""
    distinct, which = np.unique(np.diff(times), return_inverse=True)
    rounding = _ROUNDING * np.abs(times).max()
    least = distinct[0]
    for k, length in enumerate(distinct):
        if length - least > min(rounding, _SAME_STEP * least):
            least = length
        distinct[k] = least
    return distinct[which]
