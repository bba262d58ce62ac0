"""Test a stored solution against the problem's present forms and data."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import EPS
from ..errors import VardiscError
from ..formulation.base import UNSEEN, DataChanged, Formulation
from ..formulation.solutions import Result
from ..optimize.iterate import Iterate
from ..optimize.stopping import noise_of_bound
from ..optimize.verify import RESIDUAL_TOLERANCE, relative_state_residual, verified
from ..parallel import anywhere

# The stored bound stands if the new one is at most this many times as large.
_SAME_BOUND = 1.2
# A field of the state has vanished if its size has fallen to this share.
_VANISHED = 1e-3


@dataclass(frozen=True)
class Verdict:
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


def recheck(formulation: Formulation[Result], solution: Result) -> Verdict:
    """Return the verdict on a solution that has its file's numbers.

    A file holds the adjoint that defines the controls, which solves its equation only as well as
    the tolerance asked for. So the state and the adjoint that the controls produce are solved for,
    put through the last check, and give the error bound anew.
    """
    stored = solution.error_bound
    try:
        formulation.check_record(solution._record)
        start = formulation.iterate_of(solution._record)
        point = formulation.model.linearization_point
        produced = point + start.produced_state[: len(point)]
        violation, unmet = formulation.feasibility(solution, produced)
        if solution.converged and not _state_holds(formulation, start, solution):
            return Verdict("its state does not solve `F`", math.inf, violation)
        if unmet is not None:
            return Verdict(f"`constraints[{unmet}]` has changed", math.inf, violation)
        iterate = verified(start)
        bound = iterate.bound
        certified = solution.certified and formulation.convex
        if bound <= _SAME_BOUND * stored or bound <= stored + 10 * noise_of_bound(iterate):
            return Verdict(None, stored, solution.violation, certified)
    except DataChanged as change:
        return Verdict(str(change), math.inf, solution.violation)
    except VardiscError as error:
        return Verdict(f"it cannot be tested ({error})", math.inf, solution.violation)
    largest_norm = max(step.norm for step in solution.history)
    negligible = max(UNSEEN * iterate.controls.norm, EPS * largest_norm)
    if bound <= 2 * stored + negligible:
        return Verdict(None, bound, solution.violation, certified)
    return Verdict(f"its error bound was {stored:.1e}, and is {bound:.1e}", bound, violation)


def _state_holds(formulation: Formulation[Result], iterate: Iterate, solution: Result) -> bool:
    """Return whether the stored state is the one that the controls produce."""
    model, stored, produced = iterate.model, iterate.state, iterate.produced_state
    if relative_state_residual(iterate) <= 10 * RESIDUAL_TOLERANCE:
        return True
    stored_sizes = model.term_sizes(abs(stored), abs(iterate.adjoint)).state
    produced_sizes = model.term_sizes(abs(produced), abs(iterate.adjoint)).state
    sizes = np.maximum(stored_sizes, produced_sizes)  # Zero where an entry is no unknown.
    moved = (np.abs(produced - stored) > UNSEEN * sizes) & (sizes > 0)
    if not anywhere(model.comm, moved.any()):
        return True

    # A field that is zero at the optimum holds the rounding errors of earlier iterates.
    norms = [step.norm for step in solution.history]
    control_vanishes = 0 < norms[-1] <= UNSEEN * max(norms)
    remaining = moved & (produced_sizes > _VANISHED * stored_sizes)
    if not control_vanishes and anywhere(model.comm, remaining.any()):
        return False
    size, cost = formulation.system.size, formulation.model.cost
    return abs(cost(produced[:size]) - cost(stored[:size])) <= UNSEEN * abs(solution.objective)
