"""A linear parabolic state equation with a convex quadratic cost."""

from collections.abc import Sequence
from typing import Any, cast, overload

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..arrays import Array
from ..controls.combined import Controls
from ..controls.discretize import Reader
from ..controls.intervals import TimeControls, shared
from ..controls.protocol import ControlOperator
from ..errors import InputError
from ..optimize.iterate import Iterate
from ..optimize.loop import Observer
from ..optimize.methods import METHODS
from ..pde.clock import Clock
from ..pde.time_stepping import TimeStepping
from ..results.solution import Outcome, ParabolicSolution, Step
from ..spatial.layout import new_function
from .linear import given_controls, public
from .run import Request


class Trajectory(Sequence[fem.Function]):
    """Makes a new Function for each access, so that the solution keeps its own data."""

    def __init__(self, V: fem.FunctionSpace, rows: list[Array], name: str) -> None:
        self._V, self._rows, self._name = V, rows, name

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, n: int) -> fem.Function: ...
    @overload
    def __getitem__(self, n: slice) -> "Trajectory": ...
    def __getitem__(self, n: int | slice) -> Any:
        if isinstance(n, slice):
            return Trajectory(self._V, self._rows[n], self._name)
        row = self._rows[n]
        function = new_function(self._V, self._name)
        function.x.array[:] = row
        return function


class InTime:
    """The `Driver` of parabolic problems."""

    def __init__(
        self,
        model: TimeStepping,
        readers: Sequence[Reader],
        clock: Clock,
    ) -> None:
        self._model, self._readers, self._clock = model, readers, clock
        self._layout = model.assembler.layout
        self.comm = model.comm

    def kind(self) -> tuple[Any, ...]:
        """What must be equal for one run to go on from the notes of another."""
        return self._layout.V, self._model.assembler.fixed.tobytes(), self._clock.times.tobytes()

    def _read(self) -> TimeControls:
        PETSc.garbage_cleanup(self._model.comm)
        operators: list[list[ControlOperator]] = []
        for t in self._clock.midpoints:
            self._clock.set(t)
            repeat = operators and self._clock.constant
            operators.append(
                operators[-1]
                if repeat
                else shared([read() for read in self._readers], operators and operators[-1])
            )
        self._model.update()
        return TimeControls(
            [Controls(self._layout, k, self._model.assembler.mass) for k in operators],
            self._clock.steps,
        )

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
        given, loads = given_controls(initial, len(self._readers)), []
        for t, step, each in zip(clock.midpoints, clock.steps, controls.each, strict=True):
            clock.set(t)
            loads.append(step * each.given_load(given))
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
            public(*pair)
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
            state=Trajectory(layout.V, [layout.to_local(row) for row in states], "state"),
            adjoint=Trajectory(
                layout.V,
                [layout.to_local(row) for row in controls.rows(iterate.adjoint)],
                "adjoint",
            ),
            controls=self.controls(iterate),
            objective=self._model.cost(states) + controls.cost(iterate.adjoint),
            history=history,
            certified=True,
            _alpha=controls.each[0].operators[0].alpha,
        )
