"""Continuation: solve a sequence of problems, each from the active sets of the one before."""

import math
from collections.abc import Callable
from dataclasses import replace

from .iterate import Iterate
from .newton import Iteration
from .report import DIGITS, Observer, Report
from .restart import ContinuationState
from .settings import Settings

# Every problem but the last is solved to this share of ‖u‖.
_RELATIVE_TOL = 1e-2


def falling(first: float, last: float) -> list[float]:
    """Return the parameters from about `first` down to `last`, each a tenth of the one before."""
    decades = round(math.log10(max(first / last, 1.0)))
    return [last * 10.0**k for k in range(decades, -1, -1)]


def continuation(
    iteration: Iteration,
    parameters: list[float],
    start: Callable[[float, Iterate | None], Iterate],
    settings: Settings,
    observe: Observer,
) -> Iterate:
    """Return the solution for the last parameter. A resumed run begins with its own parameter.

    `start` returns the first iterate for a parameter, given the solution for the one before. At the
    beginning it gets `None` instead.
    """
    reports = 0

    def relay(report: Report) -> None:
        nonlocal reports
        is_last = parameter == parameters[-1]
        if reports and not report.step_length and not is_last:
            return  # The start of a problem on the way is no step.
        reports += 1
        restart = replace(report.restart, continuation=ContinuationState(parameter))
        number = parameters.index(parameter) + 1
        report = replace(report, restart=restart, round=number)
        if not is_last:
            report = replace(report.without_bound(), digits=DIGITS / 2 * number / len(parameters))
        observe(report)

    resumed = settings.restart.continuation
    if resumed is not None and resumed.parameter in parameters:
        parameters = parameters[parameters.index(resumed.parameter) :]
    iterate = None
    for parameter in parameters:
        own = settings.after(max(reports - 1, 0))
        if parameter != parameters[-1]:
            own = replace(
                own, tol=None, relative_tol=_RELATIVE_TOL, sets_only=True, provisional=True
            )
        iterate = iteration.run(start(parameter, iterate), own, relay)
        settings = settings.for_new_run()
    assert iterate is not None
    return iterate
