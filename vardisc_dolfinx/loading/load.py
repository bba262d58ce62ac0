"""`problem.load`: return a file's solution with a verdict that holds for the present data."""

import math
from collections.abc import Iterator
from dataclasses import replace

from ..errors import InputError, warn
from ..formulation.base import Formulation
from ..formulation.solutions import Result
from ..io.paths import PathLike
from ..io.solution_file import SolutionFile
from ..results.history import History
from .read import Restored, read_file, restore, same_controls, same_objective
from .recheck import Verdict, recheck


def load(formulation: Formulation[Result], path: PathLike) -> Result:
    """Return the solution in a file. Warn if it does not solve the present problem.

    Raises:
        InputError: The file cannot be read, or its adjoint now gives other controls.
    """
    file = read_file(formulation, path)
    as_stored = restore(formulation, file)
    failures = []
    for candidate in _for_either_sign(formulation, file, as_stored):
        if same_controls(*candidate):
            verdict = _verdict(formulation, candidate)
            if verdict.fault is None:
                return _with_verdict(candidate.stored, verdict)
            failures.append((candidate, verdict))
    if failures:
        candidate, verdict = failures[0]
    elif file.converged:
        raise InputError(
            "The file at `path` is for another control, since the problem's data now gives a "
            f"different one: restore its bounds, weights and `alpha` of {file.alpha!r}."
        )
    else:
        candidate = as_stored
        verdict = Verdict("the present data gives another control", math.inf, file.violation)
    warn(
        f"The solution in `path` is not this problem's optimum, since {verdict.fault}. It is "
        "marked as neither converged nor certified: use it as `initial`."
    )
    return replace(
        _with_verdict(candidate.stored, verdict),
        converged=False,
        objective=candidate.present.objective,
        _restart_signature=None,
    )


def _for_either_sign(
    formulation: Formulation[Result], file: SolutionFile, as_stored: Restored[Result]
) -> Iterator[Restored[Result]]:
    """Yield the solution as it was stored, and then the one for -F, which is the same problem."""
    yield as_stored
    system = formulation.system
    if system.time_grid is not None:  # In time, the capacity fixes the sign.
        return
    adjoint = system.discretization.adjoint_for_minus_F(file.record.adjoint)
    other = restore(formulation, replace(file, record=replace(file.record, adjoint=adjoint)))
    # The adjoints in a restart state are still those for the other sign.
    yield Restored(replace(other.stored, _restart_signature=None), other.present)


def _verdict(formulation: Formulation[Result], candidate: Restored[Result]) -> Verdict:
    """Return what holds now for a stored solution whose controls are unchanged."""
    stored, present = candidate
    has_bound = math.isfinite(stored.error_bound)
    # An unfinished run claims nothing about its equations, but it may claim a certified bound.
    if stored.converged or (stored.certified and has_bound):
        verdict = recheck(formulation, stored)
    else:
        verdict = Verdict(None, stored.error_bound, stored.violation, stored.certified)
    # Release 0.2.0 stored the objective for the larger alpha of a continuation.
    in_continuation = not stored.converged and math.isinf(stored.error_bound)
    if verdict.fault is None and not in_continuation and not same_objective(stored, present):
        fault = f"its objective was {stored.objective:.8g}, and is {present.objective:.8g}"
        return replace(verdict, fault=fault, certified=False)
    return verdict


def _with_verdict(solution: Result, verdict: Verdict) -> Result:
    *earlier, last = solution.history
    history = History([*earlier, replace(last, error_bound=verdict.bound)])
    return replace(
        solution, history=history, violation=verdict.violation, certified=verdict.certified
    )
