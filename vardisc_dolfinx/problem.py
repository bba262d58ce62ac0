"""The stationary control problem: check the input, put the parts together, return the result."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from .controls.discretize import check_controls, make_readers
from .declared.controls import ControlSymbol
from .declared.lavrentiev import Lavrentiev
from .drivers.lavrentiev import Constrained
from .drivers.linear import Linear
from .drivers.nonlinear import Nonlinear
from .drivers.run import Request, run
from .pde.assembly import Assembler
from .pde.forms import analyse, warn_unless_observed
from .pde.nonlinear import Relinearized
from .pde.options import Options
from .pde.stationary import Stationary
from .results.solution import Solution, Step


class ControlProblem:
    """Minimize `J` plus the controls' cost, subject to `F = 0` and the controls' bounds.

    Args:
        J: The cost of the state, a UFL functional of `y`.
        F: The residual of the state equation, a UFL form in `y`, `u` and a test function.
        y: The state. A successful solve writes into it. If `F` is not linear or `J` not
            quadratic, its values are the first guess.
        u: A control, or a sequence of them.
        bcs: Dirichlet conditions on the state.
        state_constraint: Bounds on `epsilon u + y`, in place of bounds on the control.
        petsc_options: Options of the state's linear solver and of its SNES. Keys that start with
            `inactive_`, `coarse_` and `coupled_` reach the solvers of a Newton step.
        petsc_options_prefix: Their prefix in PETSc's database.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
    """

    def __init__(
        self,
        J: ufl.Form,
        F: ufl.Form,
        y: fem.Function,
        u: ControlSymbol | Sequence[ControlSymbol],
        *,
        bcs: Iterable[fem.DirichletBC] | None = (),
        state_constraint: Lavrentiev | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "vardisc_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        self._y, symbols = y, check_controls(u)
        forms = analyse(J, F, y, symbols)
        warn_unless_observed(forms)
        self._options = Options(petsc_options, petsc_options_prefix)
        assembler = Assembler(y.function_space, bcs, form_compiler_options, jit_options)
        readers = make_readers(symbols, forms.actions, assembler, y, state_constraint)
        self._driver: Linear
        if state_constraint is not None:
            self._driver = Constrained(
                forms, assembler, self._options, readers, y, state_constraint, symbols
            )
        elif forms.linear_quadratic:
            self._driver = Linear(Stationary(forms, assembler, self._options), readers, y)
        else:
            self._driver = Nonlinear(Relinearized(forms, assembler, self._options), readers, y)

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
        self._y.x.array[:] = solution.state.x.array
        return solution
