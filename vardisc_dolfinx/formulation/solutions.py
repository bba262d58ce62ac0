"""The `Horizon` of a stationary problem."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..arrays import Array
from ..controls.combined import ControlMap, ControlValues
from ..errors import InputError
from ..forms.statement import Cost, Statement
from ..linalg.options import Options
from ..modeling.constraint import Constraint
from ..modeling.user_forms import UserForms
from ..models.discretization import Discretization
from ..models.objective import Objective
from ..models.relinearized import Relinearized
from ..models.stationary import Stationary
from ..results.history import Step
from ..results.projection import for_user
from ..results.solution import BaseSolution, Solution


class Steady:
    """A single state. Unless it is `linear`, the values in `y` are its first guess."""

    times, intervals = (), 0

    def __init__(self, model: Stationary, discretization: Discretization, cost: Cost) -> None:
        self.model, self.discretization, self.cost = model, discretization, cost
        self._layout, self.linear = model.layout, not isinstance(model, Relinearized)

    def kind(self) -> tuple[Any, ...]:
        """There are no times."""
        return ()

    def update(self, guess: Array | None = None) -> None:
        """Read the model's data."""
        given = [] if self.linear else self.discretization.statement.given
        self.model.update(
            self._layout.joined([y.x.array for y in given]) if guess is None else guess
        )

    def stand_at(self, state: Array, adjoint: Array) -> None:
        """Put the model at a point, for `read` and `solution` alone."""
        self.model.offset = state
        self.model.equation.put(state, adjoint)

    def boundary_values(self) -> Array:
        """Return the present ones, and zero at the free entries."""
        return self.model.assembler.boundary_values()

    def visits(self, state: Array) -> Iterator[None]:
        """Set the forms to a whole state, once."""
        self.model.equation.put(state)
        yield

    def read(self) -> ControlMap:
        """The controls' map."""
        return self.discretization.read()

    def nearest(self, initial: BaseSolution, name: str) -> Array:
        """The vector nearest to the state or the adjoint of an earlier solution."""
        if not isinstance(initial, Solution):
            raise InputError("`initial` is a solution in time: pass one of its controls instead.")
        assembler = self.model.assembler
        return (assembler.nearest if name == "state" else assembler.homogeneous)(
            getattr(initial, name)
        )

    def load_of(self, controls: Array) -> Array:
        """B u."""
        return self.model.load_of(controls)

    def controls(self, values: ControlValues) -> tuple[Any, ...]:
        """The controls as the user gets them."""
        return tuple(for_user(u, self._layout, values.adjoint) for u in values.controls.operators)

    def solution(self, values: ControlValues, state: Array, history: tuple[Step, ...]) -> Solution:
        """The solution with these controls and this state."""
        layout, whole = self._layout, state + self.model.offset
        return Solution(
            _record=self.discretization.record(values, self.times, whole, self.model.offset),
            state=layout.for_user(layout.to_local(whole), "state"),
            adjoint=layout.for_user(layout.to_local(values.adjoint), "adjoint"),
            controls=self.controls(values),
            objective=self.model.cost(state) + values.stated_cost(),
            history=history,
            certified=False,
            _alpha=values.controls.operators[0].alpha,
        )


def stated(forms: UserForms, options: Options, constraints: Sequence[Constraint] = ()) -> Steady:
    """Check and compile a problem."""
    statement = Statement(
        forms.F, forms.y, forms.controls, forms.bcs, forms.entity_maps, constraints
    )
    cost = statement.cost(forms.J, "J")
    linear = statement.is_linear_quadratic(cost)
    discrete = Discretization(statement, forms.jit)
    parts = discrete.equation, Objective(cost, discrete.equation), options
    return Steady((Stationary if linear else Relinearized)(*parts), discrete, cost)
