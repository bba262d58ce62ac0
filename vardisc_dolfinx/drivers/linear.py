"""A stationary linear state equation with a convex quadratic cost."""

from typing import Any, cast

from ..arrays import Array
from ..controls.combined import Controls, ControlValues
from ..optimize.iterate import Iterate
from ..optimize.loop import Observer
from ..optimize.methods import METHODS
from ..pde.stationary import Stationary
from ..results.solution import Solution, Step
from .discretization import Discretization
from .run import Request


class Linear:
    """The `Driver` that the other stationary ones build on."""

    certified = True

    def __init__(self, model: Stationary, discretization: Discretization) -> None:
        self.model, self.discretization, self.comm = model, discretization, model.comm

    def kind(self) -> tuple[Any, ...]:
        """What must be equal for one run to go on from the notes of another."""
        spaces = [getattr(u, "function_space", u.ufl_shape) for u in self.model.equation.stand_ins]
        return type(self), *self.model.layout.spaces, *spaces, self.model.assembler.fixed.tobytes()

    def read(self, initial: Any = None) -> Controls:
        """Bring the model up to date, and return the controls for the present data."""
        self.model.update(self.guess(initial))
        return self.discretization.read()

    def guess(self, initial: Any) -> Array:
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
        return self.discretization.given_load(controls, initial)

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
        return self.discretization.public(cast(Controls, iterate.control_map), iterate.adjoint)

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> Solution:
        """The solution with the state that the iterate's controls produce."""
        return self.packed(cast(ControlValues, iterate.controls), iterate.produced_state, history)

    def packed(self, values: ControlValues, state: Array, history: tuple[Step, ...]) -> Solution:
        """The solution with these controls and this state."""
        controls, adjoint = values.controls, values.adjoint
        layout = self.model.layout
        state = state[: layout.owned_size]
        return Solution(
            state=layout.for_user(layout.to_local(state + self.model.offset), "state"),
            adjoint=layout.for_user(layout.to_local(adjoint), "adjoint"),
            controls=self.discretization.public(controls, adjoint),
            objective=self.model.cost(state) + values.cost,
            history=history,
            certified=self.certified,
            _alpha=controls.operators[0].alpha,
        )
