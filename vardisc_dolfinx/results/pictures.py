"""Which functions of a solution a picture shows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..errors import InputError
from ..io.refined import sampled
from ..modeling.data import real_array
from ..plotting.views import Chart, Subject
from .projection import Projection
from .trajectory import Trajectory

_FRAMES = 4


def _parts(value: Any) -> list[Any]:
    """The controls of a tuple, or the blocks and the mixed parts of a state."""
    if isinstance(value, list | tuple):
        return [part for entry in value for part in _parts(entry)]
    if isinstance(value, fem.Function) and value.ufl_element().is_mixed:
        return _parts([value.sub(i).collapse() for i in range(value.function_space.num_sub_spaces)])
    return [value]


def _chosen(what: str, title: str | None, count: int, index: Any) -> dict[int, str]:
    """The numbers and the titles of the parts to draw."""
    if index is not None and not (isinstance(index, int | np.integer) and -count <= index < count):
        raise InputError(f"`index` is {index!r}: give a number from 0 to {count - 1}, or None.")
    numbers = range(count) if index is None else [int(index) % count]
    numbered = len(numbers) > 1 or (count > 1 and not title)
    return {k: (title or what) + f" {k}" * numbered for k in numbers}


def _checked(what: Any, known: Sequence[str]) -> str:
    """The attribute that holds `what`."""
    if not isinstance(what, str) or what not in known:
        raise InputError(f"`what` is {what!r}: give one of {', '.join(map(repr, known))}.")
    return "controls" if what == "control" else what


def _subject(title: str, frames: Sequence[Any], captions: Sequence[str] = ("",)) -> Subject | Chart:
    first = frames[0]
    if isinstance(first, Projection):
        shares = [u._refined() for u in frames]
        return Subject(title, first.mesh, first.shape, shares, captions, len(frames) == 1)
    if isinstance(first, fem.Function):
        shares = [sampled(f) for f in frames]
        return Subject(title, first.function_space.mesh, first.ufl_shape, shares, captions)
    return Chart(", ".join(filter(None, [title, captions[0]])), first)


def subjects(solution: Any, what: Any, index: Any, title: str | None) -> list[Subject | Chart]:
    """Those of a stationary solution."""
    known = ["control", "state", "adjoint"] + ["multiplier"] * (solution.multiplier is not None)
    parts = _parts(getattr(solution, _checked(what, known)))
    chosen = _chosen(what, title, len(parts), index)
    return [_subject(name, [parts[k]]) for k, name in chosen.items()]


def subjects_in_time(
    trajectory: Trajectory, what: Any, index: Any, title: str | None, t: Any
) -> list[Subject | Chart]:
    """Those of a solution in time, at the times `t`."""
    attribute = _checked(what, ["control", "state", "adjoint"])
    spread = np.linspace(trajectory.times[0], trajectory.times[-1], _FRAMES + 1)[1:]
    times = spread if t is None else np.atleast_1d(real_array(t, "t"))
    if times.ndim > 1 or not times.size:
        raise InputError("`t` must be a time, or a list of times.")
    frames = [_parts(getattr(trajectory.at(time), attribute)) for time in times]
    found = []
    for k, name in _chosen(what, title, len(frames[0]), index).items():
        if what == "control" and trajectory.stationary[k]:
            found.append(_subject(name, [frames[0][k]]))
        elif isinstance(frames[0][k], np.ndarray) and len(times) > 1:
            found.append(Chart(name, *trajectory.amplitudes(k)))
        else:
            found.append(_subject(name, [f[k] for f in frames], [f"t = {s:.4g}" for s in times]))
    return found
