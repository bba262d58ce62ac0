"""Write a whole solution into a folder, for ParaView."""

from collections.abc import Iterable, Iterator, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..aliases import State
from ..arrays import Indices
from ..errors import InputError, warn
from ..io.grids import grids_of_part
from ..io.paths import PathLike, writable, writing
from ..io.vtk import Grid, write_series
from ..modeling.arguments import synchronize
from ..spatial.layout import as_list
from .controls import ControlSeries

# A user who names one of these expects a single file.
_FILE_SUFFIXES = ".xdmf", ".h5", ".bp", ".vtu", ".vtk", ".vtkhdf", ".csv"


class Folder:
    """The folder of `solution.write`. Its methods are collective."""

    def __init__(self, comm: MPI.Comm, path: PathLike) -> None:
        synchronize(comm, path=path)
        if str(path).endswith(".pvd"):
            raise InputError("`path` must name a folder: a solution has several .pvd files.")
        self._comm = comm
        self._path = writable(comm, path, [""])
        if self._path.suffix.lower() in _FILE_SUFFIXES:
            warn(
                f"`path` {path} becomes a folder of .pvd files, whatever its suffix: leave that "
                "out, or use save() for one file."
            )

    def write_states(self, name: str, times: Sequence[float], states: Sequence[State]) -> None:
        """Write one for each time. Block or mixed part i goes to the file and field `name_i`."""
        first = states[0]
        for block, f in enumerate(as_list(first)):
            own_name = f"{name}_{block}" if isinstance(first, list) else name
            for part_name, V, entries in _parts(own_name, f.function_space):
                arrays = (as_list(state)[block].x.array[entries] for state in states)
                self._write(part_name, times, grids_of_part(V, arrays, part_name))

    def write_control(self, name: str, times: Sequence[float], control: ControlSeries) -> None:
        """Write a control. If it has a single value, that gets the first time."""
        if not isinstance(control, np.ndarray):
            fields = control if isinstance(control, tuple) else (control,)
            return self._write(name, times, (u._grid() for u in fields))
        rows, path = np.atleast_2d(control), self._path / f"{name}.csv"
        header = ",".join(["time", *(f"u{k}" for k in range(rows.shape[1]))])
        with writing(self._comm, path):
            if self._comm.rank == 0:
                table = np.c_[times[: len(rows)], rows]
                np.savetxt(path, table, delimiter=",", header=header, comments="")

    def _write(self, name: str, times: Sequence[float], grids: Iterable[Grid]) -> None:
        write_series(self._comm, self._path / f"{name}.pvd", zip(times, grids, strict=False))


def _parts(
    name: str, V: fem.FunctionSpace
) -> Iterator[tuple[str, fem.FunctionSpace, Indices | slice]]:
    """Yield each part of a space that is not mixed: its name, its own space, and its entries."""
    if V.ufl_element().is_mixed:
        for i in range(V.num_sub_spaces):
            yield from _parts(f"{name}_{i}", V.sub(i))
    elif V.component():
        collapsed, (entries,) = V.collapse()
        yield name, collapsed, entries
    else:
        yield name, V, slice(None)
