"""The time-dependent control problem: check the input and put the parts together."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from .declared.controls import ControlSymbol, check_controls
from .declared.dirichlet import ControlledBoundary
from .declared.sensors import Sensors
from .drivers.discretization import Discretization
from .drivers.in_time import InTime
from .drivers.run import Request, run
from .errors import InputError
from .parallel import collectively
from .pde.capacity import Capacity
from .pde.clock import Clock
from .pde.objective import Objective
from .pde.options import Options
from .pde.statement import Statement
from .pde.time_stepping import TimeStepping
from .results.solution import ParabolicSolution, Step
from .spatial.data import UserField, real_array


class ParabolicControlProblem:
    """Minimize ∫ (J + the controls' cost) dt + final_cost, where (capacity ∂y/∂t, v) + F = 0.

    State, adjoint and controls are constant in time on each interval, which is dG(0). An
    interval's data is read at its midpoint. Arguments not listed are those of `ControlProblem`.

    Args:
        J: The cost per time, quadratic in `y`.
        F: The spatial part of the residual, linear in `y`.
        y: The state. A successful solve leaves the final state in it.
        times: The N + 1 ends of the intervals.
        initial_state: A number, a UFL expression, a Function or a callable of `x`.
        time: The `fem.Constant` that stands for time in forms, bounds and boundary values.
        update: Called with each time, after `time` is set, to refresh Functions such as the
            value of a boundary condition.
        final_cost: A quadratic functional of `y` at the end.
        capacity: A number or UFL expression: a scalar, or a matrix for a system. For a blocked
            state, this and `initial_state` may be lists with an entry for each block.
        state_constraint: Not supported in time.
    """

    def __init__(
        self,
        J: ufl.Form | Sensors | Sequence[ufl.Form | Sensors],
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
        state_constraint: None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "vardisc_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        if state_constraint is not None:
            raise InputError(
                "`state_constraint` is not supported in time: bound the control instead."
            )
        self._statement = statement = Statement(F, y, check_controls(u), bcs, entity_maps)
        given = {"J": J} | ({} if final_cost is None else {"final_cost": final_cost})
        costs = [statement.cost(cost, name) for name, cost in given.items()]
        if not statement.linear or not all(map(statement.is_quadratic, costs)):
            raise InputError(
                "In time, a nonlinear `F`, `J` or `final_cost` is not supported: linearize it."
            )
        statement.warn_unless_observed(*costs)
        self._options = Options(petsc_options, petsc_options_prefix)
        self._clock = clock = Clock(statement.layout.comm, times, time, update)
        capacities, starts = [], []
        for state, heat, start in _by_block(
            statement, capacity=capacity, initial_state=initial_state
        ):
            capacities.append(_expression(heat, "capacity", state, 2 * state.ufl_shape))
            if set(ufl.algorithms.extract_coefficients(capacities[-1])) & set(statement.given):
                raise InputError("`capacity` depends on the state `y`, which is not supported.")
            start = _expression(start, "initial_state", state, state.ufl_shape)
            if start.ufl_shape != state.ufl_shape:
                start *= ufl.as_tensor(np.ones(state.ufl_shape).tolist())
            starts.append(clock.at_start(start, state.function_space.mesh))
        discrete = Discretization(statement, form_compiler_options, jit_options)
        running, *final = (Objective(cost, discrete.equation, clock) for cost in costs)
        model = TimeStepping(
            discrete.equation,
            running,
            final[0] if final else None,
            Capacity(capacities, starts, discrete.assembler),
            clock,
            self._options,
        )
        self._driver = InTime(model, discrete, clock)

    def solve(
        self,
        *,
        method: str = "newton",
        initial: Any = None,
        tol: float | None = None,
        max_iterations: int = 200,
        callback: Callable[[Step], Any] | None = None,
    ) -> ParabolicSolution:
        """As `ControlProblem.solve`, with norms over space and time. A PDE solve is a sweep."""
        request = Request.checked(method, initial, tol, max_iterations, callback, self._options)
        with self._clock.restored():
            solution = run(self._driver, request, self._options)
        self._statement.hand_over(solution.state[-1])
        return solution


def _by_block(statement: Statement, **arguments: Any) -> Iterable[tuple[Any, ...]]:
    """Each block of the state with its share of the arguments. One value serves all blocks."""
    count, columns = len(statement.given), []
    for name, value in arguments.items():
        listed = statement.layout.blocked and isinstance(value, list | tuple)
        if listed and len(value) != count:
            raise InputError(f"`{name}` has {len(value)} entries: give one for each block of `y`.")
        columns.append(value if listed else [value] * count)
    return zip(statement.given, *columns, strict=True)


def _expression(
    value: Any, name: str, y: fem.Function, shape: tuple[int, ...]
) -> ufl.core.expr.Expr:
    """The argument `name` in UFL: a scalar, or of this shape."""
    msh = y.function_space.mesh
    if callable(value) and not isinstance(value, ufl.core.expr.Expr):
        function = fem.Function(y.function_space, name=name)
        with collectively(msh.comm):
            function.interpolate(value)
        function.x.scatter_forward()
        value = function
    elif not isinstance(value, ufl.core.expr.Expr):
        value = fem.Constant(msh, real_array(value, name))
    UserField(value, name, msh, shape)  # This checks the shape, the mesh and the symbols.
    return value
