"""The constraint lower ≤ epsilon u + y ≤ upper, as bounds on the control w = epsilon u + y."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

from ..arrays import Array
from ..controls.combined import Controls
from ..controls.discretize import DiscreteField
from ..controls.lavrentiev import Substitution, check_supported
from ..declared.controls import positive
from ..declared.lavrentiev import Lavrentiev
from ..optimize.continuation import falling, follow
from ..optimize.iterate import Iterate
from ..optimize.loop import Loop, Observer
from ..optimize.step_sizes import dual_search
from ..pde.substituted import Substituted, solution_norm
from ..results.history import Step
from ..results.projection import Projection
from ..results.record import Record
from ..results.solution import Solution
from .run import Request
from .steady import Steady


def _forcing(change: float) -> float:
    """The substitution magnifies errors of a step, so CG is more exact than elsewhere."""
    return max(min(1e-3, change**2), 1e-10) if change < 1 else 1e-3


class Regularized:
    """Newton's method for w, along a falling sequence of epsilons; a `Driver`."""

    def __init__(self, horizon: Steady, constraint: Lavrentiev) -> None:
        self._horizon, self.model, self.comm = horizon, horizon.model, horizon.model.comm
        self.discretization = horizon.discretization
        statement, field = horizon.discretization.statement, horizon.discretization.controls[0]
        scalar = len(statement.states) == 1 and not statement.states[0].ufl_shape
        actions = self.model.equation.actions
        self._check = partial(check_supported, statement.controls, actions, scalar)
        self._check()
        assert isinstance(field, DiscreteField)
        field.bounded = self._constraint = constraint

    def kind(self) -> tuple[Any, ...]:
        """What must be equal for one run to go on from the notes of another."""
        return Lavrentiev, *self._horizon.discretization.kind()

    def iterate(self, request: Request, observe: Observer) -> Iterate:
        """Follow epsilon down from ‖S‖, where the constraint is nearly one on the control."""
        request.require_newton("a state constraint")
        self._check()  # The control may have been given bounds since.
        self._horizon.update()
        final, plain = positive(self._constraint.epsilon, "epsilon"), self._horizon.read()
        self._substitution = substitution = Substitution(
            plain, self.model.layout, self.model.offset
        )
        mass, settings = substitution.mass(), request.settings_for(substitution.alpha)
        norm = solution_norm(self.model, mass, substitution.weight)

        def start(epsilon: float, previous: Iterate | None) -> Iterate:
            coupling = substitution.alpha / (substitution.weight * epsilon)
            model = Substituted(
                self.model,
                mass,
                substitution.mass_times,
                coupling,
                epsilon,
                substitution.reference_load,
            )
            controls = substitution.for_w(epsilon, norm)
            if previous is None and settings.notes.get("stage") == epsilon:
                return Iterate.resumed(model, controls, settings.notes)
            if previous is None:
                return Iterate.of_state(model, controls, self._first_state(plain, request.initial))
            # The same active sets: the weight of w's cost has grown a hundredfold.
            return Iterate.of_adjoint(model, controls, 100 * previous.adjoint)

        return follow(Loop(dual_search, _forcing), falling(norm, final), start, settings, observe)

    def _first_state(self, plain: Controls, initial: Any) -> Array:
        if isinstance(initial, Solution):
            return self.model.assembler.homogeneous(initial.state)
        load = self._substitution.reference_load
        if initial is not None:
            load = self.model.load_of(self._horizon.discretization.given(plain, initial))
        return self.model.solve(self.model.state_defect(self.model.zeros(), load))

    def _original(self, iterate: Iterate) -> tuple[Controls, Array, Array]:
        """The controls u, the state and the adjoint of the problem as the user stated it."""
        model, state = cast(Substituted, iterate.model), iterate.produced_state
        adjoint = model.original_adjoint(state, iterate.adjoint)
        return self._substitution.for_u(model.epsilon, state), state, adjoint

    def controls(self, iterate: Iterate) -> tuple[Any, ...]:
        """u = clip(-p / alpha, (lower - y) / epsilon, (upper - y) / epsilon)."""
        controls, _, adjoint = self._original(iterate)
        return self._horizon.controls(controls.at(adjoint))

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> Solution:
        """The solution, with the constraint's multiplier."""
        return self._solution(
            cast(Substituted, iterate.model).epsilon, *self._original(iterate), history
        )

    def _solution(
        self,
        epsilon: float,
        controls: Controls,
        state: Array,
        adjoint: Array,
        history: tuple[Step, ...],
    ) -> Solution:
        solution = self._horizon.solution(controls.at(adjoint), state, history)
        field, record = self._substitution.multiplier(epsilon, controls), solution._record
        numbers = {**record.numbers, "epsilon": epsilon}
        return replace(
            solution,
            multiplier=Projection(field, self.model.layout, adjoint),
            _record=replace(record, problem=self.description(), numbers=numbers),
        )

    def description(self) -> dict[str, Any]:
        """What must be equal for one problem to read the file of another."""
        return self.discretization.description(()) | {"constraints": ["Lavrentiev"]}

    def restored(self, record: Record, history: tuple[Step, ...]) -> Solution:
        """The solution of a record, for the present data, without a solve."""
        state, adjoint, epsilon = (
            record.vectors["state"],
            record.vectors["adjoint"],
            record.numbers["epsilon"],
        )
        self._horizon.stand_at(state, adjoint)
        self._substitution = Substitution(self._horizon.read(), self.model.layout, state)
        controls = self._substitution.for_u(epsilon, 0 * state)
        return self._solution(epsilon, controls, 0 * state, adjoint, history)
