"""Make a solution, or the start of a run, from a file."""

import math
import warnings
from dataclasses import replace
from typing import Any, Protocol, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..errors import InputError
from ..laws.law import SetSizes
from ..results.estimate import Estimate
from ..results.history import History, Step
from ..results.record import Record
from ..results.solution import Bookmark, Outcome
from ..spatial.layout import Layout
from ..storage import archive, container
from .discretization import Discretization

Result_co = TypeVar("Result_co", bound=Outcome, covariant=True)

# The notes of a run that are vectors of the state's layout.
_VECTORS = ("state", "adjoint", "offset")
_DIFFERENCES = {
    "controls": "has other controls",
    "constraints": "has other constraints",
    "times": "has other times, or another order in time",
}


class Restorer(Protocol[Result_co]):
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


def with_notes(record: Record, notes: Any) -> Record:
    """The record of an unfinished run. The controls' coefficients follow from the adjoint."""
    vectors = {f"notes_{k}": notes[k] for k in _VECTORS if notes.get(k) is not None}
    vectors |= {f"notes_multiplier_{k}": x for k, x in enumerate(notes.get("multipliers", ()))}
    numbers = {k: v for k, v in notes.items() if k not in (*_VECTORS, "multipliers", "controls")}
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


def load(driver: Restorer[Result_co], path: Any, as_start: bool = False) -> Result_co:
    """The solution in a file. Unless it serves `as_start`, the data must be that of the file."""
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
    solution = driver.restored(record, history)
    if not as_start:
        _check_data(solution, record, header)
    bookmark = (
        Bookmark(driver.kind(), _notes(record, driver)) if "notes" in record.numbers else None
    )
    stored = {k: header[k] for k in ("objective", "certified", "converged", "violation")}
    return replace(
        solution, **stored, **extra, _alpha=header["alpha"], _record=record, _bookmark=bookmark
    )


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


def _check_data(solution: Outcome, record: Record, header: dict[str, Any]) -> None:
    """The controls are rebuilt from the adjoint and the problem's present data."""
    then, now = (np.array(r.numbers["marks"]) for r in (record, solution._record))
    if header["alpha"] != solution._alpha or not np.allclose(now, then, 1e-6, 0):
        raise InputError(
            "The file at `path` is for another control, since the problem's data now gives a "
            f"different one: restore its bounds, weights and `alpha` of {header['alpha']:g}."
        )
    if not math.isclose(solution.objective, header["objective"], rel_tol=1e-6):
        warnings.warn(
            f"The solution in `path` had the objective {header['objective']:.8g}, and has "
            f"{solution.objective:.8g} for the present `J`, so it is not this problem's optimum.",
            stacklevel=4,
        )
