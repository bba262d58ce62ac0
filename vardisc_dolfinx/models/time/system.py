"""The state equation and the cost over all time intervals, with the exact discrete adjoint."""

from collections.abc import Callable, Hashable, Iterator

import numpy as np
from petsc4py import PETSc

from ...arrays import Array, ByStage
from ...controls.combined import ControlMap
from ...controls.timeline import Timeline
from ...errors import ConvergenceError, InputError
from ...forms.statement import Cost
from ...linalg.budget import Budget, Budgeted
from ...linalg.matrices import megabytes
from ...linalg.options import Options
from ...memory import available_bytes
from ...modeling.time_grid import TimeGrid
from ...parallel import anywhere, largest
from .. import snes
from ..discretization import Discretization
from ..hessian import Hessian
from ..objective import Objective
from ..system import Made, System
from .hessian import TimeHessian
from .interval_equation import IntervalEquation
from .intervals import Intervals
from .operator import SpaceTimeOperator
from .stages import Stages

#: The memory for the matrices of the intervals on each rank, unless the user says otherwise.
MATRIX_MEGABYTES = 512
# The operators and their factors get this share of it, and the second derivatives the rest.
_FOR_OPERATORS = 0.6


class TimeSystem(System):
    """A `System` with the stages of all intervals. Its cost includes the final cost."""

    time_grid: TimeGrid

    def __init__(
        self,
        discretization: Discretization,
        running_cost: Cost,
        final_cost: Cost | None,
        time_grid: TimeGrid,
        options: Options,
        matrix_megabytes: float = MATRIX_MEGABYTES,
    ) -> None:
        statement, equation = discretization.statement, discretization.equation
        super().__init__(discretization, Objective(running_cost, equation, time_grid), time_grid)
        self._final = None
        if final_cost is not None:
            self._final = Objective(final_cost, equation, time_grid, final=True)
            self.objectives.append(self._final)
        assert statement.evolution is not None
        self._evolution = statement.evolution
        self._scheme = time_grid.scheme
        self._options = options
        self._stages = Stages(equation, self._evolution, statement.stationary, time_grid)
        self._budget = (1 - _FOR_OPERATORS) * matrix_megabytes
        self._intervals = Intervals(self._stages, options, _FOR_OPERATORS * matrix_megabytes)
        self._operator = SpaceTimeOperator(self._intervals.matrices, self._scheme)
        self._initial_size = self.assembler.compile(
            self._evolution.initial_norm_squared(equation.given), "initial_state"
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of intervals, of stages in each, and of a state's owned entries."""
        return len(self.time_grid.step_lengths), self._scheme.count, self.layout.owned_size

    def check_memory(self, trajectories: int) -> None:
        """Raise unless each rank has room for so many vectors over all times."""
        each = 8 * self.size
        if anywhere(self.comm, trajectories * each > available_bytes()):
            raise InputError(
                f"`times` has {self.shape[0]:,} intervals, so one trajectory takes "
                f"{largest(self.comm, each) / 2**30:.3g} GB on a rank, and this call holds "
                f"{trajectories} or more. That is beyond the memory: take longer steps, perhaps "
                "with time_order=2, a coarser mesh, or more machines."
            )

    def restart_signature(self) -> tuple[Hashable, ...]:
        """Return the signature of the spaces, the times, and which controls are stationary."""
        stationary = self.discretization.statement.stationary
        return *super().restart_signature(), self.time_grid.stage_times.tobytes(), *stationary

    def read_data(self) -> None:
        """Read the initial state and the capacity, and raise unless the former is finite."""
        self._stages.controls = None
        self._intervals.trim()
        self.time_grid.set(self.time_grid.times[0])
        self._evolution.read()
        self._initial_size.scalar()

    def boundary_values(self) -> Array:
        """Return the present boundary values of all stages, with zeros at the free entries."""
        values = np.empty((len(self.weights), self.layout.owned_size))
        for stage, _ in enumerate(self.time_grid.visit_stages()):
            values[stage] = self.assembler.boundary_values()
        return values.ravel()

    def default_guess(self) -> Array:
        """Return the initial state at all stages."""
        initial = self._evolution.interpolants(self.equation.given, self.assembler.jit)
        return np.tile(self.layout.owned_part([f.x.array for f in initial]), len(self.weights))

    def read_controls(self, state: Array, adjoint: Array | None) -> ControlMap:
        """Return the map of the controls of all times, for the present data."""
        discretization, bilinear = self.discretization, self.equation.bilinear
        # A control in the initial state acts on the first interval alone.
        same_data = self.time_grid.autonomous and not bilinear and not self._evolution.controls
        pairs = zip(discretization.controls, discretization.statement.stationary, strict=True)
        readers = [control.stage_reader(stationary) for control, stationary in pairs]
        for stage, _ in enumerate(self.visit_stages(state, adjoint)):
            if not (same_data and stage):
                PETSc.garbage_cleanup(self.comm)  # The couplings of earlier maps.
            for reader in readers:
                reader.read(same_data)
        starts = self.layout.owned_size * np.arange(len(self.weights) + 1)
        timeline = Timeline(self.comm, self.weights, starts, 2 if bilinear else 1)
        return ControlMap(self.comm, [reader.operator(timeline) for reader in readers])

    def _before(self, y: Array, n: int) -> Array | float:
        """Return y⁻ of interval n, as `Stages.visit` takes it, for a state of `shape`."""
        return self._scheme.at_end(y[n - 1]) if n else 0.0

    def _visit(
        self, state: Array, adjoint: Array | None = None
    ) -> Iterator[tuple[int, int, float]]:
        """Set the forms to each stage in turn, and yield its interval, number and weight."""
        y = state.reshape(self.shape)
        for n in range(len(y)):
            p = None if adjoint is None else adjoint.reshape(self.shape)[n]
            for i, weight in self._stages.visit(n, y[n], self._before(y, n), p):
                yield n, i, weight

    def visit_stages(self, state: Array, adjoint: Array | None = None) -> Iterator[float]:
        """Set the forms and the user's data to each stage in turn, and yield its weight."""
        return (weight for _, _, weight in self._visit(state, adjoint))

    def visit_end(self, state: Array) -> None:
        """Set the forms to the final time and the final state."""
        self.time_grid.set(self.time_grid.times[-1])
        self.equation.put(self._scheme.at_end(state.reshape(self.shape)[-1]))

    def put_controls(self, controls: Array) -> None:
        """Give the forms these controls, at each stage that is visited from now on."""
        self._stages.controls = controls

    def load_of(self, state: Array, controls: Array) -> Array:
        """Return B u. The controls of all times are not kept in memory afterwards."""
        load = super().load_of(state, controls)
        self._stages.controls = None
        return load

    def cost(self, state: Array) -> float:
        """Return the running cost plus the final cost."""
        cost = super().cost(state)
        if self._final is not None:
            self.visit_end(state)
            cost += self._final.value()
        return cost

    def _add_final_gradient(self, state: Array, gradient: Array) -> None:
        """Add the derivative of the final cost to a vector."""
        if self._final is not None:
            self.visit_end(state)
            gradient.reshape(self.shape)[-1] += np.outer(
                self._scheme.basis_at_end, self._final.gradient()
            )

    def whole_residuals(
        self, state: Array, adjoint: Array, controls: ByStage
    ) -> tuple[Array, Array]:
        """Return -F(y, u) and J_y - F_yᵀp without any matrix, and without boundary conditions."""
        equation, scheme, p = self.equation, self._scheme, adjoint.reshape(self.shape)
        of_state, of_adjoint = np.zeros(self.shape), np.zeros(self.shape)
        for n, i, weight in self._visit(state):
            equation.put_controls(controls(n * scheme.count + i))
            of_state[n, i] = weight * (equation.action.vector() - equation.uncontrolled.vector())
            gradient = self._objective.gradient()
            of_adjoint[n, i] += weight * (
                gradient - equation.operator_times(p[n, i], transpose=True)
            )
            # The rate of this stage depends on all stages of its interval, and of the one before.
            stored = equation.capacity_times_adjoint.vector()
            of_adjoint[n] -= np.outer(scheme.matrix[i], stored)
            if n:
                of_adjoint[n - 1] += np.outer(
                    scheme.basis_at_start[i] * scheme.basis_at_end, stored
                )
        self._add_final_gradient(state, of_adjoint)
        return of_state.ravel(), of_adjoint.ravel()

    @property
    def operator(self) -> SpaceTimeOperator:
        """K = F_y, where each interval's was last assembled."""
        return self._operator

    def assemble_operator(self, state: Array) -> None:
        """Make `operator` that of this state. The factors of unchanged intervals stay."""
        y = state.reshape(self.shape)
        for n in range(len(y)):
            self._intervals.assemble(n, y[n], self._before(y, n))

    def source_and_gradient(self, state: Array) -> tuple[Array, Array]:
        """Return f = -F(y, 0), and the derivative g of the running and the final cost."""
        source, gradient = super().source_and_gradient(state)
        self._add_final_gradient(state, gradient)
        return source, gradient

    def cost_hessian(self, state: Array) -> TimeHessian:
        """Return M = J_yy for a quadratic cost. Raise if that shows itself not to be convex."""
        return self._hessian(state, None, lambda cost: cost.convex_hessian(self._options))

    def lagrangian_hessian(self, state: Array, adjoint: Array) -> TimeHessian:
        """Return M = J_yy - pᵀF_yy."""
        return self._hessian(state, adjoint, Objective.lagrangian_hessian)

    def _hessian(
        self, state: Array, adjoint: Array | None, hessian_of: Callable[[Objective], Hessian]
    ) -> TimeHessian:
        """Return M with `hessian_of` each stage's cost. Stages with equal data share theirs."""
        objective, budget = self._objective, self.new_budget()
        mixed_form = self.equation.state_rate_hessian
        stages: list[Budgeted[Hessian]] = []
        mixed, verdicts = {}, []
        for n, i, _ in self._visit(state, adjoint):
            number = len(stages)
            if not stages or objective.stale():
                hessian = hessian_of(objective)
                verdicts.append((hessian.convex, hessian.proved))
                size = hessian.megabytes() if stages else 0.0  # The first one is always kept.
                remake = self.repeated(objective.lagrangian_hessian, state, adjoint, number)
                stage = Budgeted.if_room(hessian, budget, size, remake)
            stages.append(stage)
            if (matrix := mixed_form.matrix()) is not None:
                again = self.repeated(mixed_form.matrix, state, adjoint, number)
                mixed[n, i] = Budgeted.if_room(matrix, budget, megabytes(matrix), again)
        final = Hessian(None, self.assembler)
        if self._final is not None:
            self.visit_end(state)
            final = hessian_of(self._final)
        return TimeHessian(self.time_grid, self.layout, stages, final, mixed, verdicts)

    def new_budget(self) -> Budget:
        """Return a budget for the Hessians, or for the derivatives by discretized controls."""
        return Budget(self._budget / 2 if self.discretization.discretized else self._budget)

    def repeated(
        self, make: Callable[[], Made], state: Array, adjoint: Array | None, stage: int
    ) -> Callable[[], Made]:
        """Return a function that calls `make` with the forms set to a stage, as they are now."""
        controls, (n, i) = self._stages.controls, divmod(stage, self._scheme.count)

        def again() -> Made:
            y = state.reshape(self.shape)
            p = None if adjoint is None else adjoint.reshape(self.shape)[n]
            with self._stages.with_controls(controls):
                visits = self._stages.visit(n, y[n], self._before(y, n), p)
                return next(make() for visited, _ in visits if visited == i)

        return again

    def _march(self, controls: Array, y: Array) -> Iterator[tuple[int, IntervalEquation]]:
        """Yield each interval's number and equation. The caller puts its solution into `y`."""
        self.solves += 1
        self.put_controls(controls)
        for n in range(len(y)):
            yield n, IntervalEquation(self._intervals, n, self._before(y, n))

    def first_state(
        self, controls: Array, guess: Array, values: Array, default: bool, name: str = "initial"
    ) -> Array:
        """Return the state with the boundary `values`, one interval after another.

        The state at which an interval starts is a better guess than the `default` one.
        """
        y, values = guess.reshape(self.shape).copy(), values.reshape(self.shape)
        no_load = np.zeros(y[0].size)
        for n, equation in self._march(controls, y):
            if default and n:
                y[n] = self._before(y, n)
            try:
                y[n].flat = snes.first_state(
                    equation, no_load, y[n].ravel(), values[n].ravel(), "initial_state", name
                )
            except ConvergenceError as error:
                start = self.time_grid.times[n]
                raise ConvergenceError(
                    f"{error} It failed after t = {start:g}: shorter steps may help."
                ) from None
        return y.ravel()

    def next_state(self, controls: Array, guess: Array, values: Array) -> Array | None:
        """Return the same from a good guess, in its memory; `None` if an interval fails."""
        y, values = guess.reshape(self.shape), values.reshape(self.shape)
        no_load = np.zeros(y[0].size)
        for n, equation in self._march(controls, y):
            state = snes.next_state(equation, no_load, y[n].ravel(), values[n].ravel())
            if state is None:
                return None
            y[n].flat = state
        return y.ravel()
