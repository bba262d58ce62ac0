"""Write a whole solution into a folder, for ParaView."""

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..aliases import State
from ..arrays import Array
from ..errors import InputError, warn
from ..io.paraview import write_functions
from ..io.paths import PathLike, writable
from ..parallel import collectively
from .controls import ControlSeries
from .projection import write_series

# A user who names one of these expects a single file.
_FILE_SUFFIXES = ".xdmf", ".h5", ".bp", ".vtu", ".vtk", ".vtkhdf", ".csv"


def write_folder(
    comm: MPI.Comm,
    path: PathLike,
    times: Sequence[float],
    states: Sequence[State],
    adjoints: Sequence[State],
    controls: Sequence[ControlSeries],
) -> None:
    """Write everything at these times. A control with a single value gets the first of them."""
    if str(path).endswith(".pvd"):
        raise InputError("`path` must name a folder: a solution has several .pvd files.")
    folder = writable(comm, path, [""])
    if folder.suffix.lower() in _FILE_SUFFIXES:
        warn(
            f"`path` {path} becomes a folder of .pvd files, whatever its suffix: leave that out, "
            "or use save() for one file."
        )
    for name, functions in (("state", states), ("adjoint", adjoints)):
        write_functions(writable(comm, folder / f"{name}.pvd", [".pvd"]), times, functions)
    for number, control in enumerate(controls):
        stem = folder / (f"control_{number}" if number else "control")
        if isinstance(control, np.ndarray):
            _write_amplitudes(comm, stem.with_suffix(".csv"), times, np.atleast_2d(control))
        else:
            fields = control if isinstance(control, tuple) else (control,)
            write_series(stem.with_suffix(".pvd"), list(zip(times, fields, strict=False)))


def _write_amplitudes(comm: MPI.Comm, path: Path, times: Sequence[float], rows: Array) -> None:
    """Write a .csv file with a line for each row of amplitudes, which begins with its time."""
    target = writable(comm, path, [".csv"])
    header = ",".join(["time", *(f"u{k}" for k in range(rows.shape[1]))])
    with collectively(comm):
        if comm.rank == 0:
            table = np.c_[times[: len(rows)], rows]
            np.savetxt(target, table, delimiter=",", header=header, comments="")
