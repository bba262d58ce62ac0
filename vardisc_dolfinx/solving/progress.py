"""How far a solve has come, and the callbacks that show its steps."""

import math
import sys
import time
from typing import Self

from mpi4py import MPI

from ..optimize.report import DIGITS, Report
from ..optimize.settings import Settings
from ..results.history import Step

_WIDTH_OF_BAR = 30


class Progress:
    """The share of the digits that a run has gained, from its worst bound to its tolerance."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._worst = 1.0  # The largest bound so far, over ‖u‖.
        self._share = 0.0

    def after(self, report: Report) -> float:
        """Return the share after a further report. It never falls."""
        bound, norm = report.iterate.bound, report.iterate.controls.norm
        share = 0.0 if bound else 1.0
        if 0 < bound < math.inf and 0 < norm < math.inf:
            tol = self._settings.tol
            target = self._settings.relative_tol if tol is None else tol / norm
            self._worst = max(self._worst, bound / norm)
            gained, wanted = math.log(self._worst * norm / bound), math.log(self._worst / target)
            share = 1.0 if gained >= wanted else gained / wanted
        self._share = max(self._share, min(share, report.digits / DIGITS))
        return self._share


def monitor(step: object) -> None:
    """A `callback` that prints one line for each step or round, from rank 0 of `MPI.COMM_WORLD`."""
    if MPI.COMM_WORLD.rank == 0:
        print(step, flush=True)


class ProgressBar:
    """A `callback` that shows each step's `progress` and objective on one line of stderr.

    Rank 0 of `MPI.COMM_WORLD` writes. The bar never goes back: a further solve gets a new line. A
    `with` statement ends the line, and fills the bar unless it is left by an error.
    """

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._progress = 0.0
        self._text = ""

    def __call__(self, step: Step) -> None:
        if step.progress < self._progress:
            self._write("\n")
            self._started, self._text = time.monotonic(), ""
        entries = step._entries(with_rounds=step.round > 0)
        names = "step", "round", "objective", "violation" if step.round else "bound"
        text = "  ".join(f"{name} {entries[name]}" for name in names if name in entries)
        text += f"  {time.monotonic() - self._started:.0f} s"
        self._progress, self._text = step.progress, text.ljust(len(self._text))
        self._draw()

    def _draw(self) -> None:
        bar = "#" * round(_WIDTH_OF_BAR * self._progress)
        self._write(f"\r[{bar:<{_WIDTH_OF_BAR}}] {self._text}")

    @staticmethod
    def _write(text: str) -> None:
        if MPI.COMM_WORLD.rank == 0:
            print(text, end="", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        if error_type is None and self._text:  # A run may end on its rounding floor.
            self._progress = 1.0
            self._draw()
        self._write("\n")
        self._started, self._progress, self._text = time.monotonic(), 0.0, ""
