"""The command line, the table and the output folder that all demos have."""

import argparse
import csv
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from mpi4py import MPI

from ..results.solution import ParabolicSolution, Solution

#: A value in a table: a number, a text, or `None`. Its column decides which.
TableEntry: TypeAlias = Any

#: Whether this is the rank that prints and writes.
ROOT = MPI.COMM_WORLD.rank == 0


def size(text: str) -> int:
    """Return the number of cells along a side that `text` on the command line gives."""
    if int(text) < 2:
        raise argparse.ArgumentTypeError("a mesh needs at least 2 cells along each side")
    return int(text)


def arguments(description: str | None, sizes: Sequence[int]) -> argparse.Namespace:
    """Return the command line's `sizes` and `output`, and exit if the output cannot be written.

    `description` is the text of `--help`, and `sizes` is the default of `--sizes`.
    """
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--sizes",
        type=size,
        nargs="+",
        default=sizes,
        metavar="N",
        help=f"cells along each side of the meshes (default: {' '.join(map(str, sizes))})",
    )
    parser.add_argument(
        "--output",
        type=Path,
        metavar="DIR",
        help="folder for pictures, ParaView files and the table as CSV",
    )
    args = parser.parse_args()
    failure = None
    if args.output and ROOT:
        try:
            args.output.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=args.output).close()
        except OSError as error:
            failure = f"cannot write to --output {args.output}: {error.strerror}"
    failure = MPI.COMM_WORLD.bcast(failure)
    if failure:
        parser.exit(2, f"{parser.prog}: {failure}\n")
    return args


class Table:
    """Prints each row as soon as it is known, from rank 0, and keeps `table.csv` up to date."""

    def __init__(self, columns: Mapping[str, str], folder: Path | None) -> None:
        """Print the headings. `columns` maps each to a format; `folder` is where the CSV goes."""
        self.columns = columns
        self.folder = folder
        self.rows: list[dict[str, TableEntry]] = []
        self._print(list(columns))

    def add(self, *values: TableEntry) -> None:
        """Add a row. `None` shows as a dash."""
        self.rows.append(dict(zip(self.columns, values, strict=True)))
        cells = [
            "-" if value is None else format(value, spec)
            for value, spec in zip(values, self.columns.values(), strict=True)
        ]
        self._print(cells)
        if self.folder and ROOT:
            with (self.folder / "table.csv").open("w", newline="") as file:
                writer = csv.writer(file)
                writer.writerow(self.columns)
                writer.writerows(row.values() for row in self.rows)

    def column(self, name: str) -> list[TableEntry]:
        """Return the values under a heading."""
        return [row[name] for row in self.rows]

    def _print(self, cells: list[str]) -> None:
        # Later rows are not known yet, so a column is as wide as its heading or a typical number.
        widths = [max(len(name), len(format(100, spec))) for name, spec in self.columns.items()]
        if ROOT:
            print("  ".join(map(str.rjust, cells, widths)), flush=True)


def save(solution: Solution | ParabolicSolution, folder: Path | None) -> None:
    """Write the ParaView files and pictures of the control and the state, if there is a folder."""
    if folder:
        solution.write(folder)
        for what in ("control", "state"):
            solution.plot(folder / f"{what}.png", what=what)
