"""The arguments of one call of `solve`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..errors import InputError
from ..formulation.initial import Initial
from ..io.paths import PathLike
from ..linalg.options import Options
from ..modeling.data import is_count, positive, real_array
from ..optimize.methods import METHODS
from ..optimize.settings import Settings
from ..results.history import Step

Callback: TypeAlias = Callable[[Step], object]


@dataclass(frozen=True)
class Request:
    """The checked arguments of `solve`.

    Attributes:
        out_of_steps: The message for a run that takes all its steps.
        alpha_is_chosen: Whether a path or a `misfit` has set the controls' alphas for this run.
    """

    method: str
    initial: Initial
    settings: Settings
    callback: Callback | None = None
    checkpoint: PathLike | None = None
    out_of_steps: str = "No convergence within `max_iterations` steps: raise it."
    alpha_is_chosen: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method not in METHODS:
            raise InputError(f"`method` must be one of {', '.join(METHODS)}, not {self.method!r}.")
        if self.callback is not None and not callable(self.callback):
            raise InputError("`callback` must be a function of one Step, such as vd.monitor.")

    @property
    def stops_at_bound(self) -> bool:
        """Whether the method ends at an error bound, and not after a fixed number of steps."""
        return self.method != "post-processing"


def checked_settings(
    tol: float | None, max_iterations: int, subspace_megabytes: float, options: Options
) -> Settings:
    """Return the optimizer's settings for these arguments of `solve`."""
    if tol is not None:
        value = real_array(tol, "tol")
        if value.ndim or not 0 < value < np.inf:
            raise InputError(f"`tol` must be a positive number or None, not {value}.")
        tol = float(value)
    if not is_count(max_iterations):
        raise InputError(f"`max_iterations` must be a positive integer, not {max_iterations!r}.")
    megabytes = positive(subspace_megabytes, "subspace_megabytes", or_zero=True)
    return Settings(tol, int(max_iterations), options, subspace_megabytes=megabytes)
