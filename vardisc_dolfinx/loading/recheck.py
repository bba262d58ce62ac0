"""Test a solution that was read from a file against the problem's present forms and data."""

import math
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np

from ..arrays import EPS, Array
from ..errors import VardiscError
from ..forms.assembly import Assembler
from ..io.record import Record
from ..models.constraints import NodalBounds
from ..optimize.augmented_lagrangian import tolerance
from ..optimize.iterate import Iterate
from ..optimize.stopping import noise_of_bound
from ..optimize.verify import LEVEL, misfits, verified
from ..parallel import anywhere, largest, total
from ..results.solution import BaseSolution

# A change of this relative size is within what a solve leaves open.
_UNSEEN = 1e-9


class Changed(VardiscError):
    """The present data is not that of a record. The message says which part, as a clause."""


class Recheckable(Protocol):
    """What the test needs of a driver."""

    def iterate_of(self, record: Record) -> Iterate:
        """Read the present data, and return the iterate that the record stands for."""

    def cost(self, state: Array) -> float:
        """Return `J` for a state of that iterate's model."""

    def constraints_at(self, iterate: Iterate, solution: BaseSolution) -> tuple[float, int | None]:
        """Return that iterate's violation, and a constraint that is not met as it was, if any."""

    @property
    def convex(self) -> bool:
        """Whether the problem is proved to be convex, for the data that was last read."""


@dataclass(frozen=True)
class Finding:
    """What holds for a stored solution now.

    Attributes:
        fault: Why it does not solve the problem, as a clause; `None` if it does.
        bound: Its error bound.
        violation: The largest excess of a constrained quantity.
        certified: Whether the bound is proved to be one of the distance to the optimum.
    """

    fault: str | None
    bound: float
    violation: float
    certified: bool = False


def recheck(driver: Recheckable, solution: BaseSolution) -> Finding:
    """Return the finding for a solution that `driver.restored` gave, with the file's verdict.

    A file holds the adjoint that defines the controls, which solves its equation only as well as
    the tolerance asked for. So the state and the adjoint that the controls produce are solved for,
    put through the last check, and give the error bound anew.
    """
    stored = solution.error_bound
    try:
        start = driver.iterate_of(solution._record)
        violation, unmet = driver.constraints_at(start, solution)
        if solution.converged and not _state_holds(driver, start, solution):
            return Finding("its state does not solve `F`", math.inf, violation)
        if unmet is not None:
            return Finding(f"`constraints[{unmet}]` has changed", math.inf, violation)
        iterate = verified(start)
        bound, certified = iterate.bound, solution.certified and driver.convex
        if bound <= 1.2 * stored or bound <= stored + 10 * noise_of_bound(iterate):
            return Finding(None, stored, solution.violation, certified)
    except Changed as change:
        return Finding(str(change), math.inf, solution.violation)
    except VardiscError as error:
        return Finding(f"it cannot be tested ({error})", math.inf, solution.violation)
    least = max(_UNSEEN * iterate.controls.norm, EPS * max(s.norm for s in solution.history))
    if bound <= 2 * stored + least:
        return Finding(None, bound, solution.violation, certified)
    return Finding(f"its error bound was {stored:.1e}, and is {bound:.1e}", bound, violation)


def check_boundary(assembler: Assembler, state: Array, values: Array) -> Array:
    """Raise unless a state of all times has these boundary values. Return its `free` marks."""
    free, layout = np.resize(assembler.free, len(state)), assembler.layout
    rows = int(total(layout.comm, len(state))) // layout.global_size
    sizes, errors = (
        layout.field_maxima(np.abs(x).reshape(rows, layout.owned_size).max(axis=0))
        for x in (values, (1 - free) * state - values)
    )
    if (errors > LEVEL * sizes).any():
        raise Changed("its state does not have the boundary values of `bcs`")
    return free


def is_met(
    comm: MPI.Comm, limits: NodalBounds, state: Array, masses: Array, violation: float, scale: float
) -> bool:
    """Return whether a state obeys the limits, and touches those that have a multiplier.

    A file does not hold the run's tolerance. So a distance passes if its product with the
    multipliers is nothing beside the `scale` of the objective, and an excess must not pass the
    stored `violation` either.
    """
    values, multipliers = limits.of(state), masses[limits.entries[0]]
    held, whole = total(comm, [np.abs(multipliers).sum(), np.abs(masses).sum()])
    if held < (1 - _UNSEEN) * whole:  # A bound that had a multiplier is gone.
        return False
    least, priced = 10 * tolerance(comm, values), 10 * _UNSEEN * scale / held if held else math.inf
    slack = np.where(multipliers > 0, limits.upper - values, values - limits.lower)
    touches = largest(comm, np.maximum(slack, 0.0)[multipliers != 0]) <= max(least, priced)
    obeys = largest(comm, limits.excess(values)) <= max(least, min(priced, 2 * violation))
    return touches and obeys


def _state_holds(driver: Recheckable, iterate: Iterate, solution: BaseSolution) -> bool:
    """Return whether the stored state is the one that the controls produce."""
    model, stored, produced = iterate.model, iterate.state, iterate.produced_state
    if misfits(iterate, stored, iterate.adjoint)[0] <= 10 * LEVEL:
        return True
    before, after = (
        model.term_sizes(abs(y), abs(iterate.adjoint)).state for y in (stored, produced)
    )
    sizes = np.maximum(before, after)  # They are zero at entries that are no part of the state.
    moved = (np.abs(produced - stored) > _UNSEEN * sizes) & (sizes > 0)
    if not anywhere(model.comm, moved.any()):
        return True
    # A field that is zero at the optimum holds the rounding errors of earlier iterates.
    norms = [step.norm for step in solution.history]
    vanishing = 0 < norms[-1] <= _UNSEEN * max(norms) or not anywhere(
        model.comm, (moved & (after > 1e-3 * before)).any()
    )
    change = abs(driver.cost(produced) - driver.cost(stored))
    return vanishing and change <= _UNSEEN * abs(solution.objective)
