"""The stationary control problem: check the input, put the parts together, return the result."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from .adaptivity.enrich import richer
from .adaptivity.estimator import estimate
from .controls.action import MAX_DEGREE
from .errors import InputError
from .formulation.solutions import stated
from .formulation.nonlinear import Rings
from .interrupts import deferred
from .io.paths import PathLike
from .jit import Jit, long_sums
from .lavrentiev.constraint import Lavrentiev
from .lavrentiev.formulation import Regularized
from .linalg.options import Options
from .loading.load import load
from .modeling.attributes import FixedArguments
from .modeling.constraint import Constraint, check_constraints
from .modeling.controls import Control, ControlSymbol, check_controls, positive
from .modeling.dirichlet import ControlledBoundary
from .modeling.sensors import Sensors
from .modeling.user_forms import UserForms
from .models.constraints import DiscreteConstraint
from .results.estimate import Estimate
from .results.history import Step
from .results.solution import Solution
from .solving.run import Driver, Request, run
from .spatial.layout import as_list


class ControlProblem(FixedArguments):
    """Minimize `J` plus the controls' cost, subject to `F = 0` and the controls' bounds.

    Args:
        J: The cost of the state: a UFL functional of `y`, `Sensors`, or a list of these. `None`
            is no cost.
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

    @long_sums()
    def __init__(
        self,
        J: ufl.Form | Sensors | Sequence[ufl.Form | Sensors] | None,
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
        self._constraints = check_constraints(constraints, in_time=False)
        if not isinstance(state_constraint, Lavrentiev | None):
            raise InputError("`state_constraint` must be a vd.Lavrentiev, or None.")
        bcs = list(bcs) if isinstance(bcs, Iterable) else bcs
        jit = Jit.checked(form_compiler_options, jit_options)
        self._forms = UserForms(J, F, y, check_controls(u), bcs, entity_maps, jit)
        self._options = Options(petsc_options, petsc_options_prefix)
        self._lavrentiev = state_constraint
        self._compile()
        self._statement.warn_unless_observed(self._horizon.cost)

    @long_sums()
    def _compile(self) -> None:
        horizon = stated(self._forms, self._options, self._constraints)
        statement, assembler = horizon.discretization.statement, horizon.model.assembler
        if self._lavrentiev is not None and not horizon.linear:
            raise InputError(
                "`state_constraint` is not supported with a nonlinear `F` or `J`, or with "
                "`constraints`: state it as a vd.Constraint in `constraints`."
            )
        bounded = [
            DiscreteConstraint(k, statement, assembler, None) for k in range(len(self._constraints))
        ]
        self._driver: Driver[Solution] = (
            Rings(horizon, horizon.linear, bounded)
            if self._lavrentiev is None
            else Regularized(horizon, self._lavrentiev)
        )
        self._horizon, self._statement = horizon, statement

    def _current(self) -> Driver[Solution]:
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
            checkpoint: A file to which each step is saved. If it exists, the run goes on from it
                and not from `initial`, with the present data.

        Raises:
            InputError: An argument or the data is invalid.
            ConvergenceError: The tolerance was not reached.
        """
        request = Request.checked(
            method, initial, tol, max_iterations, callback, self._options, checkpoint
        )
        return self._solve(request)

    def _solve(self, request: Request) -> Solution:
        solution = run(self._current(), request, self._options)
        self._statement.hand_over(solution.state)
        return solution

    def load(self, path: PathLike) -> Solution:
        """Read a file of `Solution.save`, on any number of ranks, and test it afresh.

        The state is written into `y`, as by `solve`. If the solution does not solve the problem
        with its present data, there is a warning, and it is neither `converged` nor `certified`.

        Raises:
            InputError: The file is damaged, too new, or for another mesh, element or control.
        """
        solution = load(self._current(), path, self._options)
        self._statement.hand_over(solution.state)
        return solution

    def estimate(self, solution: Solution) -> Estimate:
        """Estimate ‖u - ū‖, the distance from a solution to the optimum of the continuous problem.

        It takes one Newton step with elements of one degree more. It is no proof, and it takes the
        mesh's geometry and all Functions in the forms and in `bcs` as exact.

        Args:
            solution: A solution of this problem, for its present data.

        Raises:
            InputError: The problem has constraints or elements for which there is no estimate.
        """
        self._check_estimable()
        states = as_list(solution.state) if isinstance(solution, Solution) else []
        spaces, controls = self._statement.layout.spaces, self._forms.controls
        if [y.function_space for y in states] != spaces or len(solution.controls) != len(controls):
            raise InputError("`solution` is not one of this problem: pass what its solve() gave.")
        if solution._alpha != positive(controls[0].alpha, "alpha"):
            raise InputError("`solution` belongs to another alpha: solve again first.")
        with deferred(self._current().comm), self._options.installed(), long_sums():
            return estimate(self._forms, self._horizon.model.assembler, solution, self._options)

    def _check_estimable(self) -> None:
        if self._statement.constraints or isinstance(self._driver, Regularized):
            raise InputError(
                "There is no estimate for a problem with `constraints` or a `state_constraint`: "
                "compare the solutions on two meshes instead."
            )
        for y in self._statement.given:
            element, cell = richer(y.ufl_element()), y.function_space.mesh.topology.cell_name()
            fields = any(isinstance(u, Control) for u in self._forms.controls)
            if fields and element.embedded_superdegree > MAX_DEGREE[cell]:
                raise InputError(
                    f"There is no estimate for `y`, since a {cell} is not cut above degree "
                    f"{MAX_DEGREE[cell]}: use one degree less."
                )
