"""What a solve returns."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ..aliases import State
from ..arrays import Array
from ..controls.combined import ControlMap
from ..controls.field import FieldValue
from ..io import solution_file
from ..io.paths import PathLike
from ..io.record import Record
from ..modeling.arguments import synchronize
from ..models.constraints import Multiplier
from ..plotting.figures import picture
from ..plotting.style import Style, StyleOptions
from ..spatial.layout import as_list
from .controls import ControlResult, ControlSeries
from .estimate import Estimate
from .folder import Folder
from .history import Step, encode_history, shares
from .pictures import Quantity, subjects, subjects_in_time
from .projection import Projection
from .tables import cost_rows, html_table, text_table
from .trajectory import Snapshot, Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BaseSolution:
    """The base of both solution classes. Each keeps its own data, which no later solve changes."""

    controls: tuple[ControlSeries, ...]
    objective: float
    state_cost: float
    control_cost: float
    alpha: float
    history: tuple[Step, ...]
    certified: bool
    multipliers: tuple[Multiplier, ...] = ()
    violation: float = 0.0
    converged: bool = True
    # The alpha with which the adjoint defines the first control. A continuation raises it.
    _alpha: float
    # Whether a path or a `misfit` has chosen `alpha`, so that the controls do not have it.
    _alpha_is_chosen: bool = False
    # The controls' cost without that of their sparsity.
    _tikhonov_cost: float
    # What makes the controls of the record's adjoint.
    _control_map: ControlMap
    _record: Record
    # Only a problem with this signature may use the record's restart state. `None` suits none.
    _restart_signature: tuple[Hashable, ...] | None = None

    @property
    def control(self) -> ControlSeries:
        """The first control."""
        return self.controls[0]

    @property
    def error_bound(self) -> float:
        """A bound of the L² distance to the optimum on this mesh, if it is `certified`."""
        return self.history[-1].error_bound

    @property
    def iterations(self) -> int:
        """The number of Newton steps."""
        return self.history[-1].iteration

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file, which `problem.load` reads on any number of ranks.

        The file is replaced whole or not at all, and only if it is a saved solution.
        """
        contents = solution_file.SolutionFile(
            record=self._record,
            history=encode_history(self.history),
            alpha=self._alpha,
            chosen_alpha=self.alpha if self._alpha_is_chosen else None,
            objective=self.objective,
            certified=self.certified,
            converged=self.converged,
            violation=self.violation,
            estimate=self._saved_estimate,
        )
        solution_file.write(path, contents)

    def _write(
        self, path: PathLike, times: list[float], states: Sequence[State], adjoints: Sequence[State]
    ) -> Folder:
        """Write these states and adjoints, the controls and the multipliers. Return the folder."""
        folder = Folder(self._comm, path)
        folder.write_states("state", times, states)
        folder.write_states("adjoint", times, adjoints)
        for k, control in enumerate(self.controls):
            folder.write_control(f"control_{k}" if k else "control", times, control)
        for k, multiplier in enumerate(self.multipliers):
            if not isinstance(multiplier, float | np.ndarray):
                masses = as_list(multiplier)  # A single one belongs to the end.
                folder.write_states(f"multiplier_{k}", times[-len(masses) :], masses)
        return folder

    def _fields(self, k: int) -> Iterator[FieldValue]:
        """Yield control k at each of its stages, if it is a field that is not discretized."""
        return self._control_map.operators[k].field_values(self._record.adjoint)

    @property
    def _comm(self) -> MPI.Comm:
        return self._record.layout.comm

    @property
    def _saved_estimate(self) -> solution_file.SavedEstimate | None:
        """The estimate. Only a stationary solution can have one."""
        return None

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        """Return the title of the printed form, and the name and the value of each line."""
        last, solves = self.history[-1], sum(step.pde_solves for step in self.history)
        title = f"{type(self).__name__} after {self.iterations} steps and {solves} PDE solves"
        if not self.converged:
            title += ", NOT CONVERGED"
        bound = f"{self.error_bound:.2e}"
        if last.norm:
            bound += f", or {self.error_bound / last.norm:.1e} of ‖u‖"
        if not self.certified:
            bound += " (not certified)"
        rows = cost_rows(self.objective, self.state_cost, self.control_cost)
        rows += [("alpha", f"{self.alpha:.6g}"), ("error bound", bound)]
        if (estimate := self._saved_estimate) is not None:
            rows.append(("estimate", f"{estimate.error:.2e} from the continuous optimum"))
        if self.multipliers:
            rows.append(("violation", f"{self.violation:.2e}"))
        for number, (sets, u) in enumerate(zip(last.sets, self.controls, strict=True)):
            rows.append((f"control {number}", shares(sets)))
            if isinstance(u, np.ndarray):
                shown = {"values": u} if u.ndim == 1 else {"first": u[0], "last": u[-1]}
                for name, values in shown.items():
                    text = np.array2string(values, max_line_width=200, precision=6, threshold=12)
                    rows.append(("  " + name, text))
        return title, rows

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
        objective: The sum of the next two.
        state_cost: The value of `J`.
        control_cost: The controls' own cost, with that of their `sparsity`.
        alpha: That of the first control.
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
        multiplier: With `Lavrentiev`, its multiplier -(alpha u + p) / epsilon; else `None`.
        estimate: The estimated distance to the continuous optimum, if `adapt` gave this solution.
    """

    controls: tuple[ControlResult, ...]
    state: State
    adjoint: State
    multiplier: Projection | None = None
    estimate: Estimate | None = None

    @property
    def control(self) -> ControlResult:
        """The first control."""
        return self.controls[0]

    @property
    def _saved_estimate(self) -> solution_file.SavedEstimate | None:
        if self.estimate is None:
            return None
        return solution_file.SavedEstimate(self.estimate.error, self.estimate.cells)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        what: str = "control",
        index: int | None = None,
        title: str | None = None,
        **style: Unpack[StyleOptions],
    ) -> "Figure | None":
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
        shown: dict[str, Quantity] = {
            "control": self.controls,
            "state": self.state,
            "adjoint": self.adjoint,
        }
        if self.multiplier is not None:
            shown["multiplier"] = self.multiplier
        return picture(self._comm, subjects(shown, what, index, title), path, options)

    def write(self, path: PathLike) -> None:
        """Write `state.pvd`, `adjoint.pvd` and `control.pvd` into the folder `path`.

        Further controls are `control_1` and so on. Amplitudes go to a .csv file. If
        `constraints[k]` bounds the state, its nodal masses are `multiplier_k`.
        """
        folder = self._write(path, [0.0], [self.state], [self.adjoint])
        if self.multiplier is not None:
            folder.write_control("multiplier", [0.0], self.multiplier)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ParabolicSolution(BaseSolution):
    """The optimum in time. Entry n of a state, adjoint or control belongs to time interval n.

    A control is a tuple of `Projection`s, or an array of amplitudes with a row for each interval.
    A stationary control is a single one. With `time_order=2`, an entry is the value at the middle.

    Attributes:
        controls: One for each control of the problem. `control` is the first.
        objective: The sum of the next two.
        state_cost: The integral of `J` over time, plus `final_cost`.
        control_cost: The controls' own cost, with that of their `sparsity`.
        alpha: That of the first control.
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
    state: Sequence[State]
    adjoint: Sequence[State]
    _trajectory: Trajectory

    def at(self, t: float) -> Snapshot:
        """Return the state, adjoint and controls at time t. An interval includes its end."""
        synchronize(self._comm, t=t)
        return self._trajectory.at(t)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        what: str = "control",
        t: npt.ArrayLike | None = None,
        index: int | None = None,
        title: str | None = None,
        **style: Unpack[StyleOptions],
    ) -> "Figure | None":
        """As `Solution.plot`, at the time `t` or at a list of times, which share a colour scale.

        The default is four times, up to the end. Amplitudes are drawn against time, unless `t`
        is a single time.
        """
        options = Style.checked(style)
        synchronize(self._comm, t=t)
        shown = subjects_in_time(self._trajectory, what, index, title, t)
        return picture(self._comm, shown, path, options)

    def write(self, path: PathLike) -> None:
        """As `Solution.write`, with time series. Each interval is stamped with its end."""
        self._write(path, self.times[1:].tolist(), self.state, self.adjoint)
