"""The stationary control problem: check the input, put the parts together, return the result."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem
from petsc4py import PETSc

from .controls.combined import Controls
from .controls.discretize import check_controls, reader
from .controls.symbols import Symbol
from .optimize.iterate import Iterate
from .pde.assembly import Assembler
from .pde.forms import analyse
from .pde.options import Options
from .pde.stationary import Stationary
from .solution import Solution, Step
from .solving import first_iterate, public, run, settings
from .spatial.patch import check_mesh


class ControlProblem:
    """Minimize `J` plus the controls' cost, subject to `F = 0` and the controls' bounds.

    Args:
        J: The cost of the state, a UFL functional of `y`.
        F: The residual of the state equation, a UFL form in `y`, `u` and a test function.
        y: The state. A successful solve writes into it.
        u: A control, or a sequence of them.
        bcs: Dirichlet conditions on the state.
        petsc_options: Options of the state's linear solver, and with the start `inactive_` of
            the CG on the inactive set.
        petsc_options_prefix: Their prefix in PETSc's database.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
    """

    def __init__(
        self,
        J: ufl.Form,
        F: ufl.Form,
        y: fem.Function,
        u: Symbol | Sequence[Symbol],
        *,
        bcs: Iterable[fem.DirichletBC] | None = (),
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "vardisc_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        self._y, symbols = y, check_controls(u)
        forms = analyse(J, F, y, symbols)
        check_mesh(y.function_space.mesh, "y")
        self._options = Options(petsc_options, petsc_options_prefix)
        assembler = Assembler(y.function_space, bcs, form_compiler_options, jit_options)
        self._layout = assembler.layout
        self._model = Stationary(forms, assembler, self._options)
        self._readers = [
            reader(*pair, assembler, y) for pair in zip(symbols, forms.actions, strict=True)
        ]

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
        choices = settings(method, tol, max_iterations, callback, self._options.prefix)
        model = self._model
        PETSc.garbage_cleanup(self._layout.comm)
        kinds = [read() for read in self._readers]
        with self._options.installed():
            model.update()
            controls = Controls(self._layout, kinds, model.pattern)
            start = first_iterate(model, controls, initial)

            def visible(iterate: Iterate) -> tuple[Any, ...]:
                return public(controls, iterate.adjoint)

            def finish(iterate: Iterate, history: tuple[Step, ...]) -> Solution:
                state = iterate.state + iterate.residual.state
                return Solution(
                    *model.functions(state, iterate.adjoint),
                    visible(iterate),
                    model.cost(state) + controls.cost(iterate.adjoint),
                    history[-1].error_bound,
                    history,
                    kinds[0].alpha,
                )

            solution = run(method, start, choices, callback, visible, finish)
        self._y.x.array[:] = solution.state.x.array
        return solution
