"""What a solve returns."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from ..arrays import Array
from ..errors import InputError
from ..io.paraview import write_functions
from ..io.paths import PathLike, writable
from ..io.record import Record
from ..io.solution_file import save
from ..parallel import collectively
from ..plotting.figures import picture
from ..plotting.style import Style
from ..spatial.layout import as_list
from .estimate import Estimate
from .history import Step, html_table, shares, text_table
from .pictures import subjects, subjects_in_time
from .projection import Projection, write_series
from .trajectory import Snapshot, Trajectory


@dataclass(frozen=True, eq=False)
class Bookmark:
    """Where a run stopped. Only a problem of the same `kind` can read the `notes`."""

    kind: tuple[Any, ...]
    notes: Mapping[str, Any]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BaseSolution:
    """What all solutions share. They keep their own data, so later solves do not change them."""

    controls: tuple[Any, ...]
    objective: float
    history: tuple[Step, ...]
    certified: bool
    multipliers: tuple[Any, ...] = ()
    violation: float = 0.0
    converged: bool = True
    _alpha: float
    _record: Record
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

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file, which `problem.load` reads on any number of ranks.

        The file is replaced whole or not at all, and only if it is a saved solution.
        """
        save(self, path)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        last, solves = self.history[-1], sum(step.pde_solves for step in self.history)
        title = f"{type(self).__name__} after {self.iterations} steps and {solves} PDE solves"
        bound = f"{self.error_bound:.2e}"
        bound += f", or {self.error_bound / last.norm:.1e} of ‖u‖" if last.norm else ""
        rows = [
            ("objective", f"{self.objective:.10g}"),
            ("error bound", bound + ("" if self.certified else " (not certified)")),
        ]
        if (estimate := getattr(self, "estimate", None)) is not None:
            rows.append(("estimate", f"{estimate.error:.2e} from the continuous optimum"))
        rows += [("violation", f"{self.violation:.2e}")] * bool(self.multipliers)
        for i, (sets, u) in enumerate(zip(last.sets, self.controls, strict=True)):
            rows.append((f"control {i}", shares(sets)))
            if isinstance(u, np.ndarray):
                ends = {"values": u} if u.ndim == 1 else {"first": u[0], "last": u[-1]}
                rows += [
                    ("  " + k, np.array2string(x, 200, 6, threshold=12)) for k, x in ends.items()
                ]
        return title + ("" if self.converged else ", NOT CONVERGED"), rows

    def __repr__(self) -> str:
        return text_table(*self._summary())

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        return html_table([("", title), *rows])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(BaseSolution):
    """The optimum of a stationary problem. A control is a `Projection`, or an array of amplitudes.

    Attributes:
        controls: One for each control of the problem. `control` is the first.
        objective: The value of `J` plus the controls' cost.
        history: A `Step` for the start, and one for each step.
        certified: Whether the problem is known to be convex. If not, `error_bound` measures
            stationarity at a local solution.
        converged: `False` for the solution that a `ConvergenceError` of a solve holds, and for the
            checkpoint of an unfinished run.
        multipliers: One for each constraint: a number for a form, and a Function of nodal masses
            for the state; in time with "always", one of these for each interval. They are
            positive at `upper` and negative at `lower`.
        violation: The largest excess of a constrained quantity over its bounds.
        state: The state that the controls produce; a list of Functions for a blocked one.
        adjoint: The adjoint that defines the controls.
        multiplier: That of a state constraint, -(alpha u + p) / epsilon; else `None`.
        estimate: That of the distance to the continuous optimum, if `adapt` gave this solution.
    """

    state: Any
    adjoint: Any
    multiplier: Projection | None = None
    estimate: Estimate | None = None

    def plot(
        self,
        path: PathLike | None = None,
        *,
        what: str = "control",
        index: int | None = None,
        title: str | None = None,
        **style: Any,
    ) -> Any:
        """Draw the controls, the state or the adjoint.

        Args:
            path: A .png, .pdf or .svg file to write. A notebook shows the result without one.
            what: "control", "state", "adjoint", or "multiplier" with `Lavrentiev`.
            index: Which control, or which part of a mixed or blocked state. The default is all.
            title: The name above the picture.
            **style: `ax`, `section`, `cmap` and the others of `Projection.plot`.

        Returns:
            The matplotlib Figure on rank 0, and `None` on the others.
        """
        options = Style.checked(style)
        shown = {"control": self.controls, "state": self.state, "adjoint": self.adjoint}
        if self.multiplier is not None:
            shown["multiplier"] = self.multiplier
        return picture(_comm(self.state), subjects(shown, what, index, title), path, options)

    def write(self, path: PathLike) -> None:
        """Write `state.pvd`, `adjoint.pvd` and `control.pvd` into the folder `path`.

        Further controls are `control_1` and so on. Amplitudes go to a .csv file.
        """
        _write(path, [0.0], [self.state], [self.adjoint], [[u] for u in self.controls])
        if self.multiplier is not None:
            self.multiplier.write(Path(path) / "multiplier.pvd")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParabolicSolution(BaseSolution):
    """The optimum in time. Entry n of a state, adjoint or control belongs to time interval n.

    A control is a tuple of `Projection`s, or an array of amplitudes with a row for each interval.
    A stationary control is a single one. With `time_order=2`, an entry is the value at the middle.

    Attributes:
        controls: One for each control of the problem. `control` is the first.
        objective: The value of `J` plus the controls' cost.
        history: A `Step` for the start, and one for each step.
        certified: Whether the problem is known to be convex. If not, `error_bound` measures
            stationarity at a local solution.
        converged: `False` for the solution that a `ConvergenceError` of a solve holds, and for the
            checkpoint of an unfinished run.
        multipliers: One for each constraint: a number for a form, and a Function of nodal masses
            for the state; in time with "always", one of these for each interval. They are
            positive at `upper` and negative at `lower`.
        violation: The largest excess of a constrained quantity over its bounds.
        times: The ends of the intervals.
        state: The states.
        adjoint: The adjoints.
    """

    times: Array
    state: Sequence[Any]
    adjoint: Sequence[Any]
    _trajectory: Trajectory

    def at(self, t: float) -> Snapshot:
        """The state, the adjoint and the controls at any time. An interval includes its end."""
        return self._trajectory.at(t)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        what: str = "control",
        t: npt.ArrayLike | None = None,
        index: int | None = None,
        title: str | None = None,
        **style: Any,
    ) -> Any:
        """As `Solution.plot`, at the time `t` or at a list of times, which share a colour scale.

        The default is four times, up to the end. Amplitudes are drawn against time, unless `t`
        is a single time.
        """
        options, shown = (
            Style.checked(style),
            subjects_in_time(self._trajectory, what, index, title, t),
        )
        return picture(_comm(self.state[0]), shown, path, options)

    def write(self, path: PathLike) -> None:
        """As `Solution.write`, with time series. Each interval is stamped with its end."""
        pairs = zip(self.controls, self._trajectory.stationary, strict=True)
        series = [[u] if stationary else u for u, stationary in pairs]
        _write(path, self.times[1:].tolist(), self.state, self.adjoint, series)


def _comm(state: Any) -> Any:
    return as_list(state)[0].function_space.mesh.comm


def _write(
    path: PathLike,
    times: Sequence[float],
    states: Sequence[Any],
    adjoints: Sequence[Any],
    controls: Sequence[Sequence[Any]],
) -> None:
    """Write everything at these times into a folder."""
    comm = _comm(states[0])
    if str(path).endswith(".pvd"):
        raise InputError("`path` must name a folder: a solution has several .pvd files.")
    folder = writable(comm, path, [""])
    if folder.suffix.lower() in (".xdmf", ".h5", ".bp", ".vtu", ".vtk", ".vtkhdf", ".csv"):
        warnings.warn(
            f"`path` {path} becomes a folder of .pvd files, whatever its suffix: leave that out, "
            "or use save() for one file.",
            stacklevel=3,
        )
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
