"""A linear parabolic state equation with a convex quadratic cost."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from ..arrays import Array
from ..controls.combined import Controls
from ..controls.intervals import TimeControls, shared
from ..errors import InputError
from ..optimize.iterate import Iterate
from ..optimize.loop import Observer
from ..optimize.methods import METHODS
from ..pde.clock import Clock
from ..pde.time_stepping import TimeStepping
from ..results.solution import Outcome, ParabolicSolution, Step
from ..spatial.layout import Layout
from .discretization import Discretization
from .run import Request


class Trajectory(Sequence[Any]):
    """Makes a new state for each access, so that the solution keeps its own data."""

    def __init__(self, layout: Layout, rows: list[Array], name: str) -> None:
        self._layout, self._rows, self._name = layout, rows, name

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, n: int | slice) -> Any:
        if isinstance(n, slice):
            return Trajectory(self._layout, self._rows[n], self._name)
        return self._layout.for_user(self._rows[n], self._name)


class InTime:
    """The `Driver` of parabolic problems."""

    def __init__(self, model: TimeStepping, discretization: Discretization, clock: Clock) -> None:
        self._model, self._discretization, self._clock = model, discretization, clock
        self._layout, self.comm = discretization.layout, model.comm

    def kind(self) -> tuple[Any, ...]:
        """What must be equal for one run to go on from the notes of another."""
        fixed, times = self._model.assembler.fixed, self._clock.times
        return *self._layout.spaces, fixed.tobytes(), times.tobytes()

    def _read(self) -> TimeControls:
        each: list[Controls] = []
        for t in self._clock.midpoints:
            self._clock.set(t)
            if each and self._clock.constant:
                each.append(each[-1])
            else:
                each.append(shared(self._discretization.read(), each and each[-1]))
        self._model.update()
        return TimeControls(each, self._clock.steps)

    def _start(self, controls: TimeControls, initial: Any) -> Iterate:
        model, clock = self._model, self._clock
        if initial is None:
            return Iterate.of_load(model, controls, controls.at(model.zeros()).load)
        if isinstance(initial, ParabolicSolution):
            nearest = np.searchsorted(initial.times[1:-1], clock.midpoints)
            rows = [model.assembler.homogeneous(initial.adjoint[int(n)]) for n in nearest]
            scale = controls.each[0].operators[0].alpha / initial._alpha
            return Iterate.of_adjoint(model, controls, scale * np.concatenate(rows))
        if isinstance(initial, Outcome):
            raise InputError("`initial` is a stationary solution: pass its control instead.")
        loads = []
        for t, step, each in zip(clock.midpoints, clock.steps, controls.each, strict=True):
            clock.set(t)
            loads.append(step * self._discretization.given_load(each, initial))
        return Iterate.of_load(model, controls, np.concatenate(loads))

    def iterate(self, request: Request, observe: Observer) -> Iterate:
        """Run the method of the request."""
        controls = self._read()
        settings = request.settings_for(controls.each[0].operators[0].alpha)
        if settings.notes:
            start = Iterate.resumed(self._model, controls, settings.notes)
        else:
            start = self._start(controls, request.initial)
        return METHODS[request.method](start, settings, observe)

    def controls(self, iterate: Iterate) -> tuple[Any, ...]:
        """For each control, its values on all intervals."""
        controls = cast(TimeControls, iterate.control_map)
        rows = [
            self._discretization.public(*pair)
            for pair in zip(controls.each, controls.rows(iterate.adjoint), strict=True)
        ]
        return tuple(
            np.array(u) if isinstance(u[0], np.ndarray) else u for u in zip(*rows, strict=True)
        )

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> ParabolicSolution:
        """The solution with the states that the iterate's controls produce."""
        controls, layout = cast(TimeControls, iterate.control_map), self._layout
        states = controls.rows(iterate.produced_state) + self._model.offsets
        return ParabolicSolution(
            times=self._clock.times.copy(),
            state=Trajectory(layout, [layout.to_local(row) for row in states], "state"),
            adjoint=Trajectory(
                layout,
                [layout.to_local(row) for row in controls.rows(iterate.adjoint)],
                "adjoint",
            ),
            controls=self.controls(iterate),
            objective=self._model.cost(states) + iterate.controls.cost,
            history=history,
            certified=True,
            _alpha=controls.each[0].operators[0].alpha,
        )
