"""The two problem classes. They check their arguments, and choose how the problem is solved."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Generic, NoReturn

import numpy.typing as npt
from dolfinx import fem

from .adaptivity.estimator import check_elements, estimate
from .aliases import EntityMaps, FieldData, State
from .analysis.data_use import check_covered, check_unread
from .analysis.discrepancy import Discrepancy
from .analysis.evaluation import Evaluation
from .analysis.family import Family
from .analysis.path import Path, checked_alphas, follow_path
from .analysis.sensitivity import Sensitivity, check_present, check_solution
from .analysis.taylor import TaylorTest, taylor_test
from .arrays import Array
from .errors import InputError, VardiscError
from .forms.control_use import needs_coefficients
from .forms.jumps import check_no_jumps
from .forms.slips import warn_of_forgotten_time, warn_of_time_derivative, warn_unless_observed
from .forms.statement import Cost, Statement
from .formulation.base import Formulation
from .formulation.discretized import DiscretizedFormulation
from .formulation.initial import Initial
from .formulation.linear import LinearFormulation
from .formulation.nonlinear import NonlinearFormulation
from .formulation.solutions import ParabolicSolutions, Result, SolutionType, StationarySolutions
from .interrupts import deferred
from .io.container import replaceable
from .io.paths import PathLike
from .io.solution_file import preview
from .jit import CompilerOptions, Jit, long_sums
from .lavrentiev.constraint import Lavrentiev
from .lavrentiev.formulation import LavrentievFormulation
from .linalg.options import Options, OptionValue
from .loading.load import load
from .loading.read import read_file, restore
from .modeling.arguments import Arguments, synchronize
from .modeling.attributes import FixedArguments
from .modeling.constraint import Constraint, check_constraints
from .modeling.controls import Amplitudes, ControlSymbol, alphas_of, check_controls, with_alphas
from .modeling.data import positive
from .modeling.time_grid import TimeGrid
from .modeling.user_forms import BoundaryCondition, CostForms, ResidualForms, UserForms
from .models.discretization import Discretization
from .models.stationary import StationarySystem
from .models.system import System
from .models.time.system import MATRIX_MEGABYTES, TimeSystem
from .optimize.settings import SUBSPACE_MEGABYTES, Settings
from .results.estimate import Estimate
from .results.solution import ParabolicSolution, Solution
from .solving.request import Callback, Request, checked_settings
from .solving.run import Run
from .spatial.layout import as_list

# The default `max_iterations`. Without convexity, a run may follow a long valley.
_STEPS, _STEPS_IF_NONLINEAR = 200, 1000
# In time, every call holds at least so many vectors over all times.
_TRAJECTORIES = 4


class BaseProblem(FixedArguments, ABC, Generic[Result]):
    """The base of both problem classes. It compiles, solves, evaluates and loads."""

    _arguments: Arguments

    def __init__(self, statement: Statement, costs: list[Cost], options: Options, jit: Jit) -> None:
        """Compile the problem. `costs` are `J`, and the final cost if there is one."""
        self._statement = statement
        self._costs = costs
        self._options = options
        self._jit = jit
        self._is_running = False
        # What `sensitivity` has compiled, by the `id` of its data and the gaps that count.
        self._sensitivities: dict[Hashable, Sensitivity] = {}
        self._is_linear_quadratic = statement.is_linear_quadratic(*costs)
        self._formulation = self._formulate(self._discretization())
        check_no_jumps(statement, costs, jit)
        warn_unless_observed(statement, costs)

    def _discretization(self) -> Discretization:
        """Return the compiled state equation, for the kind of controls that the problem needs."""
        return Discretization(self._statement, self._costs, self._jit)

    @abstractmethod
    def _formulate(self, discretization: Discretization) -> Formulation[Result]:
        """Return the formulation of the problem with this state equation."""

    def _usual_formulation(
        self, system: System, solutions: SolutionType[Result]
    ) -> Formulation[Result]:
        if system.discretization.discretized:
            quadratic = self._is_linear_quadratic
            return DiscretizedFormulation(system, solutions, quadratic, self._options)
        if self._is_linear_quadratic and not self._statement.constraints:
            return LinearFormulation(system, solutions)
        return NonlinearFormulation(system, solutions, self._is_linear_quadratic)

    @abstractmethod
    def _state_for_y(self, solution: Result) -> State:
        """Return the state of a solution that goes into the user's `y`."""

    @contextmanager
    def _running(self) -> Iterator[Formulation[Result]]:
        """Yield the formulation for one call, with the user's options and with Ctrl-C deferred."""
        present = self._formulation.system.discretization
        with long_sums():
            self._arguments.read()
            discretized = needs_coefficients(self._statement, self._costs)
            if present.outdated or present.discretized != discretized:
                self._formulation = self._formulate(self._discretization())
                self._sensitivities.clear()
        was_running, self._is_running = self._is_running, True
        try:
            with deferred(self._formulation.comm), self._options.installed():
                self._formulation.system.check_memory(_TRAJECTORIES)
                yield self._formulation
        except MemoryError as error:
            raise VardiscError(
                f"The memory has run out ({error}): use a coarser mesh, fewer `times`, a smaller "
                "`subspace_megabytes` or `matrix_megabytes`, or more machines."
            ) from error
        finally:
            self._is_running = was_running

    @contextmanager
    def _asking(self, name: str) -> Iterator[Formulation[Result]]:
        """Do the same for the call `name`, which would spoil a solve that is under way."""
        if self._is_running:
            raise InputError(
                f"`{name}` cannot run in a callback of the same problem: read `step.objective`, or "
                "keep `step.controls` until the solve has ended."
            )
        with long_sums(), self._running() as formulation:
            yield formulation

    def solve(
        self,
        *,
        method: str = "newton",
        initial: Initial = None,
        tol: float | None = None,
        max_iterations: int | None = None,
        callback: Callback | None = None,
        checkpoint: PathLike | None = None,
        subspace_megabytes: float = SUBSPACE_MEGABYTES,
        misfit: float | None = None,
    ) -> Result:
        """Find the optimum for the present values of all Constants and Functions.

        In time, norms are over space and time, and a PDE solve is a sweep through all intervals.

        Args:
            method: "newton" converges from every start. The paper's methods are "undamped",
                "armijo", "fixed-point" and "post-processing".
            initial: A control (a list of them if there are several), or an earlier `Solution`.
            tol: The bound of ‖u - ū_h‖ to reach. `None` means 1e-10 of ‖u‖, or the rounding
                floor where that is higher.
            max_iterations: The largest number of steps. `None` means 200 for a linear-quadratic
                problem, and 1000 for any other.
            callback: Called on all ranks with each `Step`, such as `monitor`.
            checkpoint: A file to which each step is saved. If it exists, the run goes on from it
                and not from `initial`, with the present data.
            subspace_megabytes: The memory that each rank may give to the results of PDE solves.
                The problem keeps them for later steps, and for its next solve.
            misfit: The `state_cost` to reach within 1 %, by the choice of alpha: the discrepancy
                principle. That takes several solves, as in `path`, and the other arguments hold
                for each. The result has the `alpha` that was found, and the controls keep theirs.

        Raises:
            InputError: An argument or the data is invalid, or `misfit` is out of reach.
            ConvergenceError: The tolerance was not reached.
        """
        self._synchronize(method=method, callback=callback, checkpoint=checkpoint, misfit=misfit)
        settings = self._settings(initial, tol, max_iterations, subspace_megabytes)
        request = Request(method, initial, settings, callback, checkpoint)
        comm = self._statement.layout.comm
        if checkpoint is not None and comm.bcast(replaceable(comm, checkpoint).exists()):
            request = replace(request, initial=self._start_in(checkpoint))
        if misfit is None:
            return self._solve(request)
        level = positive(misfit, "misfit")
        solution = Discrepancy(Family(partial(self._asking, "solve"), request), level).solution()
        self._statement.write_state(self._state_for_y(solution))
        return solution

    def _start_in(self, checkpoint: PathLike) -> Result:
        """Return the solution in a checkpoint, whatever the data has become since."""
        controls, file = self._statement.controls, preview(self._statement.layout.comm, checkpoint)
        alphas = self._alphas_for(file.chosen_alpha)
        # Amplitudes are discretized for an alpha of 0, and a file is read as what it was.
        discretized = needs_coefficients(self._statement, self._costs)
        if (
            not alphas
            and file.discretized != discretized
            and all(isinstance(u, Amplitudes) for u in controls)
        ):
            alphas = [0.0 if file.discretized else own or file.alpha for own in alphas_of(controls)]
        with with_alphas(controls, alphas), self._running() as formulation:
            start = restore(formulation, read_file(formulation, checkpoint)).stored
        return start

    def _alphas_for(self, chosen: float | None) -> list[float] | None:
        """Return all alphas, if a path or a `misfit` has chosen the first."""
        return None if chosen is None else alphas_of(self._statement.controls, chosen)

    def _synchronize(self, **arguments: object) -> None:
        synchronize(self._statement.layout.comm, **arguments)

    def _settings(
        self, initial: Initial, tol: float | None, max_iterations: int | None, megabytes: float
    ) -> Settings:
        self._synchronize(
            initial=initial is None,
            tol=tol,
            max_iterations=max_iterations,
            subspace_megabytes=megabytes,
        )
        if max_iterations is None:
            max_iterations = _STEPS if self._is_linear_quadratic else _STEPS_IF_NONLINEAR
        return checked_settings(tol, max_iterations, megabytes, self._options)

    def _solve(self, request: Request) -> Result:
        with self._running() as formulation:
            solution = Run(formulation, request).solve()
        self._statement.write_state(self._state_for_y(solution))
        return solution

    def path(
        self,
        alphas: npt.ArrayLike | None = None,
        *,
        initial: Initial = None,
        tol: float | None = None,
        max_iterations: int | None = None,
        callback: Callback | None = None,
        subspace_megabytes: float = SUBSPACE_MEGABYTES,
    ) -> Path[Result]:
        """Solve for each of some alphas, each time from the solution before.

        The controls' own `alpha` and `y` stay as they are. The keywords are those of `solve`.

        Args:
            alphas: Falling values for the first control. Further controls keep the ratio of their
                alpha to the first. The default is eight decades, from ten times the alpha at which
                the controls go about half of their way.
        """
        self._synchronize(alphas=alphas, callback=callback)
        checked = checked_alphas(alphas)
        settings = self._settings(initial, tol, max_iterations, subspace_megabytes)
        request = Request("newton", initial, settings, callback)
        return follow_path(Family(partial(self._asking, "path"), request), checked)

    def evaluate(self, control: Initial) -> Evaluation:
        """Return the state and the cost of a control, with the gradient on demand. `y` stays.

        Args:
            control: Anything that `initial` of `solve` takes, within the bounds or not. For a
                control with a `space`, its interpolant is evaluated.

        Raises:
            InputError: The control or the data is invalid.
            ConvergenceError: The state equation could not be solved.
        """
        with self._asking("evaluate") as formulation:
            evaluation = Evaluation(formulation, control, self._asking)
        return evaluation

    def taylor_test(self, control: Initial, direction: Initial) -> TaylorTest:
        """Return the orders at which j(u + t d) - j(u) - t j'(u) d falls with t. They should be 2.

        Here j is the objective, u the `control` and d the `direction`, both as `evaluate` takes
        them. The steps t are chosen to suit their units.
        """
        with self._asking("taylor_test") as formulation:
            test = taylor_test(formulation, control, direction)
        return test

    def sensitivity(
        self, solution: Result, data: fem.Constant | fem.Function
    ) -> float | Array | fem.Function:
        """Return the derivative of the optimal objective by some data. It takes no PDE solve.

        Args:
            solution: A solution of this problem, for the present data. One from `path` or from
                `misfit` keeps its own alpha.
            data: A Constant or a Function in the problem's forms, its `capacity` or its
                `initial_state`, or a Constant in `bcs`. In time, it changes alike at all times.

        Returns:
            For a Constant, a number or an array of its shape. For a Function, the Function of its
            space whose integral with a change, over the whole mesh, is the derivative.

        Raises:
            InputError: The data stands elsewhere too, or nowhere, or the solution is out of date.
        """
        checked = check_solution(self._statement.layout, solution)
        alphas = self._alphas_for(checked.alpha if checked._alpha_is_chosen else None)
        with (
            with_alphas(self._statement.controls, alphas),
            self._asking("sensitivity") as formulation,
        ):
            check_covered(data, formulation, self._costs)
            key = id(data), *formulation.system.discretization.open_gaps()
            present = check_present(formulation, checked)
            if self._arguments.may_hide_data():
                check_unread(data, formulation, checked)
            if key not in self._sensitivities:
                self._sensitivities[key] = Sensitivity(formulation.system, data)
            derivative = self._sensitivities[key].at(present)
        return derivative

    def load(self, path: PathLike) -> Result:
        """Read a file of `Solution.save`, on any number of ranks, and test it afresh.

        The state is written into `y`, as by `solve`. If the solution does not solve the problem
        with its present data, there is a warning, and it is neither `converged` nor `certified`.
        A solution from `path` or from `misfit` is tested with its own alpha.

        Raises:
            InputError: The file is damaged, too new, or for another mesh, element or control.
        """
        alphas = self._alphas_for(preview(self._statement.layout.comm, path).chosen_alpha)
        with with_alphas(self._statement.controls, alphas), self._running() as formulation:
            solution = load(formulation, path)
        self._statement.write_state(self._state_for_y(solution))
        return solution


def _listed(bcs: Iterable[BoundaryCondition] | None) -> list[BoundaryCondition] | None:
    """Return the user's own list, or a new one of any other iterable, which may be read once."""
    return list(bcs) if isinstance(bcs, Iterable) and not isinstance(bcs, list) else bcs


class ControlProblem(BaseProblem[Solution]):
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
        J: CostForms,
        F: ResidualForms,
        y: fem.Function | Sequence[fem.Function],
        u: ControlSymbol | Sequence[ControlSymbol],
        *,
        bcs: Iterable[BoundaryCondition] | None = (),
        constraints: Sequence[Constraint] = (),
        state_constraint: Lavrentiev | None = None,
        petsc_options: Mapping[str, OptionValue] | None = None,
        petsc_options_prefix: str = "vardisc_",
        form_compiler_options: CompilerOptions | None = None,
        jit_options: CompilerOptions | None = None,
        entity_maps: EntityMaps | None = None,
    ) -> None:
        bcs = _listed(bcs)
        controls = check_controls(u)
        self._arguments = Arguments(
            controls[0].msh.comm,
            controls,
            u=u,
            J=J,
            F=F,
            y=y,
            bcs=bcs,
            constraints=constraints,
            state_constraint=state_constraint,
            entity_maps=entity_maps,
        )
        constraints = check_constraints(constraints, in_time=False)
        if not isinstance(state_constraint, Lavrentiev | None):
            raise InputError(
                "`state_constraint` must be a vd.Lavrentiev, or None: pass a vd.Constraint as "
                "`constraints=[...]`."
            )
        jit = Jit.checked(form_compiler_options, jit_options)
        options = Options(petsc_options, petsc_options_prefix)
        statement = Statement(F, y, controls, bcs, entity_maps, constraints)
        self._forms = UserForms(J, F, y, controls, bcs, entity_maps, jit)
        self._lavrentiev = state_constraint
        super().__init__(statement, [statement.cost(J, "J")], options, jit)

    def _formulate(self, discretization: Discretization) -> Formulation[Solution]:
        system = StationarySystem(discretization, self._costs[0], self._options)
        if self._lavrentiev is None:
            return self._usual_formulation(system, StationarySolutions(system))
        if discretization.discretized:
            raise InputError(
                "`state_constraint` needs a Control without `space`: state it as a vd.Constraint "
                "in `constraints`."
            )
        if self._statement.constraints or not self._is_linear_quadratic:
            raise InputError(
                "`state_constraint` is not supported with a nonlinear `F` or `J`, or with "
                "`constraints`: state it as a vd.Constraint in `constraints`."
            )
        return LavrentievFormulation(system, self._lavrentiev)

    def _state_for_y(self, solution: Solution) -> State:
        return solution.state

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
            raise InputError(
                "`solution` belongs to another alpha: set u.alpha = solution.alpha, or solve again."
            )
        with self._running() as formulation, long_sums():
            return estimate(self._forms, formulation.system.assembler, solution, self._options)

    def _check_estimable(self) -> None:
        if self._statement.constraints or self._lavrentiev is not None:
            raise InputError(
                "There is no estimate for a problem with `constraints` or a `state_constraint`: "
                "compare the solutions on two meshes instead."
            )
        if self._formulation.system.discretization.discretized:
            raise InputError(
                "There is no estimate for a Control with `space`, or for Amplitudes that enter "
                "nonlinearly or have no `alpha`: compare the solutions on two meshes instead."
            )
        check_elements(self._formulation.system.discretization)


class ParabolicControlProblem(BaseProblem[ParabolicSolution]):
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
        capacity: A number or UFL expression, which may hold `y` and discretized controls: a
            scalar, or a matrix for a system. For a blocked state, this and `initial_state` may be
            lists, by block.
        time_order: 1, or 2 for a state and an adjoint that are linear in time on each interval.
        state_constraint: Not supported in time.
        matrix_megabytes: The memory that each rank may give to the matrices and factors of the
            intervals, where these differ. Beyond it, they are made again in every sweep.
    """

    @long_sums()
    def __init__(
        self,
        J: CostForms,
        F: ResidualForms,
        y: fem.Function | Sequence[fem.Function],
        u: ControlSymbol | Sequence[ControlSymbol],
        *,
        times: npt.ArrayLike,
        initial_state: FieldData,
        bcs: Iterable[BoundaryCondition] | None = (),
        time: fem.Constant | None = None,
        update: Callable[[float], object] | None = None,
        final_cost: CostForms = None,
        capacity: FieldData = 1.0,
        time_order: int = 1,
        constraints: Sequence[Constraint] = (),
        state_constraint: None = None,
        petsc_options: Mapping[str, OptionValue] | None = None,
        petsc_options_prefix: str = "vardisc_",
        form_compiler_options: CompilerOptions | None = None,
        jit_options: CompilerOptions | None = None,
        entity_maps: EntityMaps | None = None,
        matrix_megabytes: float = MATRIX_MEGABYTES,
    ) -> None:
        bcs = _listed(bcs)
        controls = check_controls(u)
        self._arguments = arguments = Arguments(
            controls[0].msh.comm,
            controls,
            u=u,
            J=J,
            F=F,
            y=y,
            bcs=bcs,
            constraints=constraints,
            entity_maps=entity_maps,
            final_cost=final_cost,
            capacity=capacity,
            initial_state=initial_state,
            time_order=time_order,
            update=update,
            matrix_megabytes=matrix_megabytes,
        )
        self._has_looked_for_slips = False
        self._matrix_megabytes = positive(matrix_megabytes, "matrix_megabytes", or_zero=True)
        if state_constraint is not None:
            raise InputError(
                "`state_constraint` is not supported in time: pass a vd.Constraint as "
                "`constraints=[...]`."
            )
        constraints = check_constraints(constraints, in_time=True)
        in_time = capacity, initial_state
        statement = Statement(F, y, controls, bcs, entity_maps, constraints, in_time)
        options = Options(petsc_options, petsc_options_prefix)
        self._time_grid = TimeGrid(
            statement.layout.comm, times, time, update, time_order, arguments.after_update
        )
        costs = [statement.cost(J, "J")]
        if final_cost is not None:
            costs.append(statement.cost(final_cost, "final_cost"))
        super().__init__(statement, costs, options, Jit.checked(form_compiler_options, jit_options))

    def _formulate(self, discretization: Discretization) -> Formulation[ParabolicSolution]:
        running_cost = self._costs[0]
        final_cost = self._costs[1] if len(self._costs) > 1 else None
        system = TimeSystem(
            discretization,
            running_cost,
            final_cost,
            self._time_grid,
            self._options,
            self._matrix_megabytes,
        )
        return self._usual_formulation(system, ParabolicSolutions(system))

    @contextmanager
    def _running(self) -> Iterator[Formulation[ParabolicSolution]]:
        """Also read the times, and bring the user's data back to its own time afterwards."""
        grid = self._time_grid
        with grid.running(), super()._running() as formulation:
            if not self._has_looked_for_slips:
                warn_of_forgotten_time(self._arguments.expressions(), self._statement, grid)
                warn_of_time_derivative(self._statement, grid)
                self._has_looked_for_slips = True
            yield formulation

    def _state_for_y(self, solution: ParabolicSolution) -> State:
        trajectory = solution._trajectory
        return trajectory.state.at(trajectory.instant(trajectory.times[-1]))

    def estimate(self, solution: ParabolicSolution) -> NoReturn:
        """Raise an `InputError`, since there is no estimate in time."""
        raise InputError(
            "There is no estimate for a `solution` in time: compare the solutions on two meshes, "
            "and with two step sizes, instead."
        )
