"""Nonlinear forms in time: march through the intervals, and expand around the trajectory."""

from collections.abc import Iterator

import numpy as np

from ...arrays import Array
from ...errors import ConvergenceError
from ...parallel import anywhere
from ..snes import first_state, next_state
from .hessian import TimeHessian
from .stages import Interval
from .system import TimeStepping


class RelinearizedInTime(TimeStepping):
    """The quadratic model at a trajectory that moves; a `NonlinearModel` of SQP."""

    adjoint: Array
    # The slope and the shift at which the Hessian was assembled.
    _expanded: tuple[Array, float] | None = None

    def update(self, guess: Array | None = None) -> None:
        """Read the data. Without a `guess`, each interval's is the state at which it starts."""
        self._values, self._cold = self.read_boundary().reshape(self.shape), guess is None
        if guess is None:
            first = self._stages.evolution.interpolants(self.assembler.jit)
            start = self.assembler.layout.joined([f.x.array for f in first])
            guess = np.tile(start, self.time_grid.stages.size)
        self.offset, self.adjoint = guess, self.zeros()

    def _march(self, controls: Array, y: Array) -> Iterator[tuple[int, Interval]]:
        self.solves, self._stages.controls = self.solves + 1, controls
        for n in range(len(y)):
            yield n, Interval(self._stages, n, self._end(y, n - 1))

    def start(self, controls: Array) -> None:
        """Solve the state equation from the first guess, and expand around the solution."""
        y = self.offset.reshape(self.shape).copy()
        for n, interval in self._march(controls, y):
            if self._cold and n:
                y[n] = self._end(y, n - 1)
            try:
                guess, values = y[n].ravel(), self._values[n].ravel()
                y[n].flat = first_state(interval, 0 * guess, guess, values, "initial_state")
            except ConvergenceError as error:
                raise ConvergenceError(
                    f"{error} It failed after t = {self.time_grid.times[n]:g}: shorter steps may help."
                ) from None
        self.offset, self._cold = y.ravel(), False
        self.expand()

    def solve_state(self, controls: Array, guess: Array) -> Array | None:
        """The change from `offset` that solves the state equation; `None` if a step fails."""
        y = (self.offset + guess).reshape(self.shape)
        for n, interval in self._march(controls, y):
            state = next_state(interval, 0 * y[n].ravel(), y[n].ravel(), self._values[n].ravel())
            if state is None:
                return None
            y[n].flat = state
        return y.ravel() - self.offset

    def update_hessian(self, adjoint: Array | None = None, shift: float = 0.0) -> None:
        """M at `offset`, moved towards convexity by a `shift` from 0 to 1."""
        if adjoint is not None and self._expanded is not None and self._expanded[0] is self.slope:
            unchanged = self._expanded[1] == shift and np.array_equal(adjoint, self.adjoint)
            if not anywhere(self.comm, not unchanged):
                return
        self.adjoint = self.zeros() if adjoint is None else adjoint
        units = self._steps[0].operator.scaling.right[: self.shape[2]]
        visits = self.visits(self.offset, self.adjoint)
        self.hessian = TimeHessian(
            visits, self._objective, self._final, self._stages, (shift, units)
        )
        self._expanded = self.slope, shift

    @property
    def bilinear(self) -> bool:
        """Whether a control multiplies the state."""
        return self.equation.bilinear

    def cross_load(self) -> Array:
        """C u at the point of the last Hessian."""
        visits = self.visits(self.offset, self.adjoint)
        return np.concatenate([weight * self.equation.cross.vector() for _, _, weight in visits])

    def move(self, change: Array, controls: Array) -> None:
        """Expand around `offset + change` and these controls instead."""
        self.offset, self._stages.controls = self.offset + change, controls
        self.expand()
