"""The steps of a solve that every kind of problem takes."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from .arrays import EPS, Array
from .controls.amplitudes import AmplitudeMap
from .controls.combined import Controls
from .controls.field import Field
from .controls.symbols import is_count
from .errors import ConvergenceError, InputError
from .optimize.iterate import Iterate
from .optimize.newton import METHODS, Settings
from .optimize.protocols import Model
from .progress import Recorder
from .projection import Projection
from .solution import Solution, Step
from .spatial.data import real_array

Result = TypeVar("Result")


def settings(method: Any, tol: Any, max_iterations: Any, callback: Any, prefix: str) -> Settings:
    """Check the arguments of `solve`."""
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"`method` must be one of {', '.join(METHODS)}, not {method!r}.")
    if tol is not None:
        tol = real_array(tol, "tol")
        if tol.ndim or not 0 < tol < np.inf:
            raise InputError(f"`tol` must be a positive number or None, not {tol}.")
    if not is_count(max_iterations):
        raise InputError(f"`max_iterations` must be a positive integer, not {max_iterations!r}.")
    if callback is not None and not callable(callback):
        raise InputError("`callback` must be a function of one Step, such as vd.monitor.")
    return Settings(tol if tol is None else float(tol), int(max_iterations), prefix + "inactive_")


def public(controls: Controls, adjoint: Array) -> tuple[Any, ...]:
    """The controls of an adjoint, as the user gets them."""
    local, V = controls.layout.to_local(adjoint), controls.layout.V
    return tuple(
        kind.values(local)
        if isinstance(kind, AmplitudeMap)
        else Projection(cast(Field, kind), V, local)
        for kind in controls.kinds
    )


def first_iterate(model: Model, controls: Controls, initial: Any) -> Iterate:
    """The iterate for the argument `initial`."""
    count = len(controls.kinds)
    if initial is None:
        return Iterate.of_load(model, controls, controls.at(model.zeros()).load)
    if isinstance(initial, Solution):
        # The same control, and so the same active sets, whatever alpha was.
        scale = controls.kinds[0].alpha / initial._alpha
        return Iterate.of_adjoint(model, controls, scale * model.adjoint_like(initial.adjoint))
    each = [initial] * count
    if count > 1 and isinstance(initial, list | tuple):
        each = list(initial)
        if len(each) != count:
            raise InputError(
                f"`initial` has {len(each)} entries: give one for each of the controls."
            )
    given = [u.expr if isinstance(u, Projection) else u for u in each]
    return Iterate.of_load(model, controls, controls.given_load(given))


def run(
    method: str,
    start: Iterate,
    choices: Settings,
    callback: Callable[[Step], Any] | None,
    visible: Callable[[Iterate], tuple[Any, ...]],
    finish: Callable[[Iterate, tuple[Step, ...]], Result],
) -> Result:
    """Iterate, and make a solution of the last iterate, also for the error of a failure."""
    recorder = Recorder(callback, visible)
    try:
        last = METHODS[method](start, choices, recorder)
    except ConvergenceError as error:
        if recorder.last is None:
            raise
        step = recorder.history[-1]
        message = f"{error} The bound is {step.error_bound:.3g} after {step.iteration} steps."
        raise ConvergenceError(message, finish(recorder.last, tuple(recorder.history))) from None
    bound, norm = recorder.history[-1].error_bound, last.controls.norm
    automatic = choices.tol is None and method != "post-processing"
    if automatic and norm and bound > max(1e-2 * norm, EPS * start.controls.norm):
        warnings.warn(
            f"Rounding limits the error bound to {bound:.1e}, while the control's norm is "
            f"{norm:.1e}: the optimal control is zero, or `alpha` is too small for doubles.",
            stacklevel=3,
        )
    return finish(last, tuple(recorder.history))
