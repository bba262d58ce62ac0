"""The methods that `solve` offers for a linear-quadratic problem, as uses of the one iteration."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from .continuation import continuation, falling
from .iterate import Iterate
from .line_search import armijo, dual_search, full_step
from .newton import Iteration, exact_forcing
from .report import Observer, Report
from .restart import LineSearchState
from .settings import Settings

#: Returns the first iterate. A method asks for it, so that nobody holds on to its vectors.
Start: TypeAlias = Callable[[], Iterate]
Method: TypeAlias = Callable[[Start, Settings, Observer], Iterate]

# A line search whose step is still shorter than `_SHORT` gives way to continuation in alpha: after
# `_PATIENCE_IF_FAR` steps if the bound is `_FAR` times ‖u‖, and after `_PATIENCE` in any case.
_SHORT = 0.3
_FAR = 1e3
_PATIENCE_IF_FAR = 6
_PATIENCE = 30
# The line search takes few steps while ‖H‖ / alpha is below this. The continuation begins there.
_EASY = 30


def _quadratic_forcing(change: float) -> float:
    """Return the accuracy that the linearization will have, which keeps convergence quadratic."""
    return max(min(0.1, min(change, 1.0) ** 2), 1e-8)


#: Inexact semismooth Newton with the dual line search.
NEWTON = Iteration(dual_search, _quadratic_forcing, rough_start=True)


class _Stagnation(Exception):
    """The line search makes little progress."""


class _StagnationWatch:
    """An observer that passes all reports on, and raises `_Stagnation` if steps stay short.

    Attributes:
        state: What it has seen, in earlier runs too.
        steps: The steps of this run alone.
    """

    def __init__(self, settings: Settings, observe: Observer) -> None:
        self._max_iterations = settings.max_iterations
        self._subspace = settings.subspace
        self._observe = observe
        self.state = settings.restart.line_search or LineSearchState(0, 1.0, short=False)
        self.steps = -1  # The first report is that of the start.

    @property
    def steps_used(self) -> int:
        """The steps that count against the limit. A new start after a step counts as one too."""
        return self.steps + 1 if self.steps else 0

    def __call__(self, report: Report) -> None:
        self.steps += 1
        relative_bound = report.error_bound / (report.iterate.controls.norm or 1e300)
        state = self.state
        if self.steps:
            state = replace(state, steps=state.steps + 1, short=report.step_length < _SHORT)
        largest = max(state.largest_relative_bound, relative_bound)
        self.state = replace(state, largest_relative_bound=largest)
        self._observe(replace(report, restart=replace(report.restart, line_search=self.state)))

        far = relative_bound >= _FAR and not len(self._subspace)
        patience = _PATIENCE_IF_FAR if far else _PATIENCE
        steps_are_left = self.steps_used < self._max_iterations
        if state.short and state.steps >= patience and steps_are_left:
            raise _Stagnation


def _newton(first: Start, settings: Settings, observe: Observer) -> Iterate:
    """Run Newton with the dual line search, and with continuation if alpha is too small for it."""
    resumed = settings.restart.continuation
    if resumed is not None:
        return _lowering_alpha(first(), resumed.parameter, settings, observe)
    watch = _StagnationWatch(settings, observe)
    try:
        return NEWTON.run(first(), settings, watch)
    except _Stagnation:
        pass
    factor, later = watch.state.largest_relative_bound / _EASY, settings.after(watch.steps_used)
    return _lowering_alpha(first(), factor, later.for_new_run(), observe)


def _lowering_alpha(
    iterate: Iterate, first_factor: float, settings: Settings, observe: Observer
) -> Iterate:
    """Run Newton for a falling sequence of multiples of alpha."""

    def start(factor: float, previous: Iterate | None) -> Iterate:
        control_map = iterate.control_map.with_alpha_times(factor)
        if previous is None:
            return replace(iterate, control_map=control_map)
        # With a tenth of alpha, a tenth of the adjoint gives the same control.
        return Iterate.of_adjoint(iterate.model, control_map, previous.adjoint / 10)

    return continuation(NEWTON, falling(first_factor, 1.0), start, settings, observe)


def _plain(iteration: Iteration) -> Method:
    """Return the method that is one run of an iteration."""
    return lambda first, settings, observe: iteration.run(first(), settings, observe)


def _post_processing(first: Start, settings: Settings, observe: Observer) -> Iterate:
    """Solve with piecewise constant controls, and then take two undamped steps without them."""
    iterate, settings = first(), replace(settings, tol=None)
    start = replace(iterate, control_map=iterate.control_map.piecewise_constant())
    discrete = NEWTON.run(start, settings, lambda _: None)
    produced = discrete.moved(discrete.residual, 1.0)
    start = replace(produced, control_map=iterate.control_map)
    return Iteration(full_step, exact_forcing, steps=2).run(start, settings, observe)


METHODS: dict[str, Method] = {
    "newton": _newton,
    "undamped": _plain(Iteration(full_step, exact_forcing)),
    "armijo": _plain(Iteration(armijo, exact_forcing)),
    "fixed-point": _plain(Iteration(full_step, None)),
    "post-processing": _post_processing,
}
