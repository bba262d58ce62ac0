"""The state and the adjoint of given controls, outside any optimization."""

import math

import numpy as np

from ..arrays import Array
from ..errors import ConvergenceError, InputError
from ..linalg.operator import Operator
from ..models.system import System
from ..optimize.verify import RESIDUAL_TOLERANCE
from ..parallel import largest

# The most solves for one vector. Each gains at least three digits, or has reached rounding.
_SOLVES = 8


def state_of(system: System, controls: Array, guess: Array | None, name: str) -> Array:
    """Return the whole state for the coefficients of the stand-ins, which are put afterwards.

    A nonlinear equation starts from the `guess`, or else from the user's. If that fails, the error
    names the user's argument `name`.
    """
    values = system.boundary_values()
    if not system.equation.nonlinear_part.empty():
        start = system.default_guess() if guess is None else guess
        return system.first_state(controls, start, values, guess is None, name)
    system.put_controls(controls)
    residual = system.state_residual(values)
    system.assemble_operator(values)
    return values + _solved(system.operator, residual)


def state_cost_of(system: System, controls: Array, guess: Array) -> float:
    """Return `J` for some controls near those of a guess; infinite if they have no state."""
    try:
        return system.cost(state_of(system, controls, guess, "control"))
    except (InputError, ConvergenceError):
        return math.inf


def adjoint_of(system: System, state: Array) -> Array:
    """Return the adjoint at a whole state, for the controls that are put."""
    _, gradient = system.source_and_gradient(state)
    system.assemble_operator(state)
    return _solved(system.operator, gradient, transpose=True)


def _solved(operator: Operator, load: Array, transpose: bool = False) -> Array:
    """Return K⁻¹ load or K⁻ᵀ load, refined until each row holds to its rounding."""
    x, residual, last = np.zeros(len(load)), load, math.inf
    for _ in range(_SOLVES):
        x += operator.solve(residual, transpose)
        residual = operator.free * operator.residual(load.copy(), x, transpose)
        sizes = operator.term_sizes(abs(x), abs(x))
        terms = abs(load) + (sizes.adjoint_equation if transpose else sizes.state_equation)
        relative = largest(operator.comm, residual / np.maximum(terms, 1e-300))
        has_stalled = relative > last / 10
        if relative <= (RESIDUAL_TOLERANCE if has_stalled else RESIDUAL_TOLERANCE / 100):
            return x
        last = relative
    raise ConvergenceError(
        f"The linear solves leave a row's residual at {last:.1e} of its terms: choose a more exact "
        "solver in `petsc_options`."
    )
