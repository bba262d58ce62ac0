"""Record the steps of a solve, and show them."""

import logging
import math
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

from mpi4py import MPI

from ..optimize.iterate import Iterate
from ..optimize.model import Notes
from ..optimize.newton import Report
from ..parallel import collectively
from ..quadrature.law import SetSizes
from ..results.history import Step

_log = logging.getLogger("vardisc_dolfinx")


def monitor(step: object) -> None:
    """A `callback` that prints one line for each step or round, from rank 0 of `MPI.COMM_WORLD`."""
    if MPI.COMM_WORLD.rank == 0:
        print(step, flush=True)


class ProgressBar:
    """A `callback` that shows, on one line of stderr, how many digits of the control are certain.

    A solve ends at ten digits by default, or at its rounding floor. Rank 0 of `MPI.COMM_WORLD`
    writes. In a `with` statement, the line is ended afterwards.
    """

    def __init__(self) -> None:
        self._started = time.monotonic()

    def __call__(self, step: Step) -> None:
        if not step.iteration:
            self._started = time.monotonic()
        relative = step.error_bound / step.norm if step.norm else math.inf
        done = round(3 * min(max(-math.log10(max(relative, 1e-10)), 0), 10))
        if MPI.COMM_WORLD.rank == 0:
            seconds = time.monotonic() - self._started
            line = f"step {step.iteration:3d}  bound {relative:7.1e} of |u|  {seconds:.0f} s"
            print(f"\r[{'#' * done:<30}] {line}", end="", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if MPI.COMM_WORLD.rank == 0:
            print(file=sys.stderr)


class Recorder:
    """The optimizer's observer. `controls` and `norm` give an iterate's as the user sees them."""

    def __init__(
        self,
        callback: Callable[[Step], Any] | None,
        controls: Callable[[Iterate], tuple[Any, ...]],
        norm: Callable[[Iterate], float],
        keep: Callable[[], None] | None,
    ) -> None:
        """`keep` writes the checkpoint."""
        self._callback, self._controls, self._norm, self._keep = callback, controls, norm, keep
        self.history: list[Step] = []
        self.last: Iterate | None = None
        self.notes: Notes = {}
        self.first_norm = 0.0

    def __call__(self, report: Report) -> None:
        self.last = iterate = report.iterate
        self.notes = report.notes
        self.first_norm = self.first_norm if self.history else iterate.controls.norm
        solves = iterate.model.solves - sum(step.pde_solves for step in self.history)
        sets = tuple(SetSizes(*sizes) for sizes in iterate.controls.sizes.tolist())
        step = Step(
            len(self.history),
            report.error_bound,
            report.step_length,
            report.cg_iterations,
            solves,
            sets,
            norm=self._norm(iterate),
        )
        self.history.append(step)
        if self._keep is not None:
            self._keep()
        if iterate.model.comm.rank == 0:
            _log.info("%s", step)
        if self._callback is not None:
            step = replace(step, controls=self._controls(iterate))
            with collectively(iterate.model.comm):
                self._callback(step)
