"""The command line, the table and the output folder that all demos have."""

import argparse
import csv
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..results.solution import ParabolicSolution, Solution

ROOT = MPI.COMM_WORLD.rank == 0


def size(text: str) -> int:
    """A mesh size on the command line."""
    if int(text) < 2:
        raise argparse.ArgumentTypeError("a mesh needs at least 2 cells along each side")
    return int(text)


def arguments(description: str | None, sizes: Sequence[int]) -> argparse.Namespace:
    """Read the command line, and make sure that the output can be written."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    text = f"cells along each side of the meshes (default: {' '.join(map(str, sizes))})"
    parser.add_argument("--sizes", type=size, nargs="+", default=sizes, metavar="N", help=text)
    text = "folder for pictures, ParaView files and the table as CSV"
    parser.add_argument("--output", type=Path, metavar="DIR", help=text)
    args, failure = parser.parse_args(), None
    if args.output and ROOT:
        try:
            args.output.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=args.output).close()
        except OSError as error:
            failure = f"cannot write to --output {args.output}: {error.strerror}"
    if failure := MPI.COMM_WORLD.bcast(failure):
        parser.exit(2, f"{parser.prog}: {failure}\n")
    return args


class Table:
    """Prints each row as soon as it is known, from rank 0, and keeps `table.csv` up to date."""

    def __init__(self, columns: Mapping[str, str], folder: Path | None) -> None:
        """`columns` maps each heading to a format."""
        self.columns, self.folder = columns, folder
        self.rows: list[dict[str, Any]] = []
        self._print(list(columns))

    def add(self, *values: Any) -> None:
        """Add a row. `None` shows as a dash."""
        self.rows.append(dict(zip(self.columns, values, strict=True)))
        formats = self.columns.values()
        self._print(
            ["-" if v is None else format(v, f) for v, f in zip(values, formats, strict=True)]
        )
        if self.folder and ROOT:
            with (self.folder / "table.csv").open("w", newline="") as file:
                csv.writer(file).writerows([self.columns, *(row.values() for row in self.rows)])

    def column(self, name: str) -> list[Any]:
        """The values under a heading."""
        return [row[name] for row in self.rows]

    def _print(self, cells: list[str]) -> None:
        widths = [max(len(k), len(format(100, f))) for k, f in self.columns.items()]
        if ROOT:
            print("  ".join(map(str.rjust, cells, widths)), flush=True)


def save(solution: Solution | ParabolicSolution, folder: Path | None) -> None:
    """Write the ParaView files and pictures of the control and the state, if there is a folder."""
    if folder:
        solution.write(folder)
        for what in ("control", "state"):
            solution.plot(folder / f"{what}.png", what=what)
