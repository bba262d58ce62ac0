"""The stationary control problem: check the input, put the parts together, return the result."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from .declared.constraint import Constraint, check_constraints
from .declared.controls import ControlSymbol, check_controls
from .declared.dirichlet import ControlledBoundary
from .declared.lavrentiev import Lavrentiev
from .declared.sensors import Sensors
from .drivers.discretization import Discretization
from .drivers.lavrentiev import Regularized
from .drivers.rings import Rings
from .drivers.run import Driver, Request, run
from .drivers.steady import Steady
from .errors import InputError
from .pde.limits import DiscreteConstraint
from .pde.nonlinear import Relinearized
from .pde.objective import Objective
from .pde.options import Options
from .pde.statement import Statement
from .pde.stationary import Stationary
from .results.solution import Solution, Step


class ControlProblem:
    """Minimize `J` plus the controls' cost, subject to `F = 0` and the controls' bounds.

    Args:
        J: The cost of the state: a UFL functional of `y`, `Sensors`, or a list of these.
        F: The residual of the state equation, a UFL form in `y`, `u` and a test function. For a
            blocked state, a form on a `ufl.MixedFunctionSpace` or a list of forms.
        y: The state, or the list of its blocks. A successful solve writes into it. If the problem
            is nonlinear, its values are the first guess.
        u: A control, or a sequence of them.
        bcs: Dirichlet conditions on the state: those of DOLFINx, and `vd.dirichletbc`.
        constraints: Bounds on the state, and on integrals of the state and the controls.
        state_constraint: Bounds on `epsilon u + y`, in place of bounds on the control.
        petsc_options: Options of the state's linear solver and of its SNES. Keys that start with
            `inactive_`, `coarse_` and `coupled_` reach the solvers of a Newton step.
        petsc_options_prefix: Their prefix in PETSc's database.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
        entity_maps: As in DOLFINx, for forms that span several meshes.
    """

    def __init__(
        self,
        J: ufl.Form | Sensors | Sequence[ufl.Form | Sensors],
        F: ufl.Form | Sequence[ufl.Form],
        y: fem.Function | Sequence[fem.Function],
        u: ControlSymbol | Sequence[ControlSymbol],
        *,
        bcs: Iterable[fem.DirichletBC | ControlledBoundary] | None = (),
        constraints: Sequence[Constraint] = (),
        state_constraint: Lavrentiev | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "vardisc_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        limits = check_constraints(constraints, in_time=False)
        self._statement = statement = Statement(F, y, check_controls(u), bcs, entity_maps, limits)
        cost = statement.cost(J, "J")
        statement.warn_unless_observed(cost)
        linear = statement.is_linear_quadratic(cost)
        if not isinstance(state_constraint, Lavrentiev | None):
            raise InputError("`state_constraint` must be a vd.Lavrentiev, or None.")
        if state_constraint is not None and not linear:
            raise InputError(
                "`state_constraint` is not supported with a nonlinear `F` or `J`, or with "
                "`constraints`: state it as a vd.Constraint in `constraints`."
            )
        self._options = Options(petsc_options, petsc_options_prefix)
        discrete = Discretization(statement, form_compiler_options, jit_options)
        parts = discrete.equation, Objective(cost, discrete.equation), self._options
        horizon = Steady((Stationary if linear else Relinearized)(*parts), discrete, linear)
        bounded = [
            DiscreteConstraint(k, statement, discrete.assembler, None) for k in range(len(limits))
        ]
        self._driver: Driver[Solution] = (
            Rings(horizon, linear, bounded)
            if state_constraint is None
            else Regularized(horizon, state_constraint)
        )

    def solve(
        self,
        *,
        method: str = "newton",
        initial: Any = None,
        tol: float | None = None,
        max_iterations: int = 200,
        callback: Callable[[Step], Any] | None = None,
    ) -> Solution:
        """Find the optimum for the present values of all Constants and Functions.

        Args:
            method: "newton" converges from every start. The paper's methods are "undamped",
                "armijo", "fixed-point" and "post-processing".
            initial: A control (a list of them if there are several), or an earlier `Solution`.
            tol: The bound of ‖u - ū_h‖ to reach. `None` means 1e-10 of ‖u‖, or the rounding
                floor where that is higher.
            max_iterations: The largest number of steps.
            callback: Called on all ranks with each `Step`, such as `monitor`.

        Raises:
            InputError: An argument or the data is invalid.
            ConvergenceError: The tolerance was not reached.
        """
        request = Request.checked(method, initial, tol, max_iterations, callback, self._options)
        solution = run(self._driver, request, self._options)
        self._statement.hand_over(solution.state)
        return solution
