"""A stationary linear state equation with a convex quadratic cost."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..arrays import Array
from ..controls.amplitudes import AmplitudeMap
from ..controls.combined import Controls
from ..controls.discretize import Reader
from ..controls.field import Field
from ..errors import InputError
from ..optimize.iterate import Iterate
from ..optimize.loop import Observer
from ..optimize.methods import METHODS
from ..pde.stationary import Stationary
from ..results.projection import Projection
from ..results.solution import Solution, Step
from .run import Request


def public(controls: Controls, adjoint: Array) -> tuple[Any, ...]:
    """The controls of an adjoint, as the user gets them."""
    local, V = controls.layout.to_local(adjoint), controls.layout.V
    return tuple(
        kind.values(local)
        if isinstance(kind, AmplitudeMap)
        else Projection(cast(Field, kind), V, local)
        for kind in controls.operators
    )


def given_controls(initial: Any, count: int) -> list[Any]:
    """The argument `initial`, with one entry for each control."""
    # For a single control, a list of numbers or expressions holds its components.
    listed = isinstance(initial, list | tuple) and (
        count > 1 or any(isinstance(u, Projection | np.ndarray) for u in initial)
    )
    each = list(initial) if listed else [initial] * count
    if len(each) != count:
        raise InputError(f"`initial` has {len(each)} entries: give one for each of the controls.")
    return [u.expr if isinstance(u, Projection) else u for u in each]


class Linear:
    """The `Driver` that the other stationary ones build on."""

    certified = True

    def __init__(self, model: Stationary, readers: Sequence[Reader], y: fem.Function) -> None:
        self.model, self.y, self._readers = model, y, readers
        self.comm = model.comm

    def kind(self) -> tuple[Any, ...]:
        """What must be equal for one run to go on from the notes of another."""
        return type(self), self.y.function_space, self.model.assembler.fixed.tobytes()

    def read(self) -> Controls:
        """Bring the model up to date, and return the controls for the present data."""
        PETSc.garbage_cleanup(self.model.comm)
        operators = [read() for read in self._readers]
        self.model.update(self.guess())
        return Controls(self.model.layout, operators, self.model.assembler.mass)

    def guess(self) -> Array:
        """The state at which the forms are first evaluated."""
        return self.model.zeros()

    def warm_adjoint(self, controls: Controls, initial: Any) -> Array:
        """The adjoint that gives the control of an earlier solution, whatever alpha was."""
        scale = controls.operators[0].alpha / initial._alpha
        return scale * self.model.assembler.homogeneous(initial.adjoint)

    def first_load(self, controls: Controls, initial: Any) -> Array:
        """B u for the argument `initial`."""
        if initial is None:
            return controls.at(self.model.zeros()).load
        return controls.given_load(given_controls(initial, len(controls.operators)))

    def iterate(self, request: Request, observe: Observer) -> Iterate:
        """Run the method of the request."""
        controls, initial = self.read(), request.initial
        settings = request.settings_for(controls.operators[0].alpha)
        if settings.notes:
            start = Iterate.resumed(self.model, controls, settings.notes)
        elif isinstance(initial, Solution):
            start = Iterate.of_adjoint(self.model, controls, self.warm_adjoint(controls, initial))
        else:
            start = Iterate.of_load(self.model, controls, self.first_load(controls, initial))
        return METHODS[request.method](start, settings, observe)

    def controls(self, iterate: Iterate) -> tuple[Any, ...]:
        """The controls of an iterate."""
        return public(cast(Controls, iterate.control_map), iterate.adjoint)

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> Solution:
        """The solution with the state that the iterate's controls produce."""
        controls = cast(Controls, iterate.control_map)
        return self.packed(controls, iterate.produced_state, iterate.adjoint, history)

    def packed(
        self, controls: Controls, state: Array, adjoint: Array, history: tuple[Step, ...]
    ) -> Solution:
        """The solution for these vectors."""
        layout = self.model.layout
        return Solution(
            state=layout.function(state + self.model.offset, "state"),
            adjoint=layout.function(adjoint, "adjoint"),
            controls=public(controls, adjoint),
            objective=self.model.cost(state) + controls.cost(adjoint),
            history=history,
            certified=self.certified,
            _alpha=controls.operators[0].alpha,
        )
