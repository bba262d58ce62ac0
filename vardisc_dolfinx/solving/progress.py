"""Callbacks that show the steps of a solve."""

import math
import sys
import time
from typing import Self

from mpi4py import MPI

from ..results.history import Step

# The bar has so many characters for each of so many digits.
_PER_DIGIT, _DIGITS = 3, 10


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
        digits = max(-math.log10(max(relative, 10.0**-_DIGITS)), 0)
        bar = ("#" * round(_PER_DIGIT * digits)).ljust(_PER_DIGIT * _DIGITS)
        if MPI.COMM_WORLD.rank == 0:
            seconds = time.monotonic() - self._started
            line = f"step {step.iteration:3d}  bound {relative:7.1e} of |u|  {seconds:.0f} s"
            print(f"\r[{bar}] {line}", end="", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if MPI.COMM_WORLD.rank == 0:
            print(file=sys.stderr)
