"""Solve a sequence of problems, each from the active sets of the one before."""

import math
from collections.abc import Callable
from dataclasses import replace

from .iterate import Iterate
from .newton import Loop, Observer, Report
from .stopping import Settings


def falling(first: float, last: float) -> list[float]:
    """From about `first` down to `last`, in steps of ten."""
    return [last * 10.0**k for k in range(round(math.log10(max(first / last, 1.0))), -1, -1)]


def follow(
    loop: Loop,
    stages: list[float],
    start: Callable[[float, Iterate | None], Iterate],
    settings: Settings,
    observe: Observer,
) -> Iterate:
    """Solve the last stage. `start` gets a stage, and the solution of the one before.

    The first stage gets `None` instead. A run that goes on from its notes begins with their stage.
    """
    reports, iterate = 0, None

    def relay(report: Report) -> None:
        nonlocal reports
        if report.step_length or not reports or last:
            reports += 1
            # The bound of an earlier stage says nothing about the problem that was asked for.
            report = report.noting(stage=stage)
            observe(report if last else replace(report, error_bound=math.inf))

    resumed = settings.notes.get("stage")
    for stage in stages[stages.index(resumed) if resumed in stages else 0 :]:
        last = stage == stages[-1]
        limits = replace(settings, max_iterations=settings.max_iterations - max(reports - 1, 0))
        limits = limits if last else replace(limits, tol=None, relative=1e-2, stage=True)
        iterate = loop(start(stage, iterate), limits, relay)
        settings = replace(settings, notes={})
    assert iterate is not None
    return iterate
