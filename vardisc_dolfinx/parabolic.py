"""The time-dependent control problem: check the input and put the parts together."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from .controls.discretize import check_controls, make_readers
from .declared.controls import ControlSymbol
from .drivers.in_time import InTime
from .drivers.run import Request, run
from .errors import InputError
from .parallel import collectively
from .pde.assembly import Assembler
from .pde.capacity import Capacity
from .pde.clock import Clock
from .pde.forms import CompiledForms, analyse, warn_unless_observed
from .pde.options import Options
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
        capacity: A number or UFL expression: a scalar, or a matrix for a system.
        state_constraint: Not supported in time.
    """

    def __init__(
        self,
        J: ufl.Form,
        F: ufl.Form,
        y: fem.Function,
        u: ControlSymbol | Sequence[ControlSymbol],
        *,
        times: npt.ArrayLike,
        initial_state: Any,
        bcs: Iterable[fem.DirichletBC] | None = (),
        time: fem.Constant | None = None,
        update: Callable[[float], Any] | None = None,
        final_cost: ufl.Form | None = None,
        capacity: Any = 1.0,
        state_constraint: None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "vardisc_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        if state_constraint is not None:
            raise InputError(
                "`state_constraint` is not supported in time: bound the control instead."
            )
        self._y, symbols = y, check_controls(u)
        forms = analyse(J, F, y, symbols)
        final = None if final_cost is None else forms.another_cost(final_cost, "final_cost", y)
        if not forms.linear_quadratic or (final and not final.linear_quadratic):
            raise InputError(
                "In time, a nonlinear `F`, `J` or `final_cost` is not supported: linearize it."
            )
        V = y.function_space
        warn_unless_observed(forms, final)
        self._options = Options(petsc_options, petsc_options_prefix)
        assembler = Assembler(V, bcs, form_compiler_options, jit_options)
        self._clock = Clock(assembler.comm, times, time, update)
        heat = _expression(capacity, "capacity", y, 2 * y.ufl_shape)
        if any(f is y for f in ufl.algorithms.extract_coefficients(heat)):
            raise InputError("`capacity` depends on the state `y`, which is not supported.")

        start = _expression(initial_state, "initial_state", y, y.ufl_shape)
        if start.ufl_shape != y.ufl_shape:
            start *= ufl.as_tensor(np.ones(y.ufl_shape).tolist())
        model = TimeStepping(
            CompiledForms(forms, assembler),
            None if final is None else CompiledForms(final, assembler),
            Capacity(heat, self._clock.at_start(start, V.mesh), assembler),
            self._clock,
            assembler,
            self._options,
        )
        readers = make_readers(symbols, forms.actions, assembler, y)
        self._driver = InTime(model, readers, self._clock)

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
        self._y.x.array[:] = solution.state[-1].x.array
        return solution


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
