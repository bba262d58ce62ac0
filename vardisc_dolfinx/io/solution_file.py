"""A solution's header and vectors."""

from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import numpy as np

from ..spatial.layout import Layout
from . import archive

if TYPE_CHECKING:
    from ..results.solution import BaseSolution


def save(solution: "BaseSolution", path: Any) -> None:
    """Write the solution's record, and what the user sees beside it."""
    record, estimate = solution._record, getattr(solution, "estimate", None)
    layout, comm = record.layout, record.layout.comm
    size = comm.allreduce(layout.owned_size)
    counts = {name: comm.allreduce(len(x)) // size for name, x in record.vectors.items()}
    rows = {name: x.reshape(counts[name], layout.owned_size) for name, x in record.vectors.items()}
    groups = {"state": archive.Group(layout, rows)}
    if estimate is not None:
        cells = Layout([estimate.cells.function_space])
        groups["estimate"] = archive.Group(
            cells, {"values": cells.joined([estimate.cells.x.array])[None]}
        )
    history = [
        {k: v for k, v in vars(step).items() if k != "controls"}
        | {"sets": [*map(astuple, step.sets)]}
        for step in solution.history
    ]
    header = {
        "problem": record.problem,
        "numbers": record.numbers,
        "history": history,
        "alpha": solution._alpha,
        "estimate": estimate and estimate.error,
        **{k: getattr(solution, k) for k in ("objective", "certified", "converged", "violation")},
    }
    archive.write(path, _plain(header), groups)


def _plain(value: Any) -> Any:
    """The value without NumPy's types."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
