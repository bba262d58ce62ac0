"""The header and the vectors of a saved solution. docs/storage.md describes the format."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..arrays import Array
from ..controls.moment_space import cellwise_function
from ..errors import InputError
from ..spatial.layout import Layout
from . import archive, container, restart_format
from .container import JsonObject
from .paths import PathLike
from .record import DISCRETIZED, ProblemDescription, Record

# The keys of the header's "numbers" that are no `Record.parameters`.
_FIXED_NUMBERS = "marks", "amplitudes", "notes", "data"
# The numbers of a step that stand beside "history", since release 0.2.0 allows no others in there.
_FURTHER_NUMBERS = "objective", "violation", "round"


class SavedEstimate(NamedTuple):
    """The error and the DG0 Function of an `Estimate`."""

    error: float
    cells: fem.Function


@dataclass(frozen=True, eq=False, kw_only=True)
class SolutionFile:
    """All that a file holds: a record, and what the user has seen of its solution.

    Attributes:
        history: The numbers of each `Step`.
        alpha: The one with which the adjoint defines the first control.
        chosen_alpha: The first control's, if a path or a `misfit` has chosen it; else `None`.
    """

    record: Record
    history: Sequence[JsonObject]
    alpha: float
    chosen_alpha: float | None
    objective: float
    certified: bool
    converged: bool
    violation: float
    estimate: SavedEstimate | None


def write(path: PathLike, contents: SolutionFile) -> None:
    """Write a file, whole or not at all."""
    record, estimate = contents.record, contents.estimate
    layout, comm = record.layout, record.layout.comm
    numbers, vectors = _encode(record)
    size = comm.allreduce(layout.owned_size)  # An empty rank cannot count the rows by itself.
    rows = {
        name: x.reshape(comm.allreduce(len(x)) // size, layout.owned_size)
        for name, x in vectors.items()
    }
    groups = {"state": archive.Group(layout, rows)}
    for k, (of_control, values) in enumerate(record.coefficients):
        groups[f"control_{k}"] = archive.Group(of_control, {"values": values})
    if estimate is not None:
        cells = Layout([estimate.cells.function_space])
        values = cells.owned_part([estimate.cells.x.array])
        groups["estimate"] = archive.Group(cells, {"values": values[None]})
    history = [dict(step) for step in contents.history]
    further = [{key: step.pop(key) for key in _FURTHER_NUMBERS} for step in history]
    header = {
        "problem": asdict(record.problem),
        "numbers": numbers,
        "history": history,
        "progress": further,
        "alpha": contents.alpha,
        "chosen_alpha": contents.chosen_alpha,
        "estimate": None if estimate is None else estimate.error,
        "objective": contents.objective,
        "certified": contents.certified,
        "converged": contents.converged,
        "violation": contents.violation,
    }
    archive.write(path, {key: _plain(value) for key, value in header.items()}, groups)


def read(
    path: PathLike,
    problem: ProblemDescription,
    layout: Layout,
    free: Array,
    controls: Sequence[Layout],
) -> SolutionFile:
    """Return a file's contents in this layout. Raise if it is for another kind of `problem`.

    `free` is 0 at the present Dirichlet entries of one state, and 1 at the others. `controls` has
    the layouts of `Record.coefficients`.
    """
    with container.read(layout.comm, path) as file:
        header = file.header
        stored_problem = ProblemDescription(**header["problem"])
        _check_same(stored_problem, problem)
        vectors = archive.vectors(file, "state", layout)
        stored = controls if "control_0" in header["groups"] else []
        coefficients = [_coefficients(file, k, each) for k, each in enumerate(stored)]
        estimate = None
        if header["estimate"] is not None:
            function = cellwise_function(layout.spaces[0].mesh, "indicators")
            cells = Layout([function.function_space])
            cells.put(archive.vectors(file, "estimate", cells)["values"], [function])
            estimate = SavedEstimate(header["estimate"], function)
    record = _decode(header["numbers"], vectors, stored_problem, layout, free)
    progress = header.get("progress", [{}] * len(header["history"]))
    steps = zip(header["history"], progress, strict=True)
    return SolutionFile(
        record=replace(record, coefficients=coefficients),
        history=[{**step, **further} for step, further in steps],
        alpha=header["alpha"],
        chosen_alpha=header.get("chosen_alpha"),
        objective=header["objective"],
        certified=header["certified"],
        converged=header["converged"],
        violation=header["violation"],
        estimate=estimate,
    )


class Preview(NamedTuple):
    """What decides on the alphas with which a file is read. See `SolutionFile`."""

    alpha: float
    chosen_alpha: float | None
    discretized: bool


def preview(comm: MPI.Comm, path: PathLike) -> Preview:
    """Return that, from the header alone."""
    with container.read(comm, path) as file:
        header = file.header
    discretized = header["problem"]["controls"][0].startswith(DISCRETIZED)
    return Preview(header["alpha"], header.get("chosen_alpha"), discretized)


def _coefficients(file: container.Reader, k: int, layout: Layout) -> tuple[Layout, Array]:
    """Return the entry of `Record.coefficients` for control k."""
    name = f"control_{k}"
    values = archive.vectors(file, name, layout)["values"]
    return layout, values.reshape(file.header["groups"][name]["rows"]["values"], layout.owned_size)


def _encode(record: Record) -> tuple[dict[str, object], dict[str, Array]]:
    """Return the numbers and the vectors of a record, by their names in a file."""
    vectors = {"state": record.state, "adjoint": record.adjoint}
    if record.linearization_point is not None:
        vectors["point"] = record.linearization_point
    vectors |= {f"multiplier_{k}": x for k, x in enumerate(record.multipliers)}
    numbers: dict[str, object] = {
        "marks": [record.control_norm, record.control_cost],
        "amplitudes": record.saved_values,
        **record.parameters,
    }
    if record.data_sums is not None:
        numbers["data"] = record.data_sums
    if record.restart is not None:
        numbers["notes"], restart_vectors = restart_format.encode(record.restart)
        vectors |= restart_vectors
    return numbers, vectors


def _decode(
    numbers: JsonObject,
    vectors: Mapping[str, Array],
    problem: ProblemDescription,
    layout: Layout,
    free: Array,
) -> Record:
    """Return the record that `_encode` has taken apart."""
    norm, cost = numbers["marks"]
    constraints = sum(name.startswith("multiplier_") for name in vectors)
    restart = None
    if "notes" in numbers:
        restart = restart_format.decode(numbers["notes"], vectors, free)
    return Record(
        layout=layout,
        problem=problem,
        state=vectors["state"],
        adjoint=vectors["adjoint"],
        linearization_point=vectors.get("point"),
        multipliers=[vectors[f"multiplier_{k}"] for k in range(constraints)],
        control_norm=norm,
        control_cost=cost,
        saved_values=[None if each is None else np.array(each) for each in numbers["amplitudes"]],
        parameters={key: value for key, value in numbers.items() if key not in _FIXED_NUMBERS},
        restart=restart,
        data_sums=numbers.get("data"),
    )


def _check_same(stored: ProblemDescription, own: ProblemDescription) -> None:
    """Raise unless both describe one kind of problem. Their times may differ by rounding."""
    rounding = 1e-12 * np.abs(own.times).max(initial=0)
    same_shape = np.shape(stored.times) == np.shape(own.times)
    if stored.controls != own.controls:
        difference = f"has other controls, {stored.controls} and not {own.controls}"
    elif stored.constraints != own.constraints:
        difference = f"has other constraints, {stored.constraints} and not {own.constraints}"
    elif not (same_shape and np.allclose(stored.times, own.times, 0, rounding)):
        difference = "has other times, or another order in time"
    else:
        return
    raise InputError(
        f"The file at `path` is for a problem that {difference}: load it with that problem."
    )


def _plain(value: object) -> object:
    """Return the value without NumPy's types, which JSON does not know."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
