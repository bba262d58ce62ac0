"""The time-dependent control problem: check the input and put the parts together."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy.typing as npt
import ufl
from dolfinx import fem

from .errors import InputError
from .forms.statement import Statement
from .formulation.nonlinear import Rings
from .formulation.transient import Transient
from .io.paths import PathLike
from .jit import Jit, long_sums
from .linalg.options import Options
from .loading.load import load
from .modeling.attributes import FixedArguments
from .modeling.constraint import Constraint, check_constraints
from .modeling.controls import ControlSymbol, check_controls
from .modeling.dirichlet import ControlledBoundary
from .modeling.sensors import Sensors
from .modeling.time_grid import TimeGrid
from .models.constraints import DiscreteConstraint
from .models.discretization import Discretization
from .models.objective import Objective
from .models.time.nonlinear import RelinearizedInTime
from .models.time.stages import Stages
from .models.time.system import TimeStepping
from .results.history import Step
from .results.solution import ParabolicSolution
from .solving.run import Request, run


class ParabolicControlProblem(FixedArguments):
    """Minimize ∫ (J + the controls' cost) dt + final_cost, where (capacity ∂y/∂t, v) + F = 0.

    By default the state, the adjoint and the controls are constant in time on each interval, and
    its data is read at its midpoint. Arguments not listed are those of `ControlProblem`.

    Args:
        J: The cost per time, or `None`.
        F: The spatial part of the residual.
        y: The state. A successful solve leaves the final state in it.
        times: The N + 1 ends of the intervals, for N up to a million.
        initial_state: A number, a UFL expression, a Function or a callable of `x`. An expression
            may hold a control, which is then stationary.
        time: The `fem.Constant` that stands for time in forms, bounds and boundary values.
        update: Called with each time, after `time` is set, to refresh Functions such as the
            value of a boundary condition.
        final_cost: A cost of `y` at the end, of the same types as `J`.
        capacity: A number or UFL expression, which may hold `y`: a scalar, or a matrix for a
            system. For a blocked state, this and `initial_state` may be lists, by block.
        time_order: 1, or 2 for a state and an adjoint that are linear in time on each interval.
        state_constraint: Not supported in time.
    """

    @long_sums()
    def __init__(
        self,
        J: ufl.Form | Sensors | Sequence[ufl.Form | Sensors] | None,
        F: ufl.Form | Sequence[ufl.Form],
        y: fem.Function | Sequence[fem.Function],
        u: ControlSymbol | Sequence[ControlSymbol],
        *,
        times: npt.ArrayLike,
        initial_state: Any,
        bcs: Iterable[fem.DirichletBC | ControlledBoundary] | None = (),
        time: fem.Constant | None = None,
        update: Callable[[float], Any] | None = None,
        final_cost: Any = None,
        capacity: Any = 1.0,
        time_order: int = 1,
        constraints: Sequence[Constraint] = (),
        state_constraint: None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "vardisc_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        if state_constraint is not None:
            raise InputError(
                "`state_constraint` is not supported in time: use vd.Constraint in `constraints`."
            )
        limits, symbols = check_constraints(constraints, in_time=True), check_controls(u)
        statement = Statement(F, y, symbols, bcs, entity_maps, limits, (capacity, initial_state))
        self._statement, self._options = statement, Options(petsc_options, petsc_options_prefix)
        self._time_grid = TimeGrid(statement.layout.comm, times, time, update, time_order)
        costs = [statement.cost(J, "J")]
        costs += [] if final_cost is None else [statement.cost(final_cost, "final_cost")]
        statement.warn_unless_observed(*costs)
        self._costs, self._jit = costs, Jit.checked(form_compiler_options, jit_options)
        self._compile()

    @long_sums()
    def _compile(self) -> None:
        statement, time_grid, (running, *final) = self._statement, self._time_grid, self._costs
        linear, discrete = (
            statement.is_linear_quadratic(*self._costs),
            Discretization(statement, self._jit),
        )
        equation, evolution = discrete.equation, statement.evolution
        assert evolution is not None
        model = (TimeStepping if linear else RelinearizedInTime)(
            Stages(equation, evolution, statement.stationary, time_grid, self._options),
            Objective(running, equation, time_grid),
            Objective(final[0], equation, time_grid, final=True) if final else None,
        )
        bounded = [
            DiscreteConstraint(k, statement, discrete.assembler, time_grid)
            for k in range(len(statement.constraints))
        ]
        self._driver = Rings(Transient(model, discrete), linear, bounded)

    def _current(self) -> Rings[ParabolicSolution]:
        """Return the driver, compiled anew if the controls' data needs other forms."""
        if self._driver.discretization.outdated:
            self._compile()
        return self._driver

    def solve(
        self,
        *,
        method: str = "newton",
        initial: Any = None,
        tol: float | None = None,
        max_iterations: int = 200,
        callback: Callable[[Step], Any] | None = None,
        checkpoint: PathLike | None = None,
    ) -> ParabolicSolution:
        """As `ControlProblem.solve`, with norms over space and time. A PDE solve is a sweep."""
        request = Request.checked(
            method, initial, tol, max_iterations, callback, self._options, checkpoint
        )
        return self._solve(request)

    def _solve(self, request: Request) -> ParabolicSolution:
        with self._time_grid.running():
            return self._handed_over(run(self._current(), request, self._options))

    def load(self, path: PathLike) -> ParabolicSolution:
        """As `ControlProblem.load`."""
        with self._time_grid.running():
            return self._handed_over(load(self._current(), path, self._options))

    def _handed_over(self, solution: ParabolicSolution) -> ParabolicSolution:
        trajectory = solution._trajectory
        self._statement.hand_over(trajectory.state.inside(*trajectory.place(trajectory.times[-1])))
        return solution

    def estimate(self, solution: ParabolicSolution) -> NoReturn:
        """There is no estimate in time yet, so this raises an `InputError`."""
        raise InputError(
            "There is no estimate for a `solution` in time: compare the solutions on two meshes, "
            "and with two step sizes, instead."
        )
