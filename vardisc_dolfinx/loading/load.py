"""Make a solution, or the start of a run, from a file."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..errors import InputError
from ..interrupts import deferred
from ..io import archive, container
from ..io.record import Record
from ..linalg.options import Options
from ..models.discretization import Discretization
from ..optimize.model import Notes
from ..quadrature.law import SetSizes
from ..results.estimate import Estimate
from ..results.history import History, Step
from ..results.solution import BaseSolution, Bookmark
from ..spatial.layout import Layout
from .recheck import Finding, Recheckable, recheck

Result = TypeVar("Result", bound=BaseSolution)
Result_co = TypeVar("Result_co", bound=BaseSolution, covariant=True)

# The notes of a run that are vectors of the state's layout.
_VECTORS = ("state", "adjoint", "offset")
# Those that no file holds. The controls' coefficients follow from the adjoint.
_IN_MEMORY = ("controls", "fingerprint")
_DIFFERENCES = {
    "controls": "has other controls",
    "constraints": "has other constraints",
    "times": "has other times, or another order in time",
}
# Numbers that come from the same data on other ranks agree to this share.
_SAME = 1e-6


class Restorer(Recheckable, Protocol[Result_co]):
    """What reading a file needs of a driver."""

    @property
    def comm(self) -> MPI.Comm:
        """The ranks."""

    @property
    def discretization(self) -> Discretization:
        """The compiled problem."""

    def kind(self) -> tuple[Any, ...]:
        """What must be equal for one run to go on from the notes of another."""

    def description(self) -> dict[str, Any]:
        """What must be equal for one problem to read the file of another."""

    def restored(self, record: Record, history: tuple[Step, ...]) -> Result_co:
        """The solution of a record, for the present data, without a solve."""

    def fits(self, record: Record) -> bool:
        """Return whether the notes in a record, just restored, suit the present equations."""


def with_notes(record: Record, notes: Notes) -> Record:
    """The record of an unfinished run."""
    vectors = {f"notes_{k}": notes[k] for k in _VECTORS if notes.get(k) is not None}
    vectors |= {f"notes_multiplier_{k}": x for k, x in enumerate(notes.get("multipliers", ()))}
    numbers = {k: v for k, v in notes.items() if k not in (*_VECTORS, *_IN_MEMORY, "multipliers")}
    return replace(
        record, vectors={**record.vectors, **vectors}, numbers={**record.numbers, "notes": numbers}
    )


def _notes(record: Record, driver: Restorer[Any]) -> dict[str, Any]:
    notes, free = dict(record.numbers["notes"]), driver.discretization.assembler.free
    for name, x in record.vectors.items():
        if name.startswith("notes_multiplier"):
            notes.setdefault("multipliers", []).append(x)
        elif name.startswith("notes_"):  # The boundary conditions may have changed.
            notes[name[6:]] = x if name == "notes_offset" else x * np.resize(free, len(x))
    return notes


def read(driver: Restorer[Result], path: Any) -> tuple[Result, Result]:
    """Return the solution in a file twice: with the file's numbers, and with the present data's.

    Both have the controls that the present data gives for the stored adjoint.
    """
    layout = driver.discretization.layout
    with container.read(driver.comm, path) as file:
        header = file.header
        extra: dict[str, Any] = {}
        _check_kind(header["problem"], driver.description())
        record = Record(
            layout, header["problem"], archive.vectors(file, "state", layout), header["numbers"]
        )
        if header["estimate"] is not None:
            cells = Layout([fem.functionspace(layout.spaces[0].mesh, ("DG", 0))])
            values = cells.to_local(archive.vectors(file, "estimate", cells)["values"])
            extra["estimate"] = Estimate(header["estimate"], cells.for_user(values, "indicators"))
    history = History(
        Step(**step | {"sets": tuple(SetSizes(*sizes) for sizes in step["sets"])})
        for step in header["history"]
    )
    present = driver.restored(record, history)
    if "notes" in record.numbers:
        extra["_bookmark"] = Bookmark(driver.kind(), _notes(record, driver))
    verdict = {k: header[k] for k in ("objective", "certified", "converged", "violation")}
    return replace(present, **verdict, **extra, _alpha=header["alpha"], _record=record), present


def restart_notes(driver: Restorer[Any], initial: Any) -> Notes:
    """Return the notes of an unfinished run of the present problem; for any other start, none."""
    bookmark = initial._bookmark if isinstance(initial, BaseSolution) else None
    if not driver.comm.allreduce(bookmark is not None and bookmark.kind == driver.kind(), MPI.LAND):
        return {}
    assert bookmark is not None
    try:
        present = driver.restored(initial._record, initial.history)
        same = _same_controls(initial, present) and _same_objective(initial, present)
        return bookmark.notes if same and driver.fits(initial._record) else {}
    except InputError:  # The forms are not finite at the old state, or the solve will say what is.
        return {}


def load(driver: Restorer[Result], path: Any, options: Options) -> Result:
    """Return the solution in a file, with a verdict that holds for the present data."""
    with deferred(driver.comm), options.installed():
        stored, present = read(driver, path)
        failures = []
        for solution, now in _either_sign(driver, stored, present):
            if _same_controls(solution, now):
                finding = _finding(driver, solution, now)
                if finding.fault is None:
                    return _judged(solution, finding)
                failures.append((solution, now, finding))
    if not failures and stored.converged:
        raise InputError(
            "The file at `path` is for another control, since the problem's data now gives a "
            f"different one: restore its bounds, weights and `alpha` of {stored._alpha:g}."
        )
    other = Finding("the present data gives another control", math.inf, stored.violation)
    solution, now, finding = failures[0] if failures else (stored, present, other)
    warnings.warn(
        f"The solution in `path` is not this problem's optimum, since {finding.fault}. It is "
        "marked as neither converged nor certified: use it as `initial`.",
        stacklevel=3,
    )
    solution = _judged(solution, finding)
    return replace(solution, converged=False, objective=now.objective, _bookmark=None)


def _either_sign(
    driver: Restorer[Result], stored: Result, present: Result
) -> Iterator[tuple[Result, Result]]:
    """Yield the pair of `read`, and then the one for -F, which states the same problem."""
    yield stored, present
    record = stored._record
    if driver.discretization.statement.evolution is None:  # In time, the capacity fixes the sign.
        adjoint = driver.discretization.for_minus_F(record.vectors["adjoint"])
        vectors = {k: x for k, x in record.vectors.items() if not k.startswith("notes_")}
        record = replace(record, vectors=vectors | {"adjoint": adjoint})
        present = driver.restored(record, stored.history)
        kept = "objective", "certified", "converged", "violation", "estimate", "_alpha"
        yield replace(present, **{k: getattr(stored, k) for k in kept}, _record=record), present


def _finding(driver: Restorer[Any], stored: BaseSolution, present: BaseSolution) -> Finding:
    finding = Finding(None, stored.error_bound, stored.violation, stored.certified)
    # An unfinished run claims nothing about its equations, but it may claim a certified bound.
    if stored.converged or (stored.certified and math.isfinite(stored.error_bound)):
        finding = recheck(driver, stored)
    # Release 0.2.0 stored the objective for the larger alpha of a continuation.
    continuing = not stored.converged and math.isinf(stored.error_bound)
    if finding.fault is None and not continuing and not _same_objective(stored, present):
        fault = f"its objective was {stored.objective:.8g}, and is {present.objective:.8g}"
        return replace(finding, fault=fault, certified=False)
    return finding


def _judged(solution: Result, finding: Finding) -> Result:
    *earlier, last = solution.history
    history = History([*earlier, replace(last, error_bound=finding.bound)])
    return replace(
        solution, history=history, violation=finding.violation, certified=finding.certified
    )


def _same_controls(stored: BaseSolution, present: BaseSolution) -> bool:
    """Compare the norm and the cost of the controls that one adjoint gave then, and gives now."""
    then, now = (solution._record.numbers["marks"] for solution in (stored, present))
    return stored._alpha == present._alpha and bool(np.allclose(now, then, _SAME, 0))


def _same_objective(stored: BaseSolution, present: BaseSolution) -> bool:
    return math.isclose(stored.objective, present.objective, rel_tol=_SAME)


def _check_kind(stored: dict[str, Any], own: dict[str, Any]) -> None:
    for key, how in _DIFFERENCES.items():
        same = stored[key] == own[key]
        if key == "times" and np.shape(stored[key]) == np.shape(own[key]):
            same = np.allclose(stored[key], own[key], 0, 1e-12 * np.abs(own[key]).max(initial=0))
        if not same:
            shown = "" if key == "times" else f", {stored[key]} and not {own[key]}"
            raise InputError(
                f"The file at `path` is for a problem that {how}{shown}: load it with that problem."
            )
