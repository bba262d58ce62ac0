"""Record the steps of a solve, and show them."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from ..laws.law import SetSizes
from ..optimize.iterate import Iterate
from ..optimize.loop import Report
from ..optimize.protocols import Notes
from ..parallel import collectively
from ..results.solution import Step

_log = logging.getLogger("vardisc_dolfinx")


def monitor(step: object) -> None:
    """A `callback` that prints one line for each step or round, from rank 0 of `MPI.COMM_WORLD`."""
    if MPI.COMM_WORLD.rank == 0:
        print(step, flush=True)


class Recorder:
    """The optimizer's observer. `controls` turns an iterate into what the user sees."""

    def __init__(
        self, callback: Callable[[Step], Any] | None, controls: Callable[[Iterate], tuple[Any, ...]]
    ) -> None:
        self._callback, self._controls = callback, controls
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
        )
        self.history.append(step)
        if iterate.model.comm.rank == 0:
            _log.info("%s", step)
        if self._callback is not None:
            step = replace(step, controls=self._controls(iterate))
            with collectively(iterate.model.comm):
                self._callback(step)
