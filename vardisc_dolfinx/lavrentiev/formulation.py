"""The constraint lower ≤ epsilon u + y ≤ upper, as bounds on the control w = epsilon u + y."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

from ..arrays import Array
from ..controls.combined import ControlMap
from ..controls.discretize import DiscreteField
from ..formulation.initial import coefficients
from ..formulation.solutions import Steady
from ..io.record import Record
from ..loading.recheck import Changed, check_boundary
from ..modeling.controls import positive
from ..optimize.continuation import falling, follow
from ..optimize.iterate import Iterate
from ..optimize.line_search import dual_search
from ..optimize.newton import Loop, Observer
from ..results.history import Step
from ..results.projection import Projection
from ..results.solution import BaseSolution, Solution
from ..solving.run import Request
from .constraint import Lavrentiev
from .model import Substituted, solution_norm
from .substitution import Substitution, check_supported


def _forcing(change: float) -> float:
    """The substitution magnifies errors of a step, so CG is more exact than elsewhere."""
    return max(min(1e-3, change**2), 1e-10) if change < 1 else 1e-3


class Regularized:
    """Newton's method for w, along a falling sequence of epsilons; a `Driver`."""

    quadratic = True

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
        plain, settings = self._read(), request.settings
        final = positive(self._constraint.epsilon, "epsilon")

        def start(epsilon: float, previous: Iterate | None) -> Iterate:
            model, controls = self._stage(epsilon)
            if previous is None and settings.notes.get("stage") == epsilon:
                return Iterate.resumed(model, controls, settings.notes)
            if previous is None:
                return Iterate.of_state(model, controls, self._first_state(plain, request.initial))
            # The same active sets: the weight of w's cost has grown a hundredfold.
            return Iterate.of_adjoint(model, controls, 100 * previous.adjoint)

        stages = falling(self._solution_norm, final)
        return follow(Loop(dual_search, _forcing), stages, start, settings, observe)

    def _read(self) -> ControlMap:
        """Read the present data, and return the map to u with the constraint's bounds."""
        self._check()  # The control may have been given bounds since.
        self._horizon.update()
        plain = self._horizon.read()
        self._substitution = Substitution(plain, self.model.layout, self.model.offset)
        self._mass = self._substitution.mass()
        self._solution_norm = solution_norm(self.model, self._mass, self._substitution.weight)
        return plain

    def _stage(self, epsilon: float) -> tuple[Substituted, ControlMap]:
        """Return the model and the controls' map for w = epsilon u + y."""
        substitution = self._substitution
        model = Substituted(
            self.model,
            self._mass,
            substitution.mass_times,
            substitution.alpha / (substitution.weight * epsilon),
            epsilon,
            substitution.reference_load,
        )
        return model, substitution.for_w(epsilon, self._solution_norm)

    def _first_state(self, plain: ControlMap, initial: Any) -> Array:
        if isinstance(initial, Solution):
            return self.model.assembler.homogeneous(initial.state)
        load = self._substitution.reference_load
        if initial is not None:
            load = self.model.load_of(coefficients(plain, initial, 0, self.model.assembler.jit))
        return self.model.solve(self.model.state_residual(self.model.zeros(), load))

    def _original(self, iterate: Iterate) -> tuple[ControlMap, Array, Array]:
        """The controls u, the state and the adjoint of the problem as the user stated it."""
        model, state = cast(Substituted, iterate.model), iterate.produced_state
        adjoint = model.original_adjoint(state, iterate.adjoint)
        return self._substitution.for_u(model.epsilon, state), state, adjoint

    def controls(self, iterate: Iterate) -> tuple[Any, ...]:
        """u = clip(-p / alpha, (lower - y) / epsilon, (upper - y) / epsilon)."""
        controls, _, adjoint = self._original(iterate)
        return self._horizon.controls(controls.at(adjoint))

    def norm(self, iterate: Iterate) -> float:
        """Return ‖u‖. The iterate itself knows only ‖w‖."""
        controls, _, adjoint = self._original(iterate)
        return controls.at(adjoint).norm

    @property
    def convex(self) -> bool:
        """Whether the problem is proved to be convex, for the data that was last read."""
        return self.model.hessian.proved

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> Solution:
        """The solution, with the constraint's multiplier."""
        epsilon = cast(Substituted, iterate.model).epsilon
        solution = self._solution(epsilon, *self._original(iterate), history)
        return replace(solution, certified=self.convex)

    def _solution(
        self,
        epsilon: float,
        controls: ControlMap,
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

    def marked(self, record: Record) -> Record:
        """Return the record as it is: Newton's method has notes that suit any data."""
        return record

    def fits(self, record: Record) -> bool:
        """Return whether the record's epsilon is one on the way to the present one."""
        epsilon, final = record.numbers["epsilon"], positive(self._constraint.epsilon, "epsilon")
        return falling(epsilon, final)[0] == epsilon

    def iterate_of(self, record: Record) -> Iterate:
        """Read the present data, and return the iterate that a record stands for."""
        state, epsilon = record.vectors["state"], record.numbers["epsilon"]
        if epsilon != positive(self._constraint.epsilon, "epsilon"):
            raise Changed(f"it is for an `epsilon` of {epsilon:g}")
        free = check_boundary(self.model.assembler, state, self._horizon.boundary_values())
        self._read()
        model, controls = self._stage(epsilon)
        adjoint = model.substituted_adjoint(free * state, record.vectors["adjoint"])
        return Iterate(model, controls, free * state, adjoint)

    def cost(self, state: Array) -> float:
        """Return `J` for a state of that iterate's model."""
        return self.model.cost(state)

    def constraints_at(self, iterate: Iterate, solution: BaseSolution) -> tuple[float, int | None]:
        """The projection itself meets the constraint."""
        return 0.0, None
