"""Which functions of a solution a picture shows."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from dolfinx import fem

from ..arrays import Array
from ..errors import InputError
from ..io.refined import sampled
from ..modeling.data import real_array
from ..plotting.subjects import Chart, Subject, heading
from .projection import Projection
from .trajectory import Trajectory

#: One thing to draw: a control field, a Function that is not mixed, or amplitudes.
Part: TypeAlias = Projection | fem.Function | Array
#: The controls of a solution, its state, its adjoint or its multiplier.
Quantity: TypeAlias = Part | list[fem.Function] | tuple[Part, ...]

# The number of times at which a solution in time is shown by default.
_FRAMES = 4


def subjects(
    shown: Mapping[str, Quantity], what: object, index: object, title: str | None
) -> list[Subject | Chart]:
    """Return the subjects of a picture of a stationary solution.

    `shown` maps each allowed value of `what` to its quantity. The other arguments are the user's,
    as in `Solution.plot`.
    """
    name = _checked_what(what, shown)
    parts = _parts(shown[name])
    titles = _chosen_parts(name, title, len(parts), index)
    return [_subject(part_title, [parts[k]]) for k, part_title in titles.items()]


def subjects_in_time(
    trajectory: Trajectory, what: object, index: object, title: str | None, t: object
) -> list[Subject | Chart]:
    """Return the subjects of a picture of a solution in time, with a frame for each time in `t`.

    A stationary control has one frame. At several times, amplitudes are curves over all times.
    """
    name = _checked_what(what, ["control", "state", "adjoint"])
    times = _checked_times(t, trajectory)
    attribute = "controls" if name == "control" else name
    parts_by_time = [_parts(getattr(trajectory.at(time), attribute)) for time in times]
    captions = [f"t = {time:.4g}" for time in times]
    found = []
    for k, part_title in _chosen_parts(name, title, len(parts_by_time[0]), index).items():
        frames = [parts[k] for parts in parts_by_time]
        if name == "control" and trajectory.stationary[k]:
            found.append(_subject(part_title, frames[:1]))
        elif isinstance(frames[0], np.ndarray) and len(times) > 1:
            found.append(Chart(part_title, *trajectory.amplitudes(k)))
        else:
            found.append(_subject(part_title, frames, captions))
    return found


def _checked_what(what: object, allowed: Collection[str]) -> str:
    """Return the argument `what`, or raise an `InputError`."""
    if not isinstance(what, str) or what not in allowed:
        raise InputError(f"`what` is {what!r}: give one of {', '.join(map(repr, allowed))}.")
    return what


def _checked_times(t: object, trajectory: Trajectory) -> Array:
    """Return the argument `t` as a vector. By default, the times are evenly spread to the end."""
    if t is None:
        return np.linspace(trajectory.times[0], trajectory.times[-1], _FRAMES + 1)[1:]
    times = np.atleast_1d(real_array(t, "t"))
    if times.ndim > 1 or not times.size:
        raise InputError("`t` must be a time, or a list of times.")
    return times


def _parts(quantity: Quantity) -> list[Part]:
    """Return the controls of a tuple, or the blocks and the mixed parts of a state, in one list."""
    if isinstance(quantity, list | tuple):
        return [part for entry in quantity for part in _parts(entry)]
    if isinstance(quantity, fem.Function) and quantity.ufl_element().is_mixed:
        count = quantity.function_space.num_sub_spaces
        return _parts([quantity.sub(i).collapse() for i in range(count)])
    return [quantity]


def _chosen_parts(what: str, title: str | None, count: int, index: object) -> dict[int, str]:
    """Return the number and the title of each part that `index` selects, out of `count`."""
    if index is None:
        numbers = list(range(count))
    elif isinstance(index, int | np.integer) and -count <= index < count:
        numbers = [int(index) % count]
    else:
        raise InputError(f"`index` is {index!r}: give a number from 0 to {count - 1}, or None.")
    name = title or what
    # The user's own title for a single part stays as it is.
    numbered = len(numbers) > 1 or (count > 1 and not title)
    return {k: f"{name} {k}" if numbered else name for k in numbers}


def _subject(
    title: str, frames: Sequence[Part], captions: Sequence[str] = ("",)
) -> Subject | Chart:
    """Return the subject that shows one part at some times. Amplitudes have a single frame."""
    first = frames[0]
    if isinstance(first, np.ndarray):
        return Chart(heading(title, captions[0]), first)
    if isinstance(first, fem.Function):
        shares = [sampled(f) for f in frames]
        return Subject(title, first.function_space.mesh, first.ufl_shape, shares, captions)
    shares = [u._refined() for u in frames if not isinstance(u, np.ndarray)]
    return Subject(title, first.mesh, first.shape, shares, captions, by_component=len(frames) == 1)
