"""What a solve returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..laws.law import SetSizes
from ..output.paraview import write_functions
from ..output.paths import PathLike, writable
from ..parallel import collectively
from ..spatial.layout import as_list
from .course import Course, Snapshot
from .estimate import Estimate
from .projection import Projection, write_series


@dataclass(frozen=True)
class Step:
    """One iterate. Iteration 0 is the start.

    Attributes:
        iteration: The number of steps so far.
        error_bound: The bound of ‖u - ū_h‖.
        step_length: Of the step that led here.
        cg_iterations: Of that step.
        pde_solves: The state and adjoint solves since the previous iterate.
        sets: For each control, the sizes of its active and inactive sets.
        controls: The controls. Only a callback gets them; `history` does not keep them.
    """

    iteration: int
    error_bound: float
    step_length: float
    cg_iterations: int
    pde_solves: int
    sets: tuple[SetSizes, ...]
    controls: tuple[Any, ...] = field(default=(), repr=False, compare=False)

    def __str__(self) -> str:
        sets = " | ".join(
            f"{s.lower:.4g} {s.inactive:.4g} {s.upper:.4g}"
            + (f" zero {s.zero:.4g}" if s.zero else "")
            for s in self.sets
        )
        return (
            f"step {self.iteration:3d}  bound {self.error_bound:8.2e}  "
            f"length {self.step_length:<8.3g}  CG {self.cg_iterations:3d}  "
            f"PDE solves {self.pde_solves:3d}  lower/inactive/upper {sets}"
        )


@dataclass(frozen=True, eq=False)
class Bookmark:
    """Where a run stopped. Only a problem of the same `kind` can read the `notes`."""

    kind: tuple[Any, ...]
    notes: Mapping[str, Any]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Outcome:
    """What all solutions share. They keep their own data, so later solves do not change them.

    Attributes:
        controls: One for each control of the problem.
        objective: The value of `J` plus the controls' cost.
        history: The start, and each step.
        certified: Whether the problem is known to be convex. If not, `error_bound` measures
            stationarity at a local solution.
        multipliers: One for each constraint: a number for a form, and a Function of nodal masses
            for the state; in time with "always", one of these for each interval. They are
            positive at `upper` and negative at `lower`.
        violation: The largest excess of a constrained quantity over its bounds.
    """

    controls: tuple[Any, ...]
    objective: float
    history: tuple[Step, ...]
    certified: bool
    multipliers: tuple[Any, ...] = ()
    violation: float = 0.0
    _alpha: float
    _bookmark: Bookmark | None = None

    @property
    def control(self) -> Any:
        """The first control."""
        return self.controls[0]

    @property
    def error_bound(self) -> float:
        """A bound of ‖u - ū_h‖, the L² distance to the exact optimum on this mesh."""
        return self.history[-1].error_bound

    @property
    def iterations(self) -> int:
        """The number of Newton steps."""
        return self.history[-1].iteration

    def __repr__(self) -> str:
        solves = sum(step.pde_solves for step in self.history)
        lines = [
            f"{type(self).__name__} after {self.iterations} steps and {solves} PDE solves",
            f"  objective    {self.objective:.10g}",
            f"  error bound  {self.error_bound:.2e}"
            + ("" if self.certified else " (not certified)"),
        ]
        lines += [f"  violation    {self.violation:.2e}"] * bool(self.multipliers)
        for i, sets in enumerate(self.history[-1].sets):
            sizes = vars(sets)
            shares = [f"{100 * x / sum(sizes.values()):.1f} % {k}" for k, x in sizes.items() if x]
            lines.append(f"  control {i}    " + ", ".join(shares))
        return "\n".join(lines)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Outcome):
    """The optimum of a stationary problem. A control is a `Projection`, or an array of amplitudes.

    Attributes:
        state: The state that the controls produce; a list of Functions for a blocked one.
        adjoint: The adjoint that defines the controls.
        multiplier: That of a state constraint, -(alpha u + p) / epsilon; else `None`.
        estimate: That of the distance to the continuous optimum, if `adapt` gave this solution.
    """

    state: Any
    adjoint: Any
    multiplier: Projection | None = None
    estimate: Estimate | None = None

    def write(self, path: PathLike) -> None:
        """Write `state.pvd`, `adjoint.pvd` and `control.pvd` into the folder `path`.

        Further controls are `control_1` and so on. Amplitudes go to a .csv file.
        """
        _write(path, [0.0], [self.state], [self.adjoint], [[u] for u in self.controls])
        if self.multiplier is not None:
            self.multiplier.write(Path(path) / "multiplier.pvd")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParabolicSolution(Outcome):
    """The optimum in time. Entry n of a state, adjoint or control belongs to time interval n.

    A control is a tuple of `Projection`s, or an array of amplitudes with a row for each interval.
    A stationary control is a single one. With `time_order=2`, an entry is the value at the middle.

    Attributes:
        times: The ends of the intervals.
        state: The states.
        adjoint: The adjoints.
    """

    times: Array
    state: Sequence[Any]
    adjoint: Sequence[Any]
    _course: Course

    def at(self, t: float) -> Snapshot:
        """The state, the adjoint and the controls at any time. An interval includes its end."""
        return self._course.at(t)

    def write(self, path: PathLike) -> None:
        """As `Solution.write`, with time series. Each interval is stamped with its end."""
        pairs = zip(self.controls, self._course.stationary, strict=True)
        series = [[u] if stationary else u for u, stationary in pairs]
        _write(path, self.times[1:].tolist(), self.state, self.adjoint, series)


def _write(
    path: PathLike,
    times: Sequence[float],
    states: Sequence[Any],
    adjoints: Sequence[Any],
    controls: Sequence[Sequence[Any]],
) -> None:
    """Write everything at these times into a folder."""
    comm = as_list(states[0])[0].function_space.mesh.comm
    if str(path).endswith(".pvd"):
        raise InputError("`path` must name a folder: a solution has several .pvd files.")
    folder = writable(comm, path, [""])
    for name, functions in (("state", states), ("adjoint", adjoints)):
        write_functions(
            writable(comm, folder / f"{name}.pvd", [".pvd"]),
            times,
            functions,
        )
    for i, series in enumerate(controls):
        stem = folder / (f"control_{i}" if i else "control")
        if isinstance(series[0], Projection):
            write_series(stem.with_suffix(".pvd"), list(zip(times, series, strict=False)))
            continue
        target = writable(comm, stem.with_suffix(".csv"), [".csv"])
        header = ",".join(["time", *(f"u{k}" for k in range(len(series[0])))])
        with collectively(comm):
            if comm.rank == 0:
                np.savetxt(
                    target,
                    np.c_[times[: len(series)], series],
                    delimiter=",",
                    header=header,
                    comments="",
                )
