"""The methods that `solve` offers, as uses of the one loop."""

from collections.abc import Callable
from dataclasses import replace

from .continuation import falling, follow
from .iterate import Iterate
from .line_search import armijo, dual_search, full_step
from .newton import Loop, Observer, Report, exact
from .stopping import Settings

# A search that still takes short steps gives way to continuation in alpha: after the first number
# of steps if the bound is `_FAR` times ‖u‖, and after the second in any case.
_PATIENCE, _SHORT, _FAR = (6, 30), 0.3, 1e3
# The search takes few steps while ‖H‖ / alpha is below this.
_EASY = 30


def _adaptive(change: float) -> float:
    """As accurate as the linearization will be, which keeps the convergence quadratic."""
    return max(min(0.1, min(change, 1.0) ** 2), 1e-8)


NEWTON = Loop(dual_search, _adaptive, rough_start=True)


class _Crawling(Exception):
    """The line search makes little progress."""


def _newton(iterate: Iterate, settings: Settings, observe: Observer) -> Iterate:
    """Newton with the dual line search, and with continuation where alpha is too small for it."""
    notes, controls = settings.notes, iterate.control_map
    steps, earlier, excess = -1, notes.get("steps", 0), notes.get("excess", 1.0)

    def watch(report: Report) -> None:
        nonlocal steps, excess
        steps += 1
        relative = report.error_bound / (report.iterate.controls.norm or 1e300)
        excess, patience = max(excess, relative), _PATIENCE[relative < _FAR]
        short = report.step_length < _SHORT if steps else notes.get("short", False)
        observe(report.noting(steps=earlier + steps, excess=excess, short=short))
        if earlier + steps >= patience and short and steps < settings.max_iterations - (steps > 0):
            raise _Crawling

    def start(factor: float, previous: Iterate | None) -> Iterate:
        stage = controls.with_alpha_times(factor)
        if previous is None:
            return replace(iterate, control_map=stage)
        return Iterate.of_adjoint(iterate.model, stage, previous.adjoint / 10)

    if "stage" in notes:
        return follow(NEWTON, falling(notes["stage"], 1.0), start, settings, observe)
    try:
        return NEWTON(iterate, settings, watch)
    except _Crawling:
        pass
    # `excess` is about ‖H‖ / alpha.
    left = replace(settings, max_iterations=settings.max_iterations - steps - (steps > 0), notes={})
    return follow(NEWTON, falling(excess / _EASY, 1.0), start, left, observe)


def _post_processing(iterate: Iterate, settings: Settings, observe: Observer) -> Iterate:
    """Solve with piecewise constant controls, then take two undamped steps."""
    start = replace(iterate, control_map=iterate.control_map.piecewise_constant())
    discrete = NEWTON(start, replace(settings, tol=None), lambda _: None)
    produced = discrete.moved(discrete.residual, 1.0)
    start = replace(produced, control_map=iterate.control_map)
    return Loop(full_step, exact, steps=2)(start, replace(settings, tol=None), observe)


METHODS: dict[str, Callable[[Iterate, Settings, Observer], Iterate]] = {
    "newton": _newton,
    "undamped": Loop(full_step, exact),
    "armijo": Loop(armijo, exact),
    "fixed-point": Loop(full_step, None),
    "post-processing": _post_processing,
}
