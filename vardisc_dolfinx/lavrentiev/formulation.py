"""Newton's method for w = epsilon u + y, along a falling sequence of epsilons."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..controls.combined import ControlMap, ControlValues
from ..controls.discretize import DiscreteField
from ..controls.reader import FieldReader
from ..errors import InputError
from ..formulation.base import DataChanged, Formulation, StepNumbers, require_newton
from ..formulation.initial import Initial, initial_coefficients
from ..formulation.prescribed import Prescribed
from ..formulation.solutions import StationarySolutions
from ..io.record import ProblemDescription, Record
from ..modeling.data import positive
from ..models.discretization import Discretization
from ..models.stationary import StationarySystem
from ..optimize.continuation import continuation, falling
from ..optimize.iterate import Iterate
from ..optimize.line_search import dual_search
from ..optimize.newton import Iteration
from ..optimize.report import Observer, Report
from ..optimize.settings import Settings
from ..parallel import largest
from ..results.controls import ControlSeries
from ..results.history import Step
from ..results.projection import Projection
from ..results.solution import Solution
from .constraint import Lavrentiev
from .model import Substituted, solution_norm
from .substitution import Substitution


def _forcing(change: float) -> float:
    """Return CG's accuracy. The substitution magnifies a step's error, so it is higher here."""
    return max(min(1e-3, change**2), 1e-10) if change < 1 else 1e-3


_NEWTON = Iteration(dual_search, _forcing)


class LavrentievFormulation(Formulation[Solution]):
    """The optimizer's iterates are for w. Solutions and records are for the user's u."""

    system: StationarySystem
    _epsilon: float  # That of the iterate that was reported last.

    def __init__(self, system: StationarySystem, constraint: Lavrentiev) -> None:
        super().__init__(system, StationarySolutions(system))
        self._constraint = constraint
        self._control = _supported_control(system.discretization)
        states = system.discretization.statement.user_states
        self._reader = FieldReader(self._control.u.msh, states, system.assembler.jit)

    @property
    def _final_epsilon(self) -> float:
        return positive(self._constraint.epsilon, "epsilon")

    def optimize(
        self, method: str, initial: Initial, settings: Settings, observe: Observer
    ) -> Iterate:
        """Return the last iterate, for the user's epsilon.

        From a far start, epsilon falls from ‖S‖, where the constraint is nearly one on the control.
        """
        require_newton(method, "a state constraint")
        control_map, restart = self._update(), settings.restart

        def start(epsilon: float, previous: Iterate | None) -> Iterate:
            model, map_of_w = self._problem_for_w(epsilon)
            if previous is not None:
                # This gives the same active sets: the weight of w's cost has grown a hundredfold.
                return Iterate.of_adjoint(model, map_of_w, 100 * previous.adjoint)
            if (
                restart.newton
                and restart.continuation
                and restart.continuation.parameter == epsilon
            ):
                return Iterate.resumed(model, map_of_w, restart.newton)
            return Iterate.of_state(model, map_of_w, self._first_state(initial, control_map))

        def relay(report: Report) -> None:
            assert report.restart.continuation is not None
            self._epsilon = report.restart.continuation.parameter
            observe(report)

        final = self._final_epsilon
        epsilons = falling(self._solution_norm, final) if settings.far_start else [final]
        return continuation(_NEWTON, epsilons, start, settings, relay)

    def _update(self) -> ControlMap:
        """Read the present data, and return the map to u without the constraint."""
        _supported_control(self.system.discretization)  # It may have been given bounds since.
        self.model.update()
        control_map = self._read_substitution()
        self._mass = self._substitution.mass()
        self._solution_norm = solution_norm(self.model, self._mass, self._substitution.weight)
        return control_map

    def _read_substitution(self) -> ControlMap:
        """Read the control and the constraint, and return the map to u without the constraint."""
        PETSc.garbage_cleanup(self.comm)  # The models of earlier solves.
        free = self._control.read()
        bounds = self._reader.bounds(self._constraint.lower, self._constraint.upper, ())
        point = self.model.linearization_point
        self._substitution = Substitution(free, bounds, self.system.layout, point)
        return ControlMap(self.comm, [free])

    def _problem_for_w(self, epsilon: float) -> tuple[Substituted, ControlMap]:
        model = Substituted(self.model, self.system, self._substitution, self._mass, epsilon)
        return model, self._substitution.map_of_w(epsilon, self._solution_norm)

    def _first_state(self, initial: Initial, control_map: ControlMap) -> Array:
        """Return the state that `initial` stands for. By default, it is that of the reference."""
        model = self.model
        if isinstance(initial, Solution):
            return self.system.assembler.transferred_homogeneous(initial.state)
        load = self._substitution.reference_load
        if initial is not None:
            load = model.load_of(initial_coefficients(initial, control_map, self.system))
        return model.solve(model.state_residual(model.zeros(), load))

    def _adjoint_for_u(self, iterate: Iterate) -> Array:
        state = iterate.produced_state
        return self._substitution.adjoint_for_u(self._epsilon, state, iterate.adjoint)

    def _values_of_u(self, iterate: Iterate) -> ControlValues:
        """Return u = clip(-p / alpha, (lower - y) / epsilon, (upper - y) / epsilon)."""
        operator = self._substitution.operator_of_u(self._epsilon, iterate.produced_state)
        return ControlMap(self.comm, [operator]).at(self._adjoint_for_u(iterate))

    def controls(self, iterate: Iterate) -> tuple[ControlSeries, ...]:
        """Return u, for the iterate that was reported last."""
        return self.solutions.controls(self._values_of_u(iterate))

    def numbers(self, report: Report) -> StepNumbers:
        """Return ‖u‖ and its objective. The iterate itself knows only w."""
        values = self._values_of_u(report.iterate)
        state_cost = self._state_cost(report.iterate.produced_state)
        return StepNumbers(values.norm, state_cost + values.stated_cost())

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> Solution:
        """Return the iterate's solution, with the constraint's multiplier."""
        state, adjoint = iterate.produced_state, self._adjoint_for_u(iterate)
        solution = self._solution_for_u(self._epsilon, state, adjoint, history)
        return replace(solution, certified=self.convex)

    def _solution_for_u(
        self, epsilon: float, change: Array, adjoint: Array, history: tuple[Step, ...]
    ) -> Solution:
        of_u = self._substitution.operator_of_u(epsilon, change)
        of_multiplier = self._substitution.operator_of_multiplier(epsilon, of_u)
        solution = self._solution(ControlMap(self.comm, [of_u]).at(adjoint), change, history)
        return replace(
            solution,
            multiplier=Projection(of_multiplier, self.system.layout, adjoint),
            _record=replace(solution._record, parameters={"epsilon": epsilon}),
        )

    def violation_of(self, controls: Prescribed, state: Array) -> float:
        """Return by how much epsilon u + y passes its bounds."""
        epsilon, (u,) = self._final_epsilon, controls.fields(0)
        self.model.set_point(state, 0 * state)
        self._read_substitution()
        bounded = self._substitution.operator_of_u(epsilon, 0 * state)
        return epsilon * largest(self.comm, u.excess(bounded))

    def further_data(self) -> Iterator[tuple[str, object]]:
        """Yield the data of the constraint, and the boundary values, which it bounds as well."""
        constraint = self._constraint
        yield "`state_constraint`", [constraint.epsilon, constraint.lower, constraint.upper]
        bcs = self.system.discretization.statement.bcs
        yield "`bcs` of a problem with a `state_constraint`", [bc.g for bc in bcs]

    def description(self) -> ProblemDescription:
        """Return what a file's problem must share with this one."""
        return replace(super().description(), constraints=["Lavrentiev"])

    def restored(self, record: Record, history: tuple[Step, ...]) -> Solution:
        """Return the solution that the present data gives for a record, without a solve."""
        self._go_to(record)
        self._read_substitution()
        epsilon = record.parameters["epsilon"]
        return self._solution_for_u(epsilon, 0 * record.state, record.adjoint, history)

    def check_record(self, record: Record) -> None:
        """Also raise if it is for another epsilon."""
        epsilon = record.parameters["epsilon"]
        if epsilon != self._final_epsilon:
            raise DataChanged(f"it is for an `epsilon` of {epsilon:g}")
        super().check_record(record)

    def iterate_of(self, record: Record) -> Iterate:
        """Read the present data, and return the iterate for w that a record stands for."""
        epsilon = record.parameters["epsilon"]
        self._update()
        state = self.system.free * record.state
        adjoint = self._substitution.adjoint_for_w(epsilon, state, record.adjoint)
        return Iterate(*self._problem_for_w(epsilon), state, adjoint)

    def can_resume(self, record: Record) -> bool:
        """Return whether the record's epsilon is one on the way to the present one."""
        epsilon = record.parameters["epsilon"]
        return falling(epsilon, self._final_epsilon)[0] == epsilon


def _supported_control(discretization: Discretization) -> DiscreteField:
    """Return the one control of a problem. Raise unless a state constraint can go with it."""
    states, control = discretization.statement.states, discretization.fields.get(0)
    scalar_state = len(states) == 1 and not states[0].ufl_shape
    if (
        control is None
        or len(discretization.controls) > 1
        or control.u.ufl_shape
        or not scalar_state
    ):
        raise InputError(
            "`state_constraint` is supported only with a scalar state and one scalar Control: "
            "use vd.Constraint in `constraints`."
        )
    if any(i.integral_type() != "cell" for i in discretization.equation.actions[0].integrals()):
        raise InputError(
            "`state_constraint` is not supported with a boundary control: let u act under dx, or "
            "use vd.Constraint in `constraints`."
        )
    u = control.u
    unbounded = all(b is None or (isinstance(b, float) and np.isinf(b)) for b in (u.lower, u.upper))
    if not unbounded or u.sparsity != 0:
        raise InputError(
            "`state_constraint` is not supported together with control bounds or sparsity: leave "
            "`lower`, `upper` and `sparsity` of the Control unset, or use vd.Constraint."
        )
    return control
