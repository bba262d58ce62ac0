"""What every solve does around its algorithm: check the arguments, record, report failure."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from ..arrays import EPS
from ..controls.symbols import is_count
from ..errors import ConvergenceError, InputError
from ..optimize.iterate import Iterate
from ..optimize.loop import Observer
from ..optimize.methods import METHODS
from ..optimize.stopping import Settings
from ..pde.options import Options
from ..solution import Step
from ..spatial.data import real_array
from .progress import Recorder

Result_co = TypeVar("Result_co", covariant=True)


@dataclass(frozen=True)
class Request:
    """The arguments of `solve`."""

    method: str
    initial: Any
    settings: Settings
    callback: Callable[[Step], Any] | None

    @classmethod
    def checked(
        cls,
        method: Any,
        initial: Any,
        tol: Any,
        max_iterations: Any,
        callback: Any,
        options: Options,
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
        settings = Settings(tol, int(max_iterations), options.prefix + "inactive_")
        return cls(method, initial, settings, callback)

    def require_newton(self, problem: str) -> None:
        """Raise unless the method is the default one."""
        if self.method != "newton":
            raise InputError(f'`method` {self.method!r} does not solve {problem}: use "newton".')


class Driver(Protocol[Result_co]):
    """Solves one class of problem."""

    def iterate(self, request: Request, observe: Observer) -> Iterate:
        """Read the present data, and iterate to the optimum."""

    def controls(self, iterate: Iterate) -> tuple[Any, ...]:
        """The controls of an iterate, as the user gets them."""

    def solution(self, iterate: Iterate, history: tuple[Step, ...]) -> Result_co:
        """What the user gets."""


def run(driver: Driver[Result_co], request: Request, options: Options) -> Result_co:
    """Make a solution of the last iterate, also for the error of a failure."""
    recorder = Recorder(request.callback, driver.controls)
    with options.installed():
        try:
            last = driver.iterate(request, recorder)
        except ConvergenceError as error:
            if recorder.last is None:
                raise
            step = recorder.history[-1]
            message = f"{error} The bound is {step.error_bound:.3g} after {step.iteration} steps."
            solution = driver.solution(recorder.last, tuple(recorder.history))
            raise ConvergenceError(message, solution) from None
        bound, norm = recorder.history[-1].error_bound, last.controls.norm
        automatic = request.settings.tol is None and request.method != "post-processing"
        if automatic and norm and bound > max(1e-2 * norm, EPS * recorder.first_norm):
            warnings.warn(
                f"Rounding limits the error bound to {bound:.1e}, while the control's norm is "
                f"{norm:.1e}: the optimal control is zero, or `alpha` is too small for doubles.",
                stacklevel=3,
            )
        return driver.solution(last, tuple(recorder.history))
