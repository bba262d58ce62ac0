"""What every solve does around its algorithm: check the arguments, record, report failure."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from ..arrays import EPS
from ..declared.controls import is_count
from ..errors import ConvergenceError, InputError
from ..interrupts import deferred
from ..optimize.iterate import Iterate
from ..optimize.loop import Observer
from ..optimize.methods import METHODS
from ..optimize.stopping import Settings
from ..optimize.verify import verified
from ..parallel import anywhere
from ..pde.options import Options
from ..results.history import History, Step
from ..results.solution import Bookmark, Outcome
from ..spatial.data import real_array
from ..storage.container import replaceable
from .loading import Restorer, load, with_notes
from .progress import Recorder

Result_co = TypeVar("Result_co", bound=Outcome, covariant=True)


@dataclass(frozen=True)
class Request:
    """The arguments of `solve`."""

    method: str
    initial: Any
    settings: Settings
    callback: Callable[[Step], Any] | None
    checkpoint: Any = None

    @classmethod
    def checked(
        cls,
        method: Any,
        initial: Any,
        tol: Any,
        max_iterations: Any,
        callback: Any,
        options: Options,
        checkpoint: Any = None,
    ) -> "Request":
        """The request, or an `InputError`."""
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f"`method` must be one of {', '.join(METHODS)}, not {method!r}.")
        if tol is not None:
            tol = real_array(tol, "tol")
            if tol.ndim or not 0 < tol < np.inf:
                raise InputError(f"`tol` must be a positive number or None, not {tol}.")
            tol = float(tol)
        if not is_count(max_iterations):
            raise InputError(
                f"`max_iterations` must be a positive integer, not {max_iterations!r}."
            )
        if callback is not None and not callable(callback):
            raise InputError("`callback` must be a function of one Step, such as vd.monitor.")
        settings = Settings(tol, int(max_iterations), options)
        return cls(method, initial, settings, callback, checkpoint)

    def settings_for(self, alpha: float) -> Settings:
        """The settings. With another alpha, an unfinished run is an ordinary warm start."""
        same = self.settings.notes and self.initial._alpha == alpha
        return self.settings if same else replace(self.settings, notes={})

    def require_newton(self, problem: str) -> None:
        """Raise unless the method is the default one."""
        if self.method != "newton":
            raise InputError(f'`method` {self.method!r} does not solve {problem}: use "newton".')


class Driver(Restorer[Result_co], Protocol[Result_co]):
    """Solves one class of problem."""

    def iterate(self, request: Request, observe: Observer) -> Iterate:
        """Read the present data, and iterate to the optimum."""

    def controls(self, iterate: Iterate) -> tuple[Any, ...]:
        """The controls of an iterate, as the user gets them."""

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> Result_co:
        """What the user gets."""


def run(driver: Driver[Result_co], request: Request, options: Options) -> Result_co:
    """Make a solution of the last iterate, also for the error of a failure."""
    kind, checkpoint = driver.kind(), request.checkpoint

    def unfinished() -> Result_co:
        assert recorder.last is not None
        solution = driver.solution(recorder.last, History(recorder.history))
        record, bookmark = (
            with_notes(solution._record, recorder.notes),
            Bookmark(kind, recorder.notes),
        )
        return replace(solution, converged=False, _record=record, _bookmark=bookmark)

    keep = None if checkpoint is None else lambda: unfinished().save(checkpoint)
    recorder = Recorder(request.callback, driver.controls, keep)
    if checkpoint is not None and driver.comm.bcast(replaceable(driver.comm, checkpoint).exists()):
        request = replace(request, initial=load(driver, checkpoint, as_start=True))
    bookmark = request.initial._bookmark if isinstance(request.initial, Outcome) else None
    if not anywhere(driver.comm, bookmark is None or bookmark.kind != kind):
        assert bookmark is not None
        request = replace(request, settings=replace(request.settings, notes=bookmark.notes))
    with deferred(driver.comm), options.installed():
        try:
            last = _checked(driver.iterate(request, recorder), recorder, request)
        except ConvergenceError as error:
            if recorder.last is None:
                raise
            step = recorder.history[-1]
            message = f"{error} The bound is {step.error_bound:.3g} after {step.iteration} steps."
            raise ConvergenceError(message, unfinished()) from None
        bound, norm = recorder.history[-1].error_bound, last.controls.norm
        automatic = request.settings.tol is None and request.method != "post-processing"
        if automatic and norm and bound > max(1e-2 * norm, EPS * recorder.first_norm):
            warnings.warn(
                f"Rounding limits the error bound to {bound:.1e}, while the control's norm is "
                f"{norm:.1e}: the optimal control is zero, or `alpha` is too small for doubles.",
                stacklevel=4,
            )
        if unused := options.unused(driver.comm):
            warnings.warn(
                f"No solver has used {', '.join(map(repr, unused))} of `petsc_options`: check the "
                "spelling, and whether it belongs to the solver in use.",
                stacklevel=4,
            )
        solution = driver.solution(last, History(recorder.history))
        if checkpoint is not None:
            solution.save(checkpoint)
        return solution


def _checked(iterate: Iterate, recorder: Recorder, request: Request) -> Iterate:
    """The iterate after the last check, with a bound in the history that holds for it."""
    step, tol = recorder.history[-1], request.settings.tol
    try:
        last = verified(iterate)
    except ConvergenceError:
        recorder.history[-1] = replace(step, error_bound=np.inf)
        raise
    if last is not iterate and last.bound > step.error_bound:
        recorder.history[-1] = replace(step, error_bound=last.bound)
        if last.bound > max(10 * step.error_bound, 1e-9 * last.controls.norm) or (
            tol and request.method != "post-processing" and last.bound > tol
        ):
            raise ConvergenceError(
                "The linear solves were too inexact for the error bound: tighten `petsc_options`."
            )
    return last
