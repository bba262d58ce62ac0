"""Set the forms to the stages of a time interval."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ...arrays import Array
from ...forms.equation import Equation
from ...forms.evolution import Evolution
from ...modeling.time_grid import TimeGrid


class Stages:
    """Gives the forms the time, the state, its rate, the adjoint and the controls of each stage.

    Attributes:
        controls: The coefficients of all controls at all times. `None` leaves those in the forms.
    """

    def __init__(
        self,
        equation: Equation,
        evolution: Evolution,
        stationary: Sequence[bool],
        time_grid: TimeGrid,
    ) -> None:
        """`stationary` says for each control whether it has one value for all times."""
        self.equation = equation
        self.time_grid = time_grid
        self._evolution = evolution
        self._stationary = stationary
        self.controls: Array | None = None

    @contextmanager
    def with_controls(self, controls: Array | None) -> Iterator[None]:
        """Have other `controls` in a block."""
        held, self.controls = self.controls, controls
        try:
            yield
        finally:
            self.controls = held

    def visit(
        self, n: int, y: Array, before: Array | float, p: Array | None = None
    ) -> Iterator[tuple[int, float]]:
        """Set the forms to each stage of interval n in turn, and yield its number and its weight.

        The state `y` and the adjoint `p` have a row for each stage. `before` is y⁻, the state at
        the end of the interval before. For the first it is 0, and the forms have the initial state.
        """
        grid, equation, evolution = self.time_grid, self.equation, self._evolution
        for i, jump in enumerate(grid.scheme.jumps(y, before)):
            weight = float(grid.weights[n, i])
            grid.set(grid.stage_times[n, i])
            if not grid.autonomous:
                evolution.capacity.read()
            evolution.initial_jump_weight.value = (
                0.0 if n else grid.scheme.basis_at_start[i] / weight
            )
            equation.put(y[i], None if p is None else p[i])
            equation.put_rate(jump / weight)
            if self.controls is not None:
                equation.put_controls(self._of_stage(self.controls, n * len(y) + i))
            yield i, weight

    def _of_stage(self, controls: Array, stage: int) -> Array:
        """Return the coefficients at a stage. `controls` has each control with all its stages."""
        start, parts = 0, []
        for array, stationary in zip(self.equation.control_arrays, self._stationary, strict=True):
            first = start if stationary else start + stage * array.size
            parts.append(controls[first : first + array.size])
            start += array.size if stationary else self.time_grid.stage_times.size * array.size
        return np.concatenate(parts)
