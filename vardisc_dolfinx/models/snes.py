"""Solve a nonlinear state equation with PETSc's SNES."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import ConvergenceError, InputError, VardiscError
from ..interrupts import unwrapped
from ..linalg.matrices import wrap
from ..linalg.options import Defaults, Options
from ..linalg.scope import Scope
from ..linalg.state_operator import StateOperator
from ..linalg.unknowns import Unknowns
from ..parallel import anywhere, dot, largest

# Residuals of this size, relative to the terms of their rows, are at rounding.
_ROUNDING = 1e-14
# A last correction of this relative size shows convergence. It is applied too.
_CONVERGED = 1e-9
# The correction that checks the result of SNES may be ten times larger.
_ACCEPTED = 10 * _CONVERGED
# The solution may be zero, and no correction is small beside that. So a state counts as at least
# this share of the guess.
_LEAST_SHARE_OF_GUESS = 1e-12
# Old factors serve as long as each step shrinks the residual by this factor.
_CONTRACTION = 0.1
_DEFAULTS: Defaults = {"snes_max_it": 100}

_Reason = PETSc.SNES.ConvergedReason


class StateEquation(Protocol):
    """The equation F(y) = load. Its states y include their boundary values.

    Attributes:
        unknowns: The entries of y.
        options: The user's PETSc options.
        linear: Whether F is linear in y.
    """

    unknowns: Unknowns
    options: Options
    linear: bool

    def residual_at(self, state: Array, lift: Array | None = None) -> Array:
        """Return F(y) at this state, plus F_y(y) `lift` if there is a lift."""

    def solver_at(self, state: Array | None) -> StateOperator:
        """Return F_y at this state; for `None`, at the state where it was last factored."""

    def solve(self, load: Array) -> Array:
        """Return F_y⁻¹ load, with the operator that `solver_at` has last returned."""


@dataclass(frozen=True)
class _Strategy:
    """One way to run Newton's method.

    Attributes:
        scaled: Whether the line search weighs the equations alike, whatever their units.
        lagged: Whether the factors are kept while they give fast progress.
        line_search: PETSc's name of the line search.
    """

    scaled: bool
    lagged: bool = False
    line_search: str = "bt"


def first_state(
    equation: StateEquation, load: Array, guess: Array, values: Array, origin: str, name: str
) -> Array:
    """Return the solution of F(y) = load from a guess that may be poor, by several strategies.

    Args:
        equation: F.
        load: The right-hand side.
        guess: The first iterate.
        values: The boundary values, with zeros at the free entries.
        origin: The user's argument that the guess comes from, for the messages.
        name: The one that the controls come from.

    Raises:
        InputError: No strategy could start, or PETSc rejects the options.
        ConvergenceError: No strategy has converged.
    """
    guess_with_values = equation.unknowns.free * guess + values
    attempts = (
        (guess, _Strategy(scaled=False)),  # This is what DOLFINx's NonlinearProblem does.
        (guess, _Strategy(scaled=True)),
        (guess_with_values, _Strategy(scaled=True, line_search="nleqerr")),
    )
    errors: list[InputError] = []
    for start, strategy in attempts:
        try:
            state = _try_newton(equation, load, start, values, strategy)
        except InputError as error:
            errors.append(error)
            continue
        if state is not None:
            return state
    if len(errors) == len(attempts):
        raise InputError(
            f"{errors[0]} The first guess, from `{origin}`, may be the cause, or the first "
            f"control: see `{name}`."
        )
    raise ConvergenceError(
        "Newton's method did not solve the state equation for the first control: check the guess "
        f"in `{origin}`, give another `{name}`, or change the `snes_` keys of `petsc_options`."
    )


def next_state(equation: StateEquation, load: Array, guess: Array, values: Array) -> Array | None:
    """Return the solution of F(y) = load from a good guess; `None` if Newton's method fails.

    The old factors are used if they serve, unless `F` is linear: then the new ones take a single
    step, and are those that the adjoint needs. The arguments are those of `first_state`.
    """
    for lagged in (False,) if equation.linear else (True, False):
        with suppress(VardiscError):  # The guess is outside the domain of `F`.
            strategy = _Strategy(scaled=True, lagged=lagged)
            state = _try_newton(equation, load, guess, values, strategy)
            if state is not None:
                return state
    return None


def _try_newton(
    equation: StateEquation, load: Array, guess: Array, values: Array, strategy: _Strategy
) -> Array | None:
    """Return the solution with the boundary `values`; `None` if this strategy does not find it.

    Raises:
        InputError: `F` is not finite at the guess, its derivative is singular there, or PETSc
            rejects the options.
    """
    newton = _Newton(equation, load, guess, values, strategy)
    try:
        with unwrapped(), np.errstate(all="ignore"):
            return newton.accepted(newton.run(guess.copy()))
    except PETSc.Error as error:
        raise InputError(f"PETSc rejects `petsc_options`: check them.\n{error}") from None
    except VardiscError:  # An iterate has a singular derivative, or none that is finite.
        return None


class _Newton:
    """One run of SNES on W r(y) = 0, where r is the residual and W a diagonal matrix of weights.

    As in DOLFINx, a fixed entry has the equation y = g, which is lifted into the other rows. This
    object holds the callbacks of SNES. It is also the Python context of the Jacobian (`mult`) and
    of the preconditioner (`apply`), which is the Jacobian's inverse.
    """

    def __init__(
        self, equation: StateEquation, load: Array, guess: Array, values: Array, strategy: _Strategy
    ) -> None:
        self._equation = equation
        self._load = load
        self._boundary_values = values
        self._strategy = strategy
        self._layout = equation.unknowns.layout
        self._fixed = equation.unknowns.fixed
        self._least_state = _LEAST_SHARE_OF_GUESS * np.abs(guess)
        self._residual_norms = [np.inf]
        self._last_step: Array | None = None
        self._cached_state: Array | None = None
        self._residual(guess)  # An `F` that is not finite raises here, before its derivative does.
        self._jacobian = equation.solver_at(None if strategy.lagged else guess)
        self._weights = self._scaling_weights(guess) if strategy.scaled else np.ones(len(guess))

    def run(self, state: Array) -> Array:
        """Run SNES from this state, in its memory, and return the last iterate."""
        comm = self._layout.comm
        options = self._equation.options
        with Scope() as scope:
            x = scope.own(wrap(state, self._layout.global_size, comm))
            residual = scope.own(x.duplicate())
            sizes = x.getSizes()
            jacobian = scope.own(PETSc.Mat().createPython((sizes, sizes), self, comm=comm))
            snes = scope.own(PETSc.SNES().create(comm))
            snes.setOptionsPrefix(options.prefix)
            snes.setFunction(self._form_function, residual)
            snes.setJacobian(self._form_jacobian, jacobian)
            ksp = scope.own(snes.getKSP())
            # The user's options for the linear solver have reached the one inside `apply`.
            ksp.setOptionsPrefix(options.prefix + "newton_step_")
            ksp.setType("preonly")
            pc = scope.own(ksp.getPC())
            pc.setType("python")
            pc.setPythonContext(self)
            with options.defaults(_DEFAULTS | {"snes_linesearch_type": self._strategy.line_search}):
                snes.setFromOptions()
            snes.setErrorIfNotConverged(False)
            snes.setConvergenceTest(self._test_convergence)
            snes.solve(None, x)
        return state

    def accepted(self, state: Array) -> Array | None:
        """Return the state after one more correction; `None` if that shows no convergence.

        The reason that SNES has given does not count.
        """
        correction = self._correction(self._residual(state))
        if not (self._at_rounding(state) or self._is_small(correction, state, _ACCEPTED)):
            return None
        state -= correction
        state[self._fixed] = self._boundary_values[self._fixed]
        return state

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """Set `result` to W r'(y) x."""
        product = self._jacobian.apply(self._jacobian.free * x.array_r)
        product[self._fixed] = x.array_r[self._fixed]
        result.array_w[:] = self._weights * product

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Set `result` to (W r'(y))⁻¹ residual."""
        self._last_step = self._correction(residual.array_r / self._weights)
        result.array_w[:] = self._last_step

    def _form_function(self, _: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """Set `result` to W r(x)."""
        try:
            result.array_w[:] = self._weights * self._residual(x.array_r)
        except InputError:  # `F` is not finite there, so the line search steps back.
            result.array_w[:] = np.inf

    def _form_jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *_matrices: PETSc.Mat) -> None:
        """Linearize at x, unless lagged factors have given fast progress in the last step."""
        norms = self._residual_norms
        if not self._strategy.lagged or norms[-1] > _CONTRACTION * norms[-2]:
            self._jacobian = self._equation.solver_at(x.array_r)

    def _test_convergence(
        self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]
    ) -> int:
        """Return the reason to stop, or to go on, by the sizes of the residual and the last step.

        PETSc's own tolerances depend on the units, and a loose one would change the answer.
        """
        state = snes.getSolution().array_r.copy()
        _, _, residual_norm = norms
        self._residual_norms.append(residual_norm)
        if self._at_rounding(state):
            return _Reason.CONVERGED_FNORM_ABS
        if self._last_step is not None and self._is_small(self._last_step, state, _CONVERGED):
            return _Reason.CONVERGED_SNORM_RELATIVE
        return _Reason.DIVERGED_MAX_IT if iteration >= snes.max_it else _Reason.ITERATING

    def _scaling_weights(self, guess: Array) -> Array:
        """Return the weights W that remove the units of the equations, with ‖W r(guess)‖ = 1."""
        scaling = self._jacobian.scaling
        weights = np.abs(scaling.left)
        weights[self._fixed] = 1 / scaling.right[self._fixed]
        integrals = self._equation.unknowns.integrals
        if integrals is not None:
            # The matrix may not join their rows to the others, and then says nothing of their unit.
            sizes = scaling.sizes(self._magnitudes(guess)) + np.abs(self._residual(guess))
            others = largest(self._layout.comm, (1 - integrals) * weights * sizes) or 1.0
            np.divide(others, sizes, out=weights, where=(integrals > 0) & (sizes > 0))
        # Some of SNES's tests are absolute.
        first = weights * self._residual(guess)
        weights /= np.sqrt(dot(self._layout.comm, first, first)) or 1.0
        return weights

    def _residual(self, state: Array) -> Array:
        """Return r(y), which is kept until the state changes.

        With the lift d, which is g - y at the fixed entries and zero elsewhere, r(y) is
        F(y) + F_y(y) d - load in the free rows, and -d in the fixed ones.
        """
        comm = self._layout.comm
        if self._cached_state is None or anywhere(comm, (state != self._cached_state).any()):
            lift = (self._boundary_values - state) * (1 - self._equation.unknowns.free)
            residual = self._equation.residual_at(state, lift if largest(comm, lift) else None)
            residual -= self._load
            residual[self._fixed] = -lift[self._fixed]
            self._cached_state = state.copy()
            self._cached_residual = residual
        return self._cached_residual

    def _correction(self, residual: Array) -> Array:
        """Return r'(y)⁻¹ residual, which Newton's method subtracts from the state."""
        correction = self._equation.solve(residual)
        correction[self._fixed] = residual[self._fixed]
        return correction

    def _magnitudes(self, state: Array) -> Array:
        """Return the size of each field of the state, to which errors are compared."""
        return self._jacobian.scaling.magnitudes(np.maximum(np.abs(state), self._least_state))

    def _is_small(self, correction: Array, state: Array, limit: float) -> bool:
        """Return whether the correction is at most `limit` times the state, in each field."""
        sizes = self._layout.field_maxima(correction)
        return bool((sizes <= limit * self._magnitudes(state)).all())

    def _at_rounding(self, state: Array) -> bool:
        """Return whether the residual of each row is as small as rounding leaves its terms."""
        magnitudes = self._magnitudes(state)
        sizes = self._jacobian.scaling.sizes(magnitudes) + np.abs(self._load)
        sizes[self._fixed] = self._layout.spread(magnitudes)[self._fixed]
        excess = np.abs(self._residual(state)) > _ROUNDING * sizes
        return not anywhere(self._layout.comm, excess.any())
