"""Solve a nonlinear state equation with PETSc's SNES."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import ConvergenceError, InputError, VardiscError
from ..interrupts import unwrapped
from ..linalg.matrices import wrap
from ..linalg.options import Options
from ..linalg.state_operator import StateOperator
from ..linalg.unknowns import Unknowns
from ..parallel import anywhere, dot, largest

# Residuals of this size, relative to the terms of their rows, are at rounding.
_ROUNDING = 1e-14
# A last correction of this relative size shows convergence. It is applied too.
_CONVERGED = 1e-9
# Old factors serve as long as each step shrinks the residual by this factor.
_CONTRACTION = 0.1
_DEFAULTS = {"snes_max_it": 100}


class StateEquation(Protocol):
    """F(y) = load, for whole states, with boundary values."""

    unknowns: Unknowns
    options: Options

    def residual_at(self, state: Array, lift: Array | None = None) -> Array:
        """F(y), plus F_y(y) `lift`."""

    def solver_at(self, state: Array | None) -> StateOperator:
        """F_y at this state; for `None`, at the state where it was last factored."""

    def solve(self, load: Array) -> Array:
        """A solve with that operator."""


@dataclass(frozen=True)
class Strategy:
    """One way to run Newton's method.

    Attributes:
        scaled: Whether the line search weighs the equations alike, whatever their units.
        lagged: Whether the factors are kept while they give fast progress.
        line_search: PETSc's name for it.
    """

    scaled: bool
    lagged: bool = False
    line_search: str = "bt"


def first_state(
    equation: StateEquation, load: Array, guess: Array, values: Array, origin: str = "y"
) -> Array:
    """The state with the boundary `values`, from a guess that the argument `origin` has led to."""
    errors, attempts = (
        [],
        (
            (guess, Strategy(scaled=False)),  # This is what DOLFINx's NonlinearProblem does.
            (guess, Strategy(scaled=True)),
            (equation.unknowns.free * guess + values, Strategy(scaled=True, line_search="nleqerr")),
        ),
    )
    for first, strategy in attempts:
        try:
            if (state := _solved(equation, load, first, values, strategy)) is not None:
                return state
        except InputError as error:
            errors.append(error)
    if len(errors) == len(attempts):
        raise InputError(f"{errors[0]} The first guess, from `{origin}`, may be the cause.")
    raise ConvergenceError(
        "Newton's method did not solve the state equation for the first control: check the guess "
        f"in `{origin}`, give another `initial`, or change the `snes_` keys of `petsc_options`."
    )


def next_state(equation: StateEquation, load: Array, guess: Array, values: Array) -> Array | None:
    """The state from a good guess, with the old factors if they serve; `None` if Newton fails."""
    for lagged in (True, False):
        with suppress(VardiscError):  # The guess is outside the domain of `F`.
            state = _solved(equation, load, guess, values, Strategy(scaled=True, lagged=lagged))
            if state is not None:
                return state
    return None


def _solved(
    equation: StateEquation, load: Array, guess: Array, values: Array, strategy: Strategy
) -> Array | None:
    """The state with the boundary `values`; `None` if Newton's method does not find it.

    Raises:
        InputError: `F` is not finite at the guess, or its derivative is singular there.
    """
    newton = _Newton(equation, load, guess, values, strategy)
    try:
        with unwrapped(), np.errstate(all="ignore"):
            return newton.finished(newton.run(guess.copy()))
    except PETSc.Error as error:
        raise InputError(f"PETSc rejects `petsc_options`: check them.\n{error}") from None
    except VardiscError:  # An iterate has a singular derivative, or none that is finite.
        return None


class _Newton:
    """The callbacks. As in DOLFINx, a fixed entry has the equation y = g, which is lifted."""

    def __init__(
        self, equation: StateEquation, load: Array, guess: Array, values: Array, strategy: Strategy
    ) -> None:
        self._equation, self._load, self._values, self._strategy = equation, load, values, strategy
        self._layout, self._fixed = equation.unknowns.layout, equation.unknowns.fixed
        self._last: tuple[Array, Array] | None = None
        self._least = 1e-12 * np.abs(guess)
        self._residual(guess)
        self._solver = equation.solver_at(None if strategy.lagged else guess)
        self._weights, self._norms = np.ones(len(guess)), [np.inf]
        if strategy.scaled:
            self._weights = np.abs(self._solver.scaling.left)
            self._weights[self._fixed] = 1 / self._solver.scaling.right[self._fixed]
            # Some of SNES's tests are absolute.
            first = self._weights * self._residual(guess)
            self._weights /= np.sqrt(dot(self._layout.comm, first, first)) or 1.0

    def _residual(self, state: Array) -> Array:
        comm = self._layout.comm
        if self._last is None or anywhere(comm, (state != self._last[0]).any()):
            lift = (self._values - state) * (1 - self._equation.unknowns.free)
            residual = self._equation.residual_at(state, lift if largest(comm, lift) else None)
            residual -= self._load
            residual[self._fixed] = -lift[self._fixed]
            self._last = state.copy(), residual
        return self._last[1]

    def _correction(self, residual: Array) -> Array:
        correction = self._equation.solve(residual)
        correction[self._fixed] = residual[self._fixed]
        return correction

    def _magnitudes(self, state: Array) -> Array:
        """The solution may be zero, and no correction is small beside that."""
        return self._solver.scaling.magnitudes(np.maximum(np.abs(state), self._least))

    def _is_small(self, correction: Array, state: Array, limit: float) -> bool:
        sizes = self._layout.field_maxima(correction)
        return bool((sizes <= limit * self._magnitudes(state)).all())

    def _at_rounding(self, state: Array) -> bool:
        magnitudes = self._magnitudes(state)
        sizes = self._solver.scaling.sizes(magnitudes) + np.abs(self._load)
        sizes[self._fixed] = self._layout.spread(magnitudes)[self._fixed]
        excess = np.abs(self._residual(state)) > _ROUNDING * sizes
        return not anywhere(self._layout.comm, excess.any())

    def function(self, _: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        try:
            result.array_w[:] = self._weights * self._residual(x.array_r)
        except InputError:  # `F` is not finite there, so the line search steps back.
            result.array_w[:] = np.inf

    def jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        if not self._strategy.lagged or self._norms[-1] > _CONTRACTION * self._norms[-2]:
            self._solver = self._equation.solver_at(x.array_r)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        product = self._solver.apply(self._solver.free * x.array_r)
        product[self._fixed] = x.array_r[self._fixed]
        result.array_w[:] = self._weights * product

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._step = self._correction(residual.array_r / self._weights)

    def test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> Any:
        """PETSc's own tolerances depend on the units, and a loose one would change the answer."""
        reasons, state = PETSc.SNES.ConvergedReason, snes.getSolution().array_r.copy()
        self._norms.append(norms[2])
        if self._at_rounding(state):
            return reasons.CONVERGED_FNORM_ABS
        if hasattr(self, "_step") and self._is_small(self._step, state, _CONVERGED):
            return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.DIVERGED_MAX_IT if iteration >= snes.max_it else reasons.ITERATING

    def run(self, state: Array) -> Array:
        """The last iterate of SNES."""
        comm, options = self._layout.comm, self._equation.options
        x = wrap(state, self._layout.global_size, comm)
        result, snes = x.duplicate(), PETSc.SNES().create(comm)
        operator = PETSc.Mat().createPython((x.getSizes(), x.getSizes()), self, comm=comm)
        held: list[Any] = [snes, operator, result, x]
        try:
            snes.setOptionsPrefix(options.prefix)
            snes.setFunction(self.function, result)
            snes.setJacobian(self.jacobian, operator)
            held.append(ksp := snes.getKSP())
            # The user's options for the linear solver have reached the one inside `apply`.
            ksp.setOptionsPrefix(options.prefix + "newton_step_")
            ksp.setType("preonly")
            held.append(pc := ksp.getPC())
            pc.setType("python")
            pc.setPythonContext(self)
            with options.defaults(_DEFAULTS | {"snes_linesearch_type": self._strategy.line_search}):
                snes.setFromOptions()
            snes.setErrorIfNotConverged(False)
            snes.setConvergenceTest(self.test)
            snes.solve(None, x)
        finally:
            for petsc_object in held:
                petsc_object.destroy()
        return state

    def finished(self, state: Array) -> Array | None:
        """The state after one more correction, if that is tiny. SNES's reason does not count."""
        correction = self._correction(self._residual(state))
        if not (self._at_rounding(state) or self._is_small(correction, state, 10 * _CONVERGED)):
            return None
        state -= correction
        state[self._fixed] = self._values[self._fixed]
        return state
