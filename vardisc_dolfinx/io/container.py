"""An HDF5 file of vectors and a header, which is written whole or not at all."""

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import InputError, VardiscError
from ..linalg.scope import Scope
from ..modeling.arguments import synchronize
from ..parallel import collectively
from .paths import PathLike, checked_path

#: A JSON object as it was read from a file. docs/storage.md lists the keys of the header.
JsonObject: TypeAlias = dict[str, Any]

VERSION = 1
# The one group of the file. Its name stands in the first bytes, so it marks even a damaged file.
GROUP = "vardisc_dolfinx_solution"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# HDF5 needs some kilobytes for each dataset.
_OVERHEAD = 8192
# The byte of HDF5's superblock that holds its version, and for each version the first of the
# eight bytes that say where the file ends.
_SUPERBLOCK_VERSION = 8
_END_ADDRESS = {0: 40, 1: 44}
_END_ADDRESS_IN_LATER_VERSIONS = 28


def _head(path: Path) -> bytes:
    """Return the first bytes of a saved solution; for any other path, no bytes."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        head = file.read(4096)
    return head if head.startswith(_SIGNATURE) and GROUP.encode() in head else b""


@contextmanager
def _on_root(comm: MPI.Comm, action: str) -> Iterator[bool]:
    """Yield whether this is rank 0, to a block whose errors are raised on all ranks.

    An `OSError` becomes an `InputError` that names the `action`.
    """
    with collectively(comm):
        try:
            yield comm.rank == 0
        except OSError as error:
            raise InputError(f"Cannot {action} ({error}): check `path` and the disk.") from None


@contextmanager
def _opened(comm: MPI.Comm, path: Path, mode: str) -> Iterator[PETSc.Viewer]:
    """Yield PETSc's viewer of the file's one group. `mode` is "r" or "w"."""
    with Scope() as scope:
        viewer = scope.own(PETSc.ViewerHDF5().create(str(path), mode, comm=comm))
        viewer.pushGroup("/" + GROUP)
        yield viewer


def _checksum(comm: MPI.Comm, values: Array) -> int:
    """Return the sum of the 64-bit patterns modulo 2⁶⁴, which no split among ranks changes."""
    return int(comm.allreduce(int(values.view(np.uint64).sum(dtype=np.uint64))) % 2**64)


def _for_petsc(comm: MPI.Comm, path: PathLike) -> Path:
    """Return the real path. Raise if PETSc would take it for another."""
    synchronize(comm, path=path)
    real = os.path.realpath(checked_path(path))
    if "${" in real:
        raise InputError(
            f"`path` {real} holds ${{...}}, which PETSc would expand: rename it, or expand it "
            "yourself with os.path.expandvars."
        )
    return Path(real)


def replaceable(comm: MPI.Comm, path: PathLike) -> Path:
    """Return the real path, with its folder made. Raise if it holds anything but a solution."""
    if not PETSc.Sys.hasExternalPackage("hdf5"):
        raise VardiscError("Saving needs a PETSc that was built with HDF5: install one.")
    target = _for_petsc(comm, path)
    with _on_root(comm, f"write to {path}") as root:
        if root and target.exists() and not _head(target):
            raise InputError(
                f"`path` {path} exists and is no saved solution, so it stays as it is: choose "
                "another, or remove it."
            )
        if root:
            target.parent.mkdir(parents=True, exist_ok=True)
    return target


def write(
    comm: MPI.Comm, path: PathLike, header: Mapping[str, object], data: Mapping[str, Array]
) -> None:
    """Write a header for JSON and named vectors, of which `data` has this rank's shares.

    They go to a hidden file beside `path`, which is read back and only then renamed.
    """
    target = replaceable(comm, path)
    partial = target.with_name(f".{target.name}.vardisc-partial")
    data = {name: np.ascontiguousarray(x, dtype=np.float64) for name, x in data.items()}
    index = {name: [comm.allreduce(len(x)), _checksum(comm, x)] for name, x in data.items()}
    text = json.dumps({"version": VERSION, **header, "datasets": index}).encode()
    data["header"] = np.array([zlib.crc32(text), *text] if comm.rank == 0 else [], dtype=float)
    lengths = [length for length, _ in index.values()] + [len(text)]
    size = _OVERHEAD + sum(8 * length + _OVERHEAD for length in lengths)
    try:
        # A full disk inside HDF5 might stop one rank alone, so the room is tested first.
        with _on_root(comm, f"write to {path}") as root:
            if root:
                _reserve(partial, size)
        with _opened(comm, partial, "w") as viewer:
            for name, x in data.items():
                with Scope() as scope:
                    vector = scope.own(PETSc.Vec().createWithArray(x, (len(x), None), 1, comm))
                    vector.setName(name)
                    viewer(vector)
        with read(comm, partial) as written:
            for name in index:
                written.vector(name)  # This tests the checksum.
        with _on_root(comm, f"write to {path}") as root:
            if root:
                _commit(partial, target)
    except PETSc.Error as error:
        raise InputError(f"Cannot write to {path}: check `path` and the disk.\n{error}") from None
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


def _reserve(path: Path, size: int) -> None:
    """Create a file of `size` bytes where the system can, so that a full disk raises here."""
    with path.open("wb") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)


def _commit(partial: Path, target: Path) -> None:
    """Flush a file to the disk, and let it replace `target` in one step."""
    with partial.open("rb") as file:
        os.fsync(file.fileno())
    partial.replace(target)


class Reader:
    """An open file, whose header has passed its checksum. Reading is collective.

    Attributes:
        path: Where the file is.
        header: The header that `write` was given, with the version and the list of datasets.
    """

    def __init__(self, comm: MPI.Comm, viewer: PETSc.Viewer, path: Path) -> None:
        self._comm = comm
        self._viewer = viewer
        self.path = path
        # The dataset holds the CRC-32 of the text, and then one byte of the text in each entry.
        numbers = np.concatenate(comm.allgather(self._load("header", None, 1)))
        text = np.nan_to_num(numbers[1:]).clip(0, 255).astype(np.uint8).tobytes()
        if not text or zlib.crc32(text) != numbers[0]:
            raise _damaged(path, "its header has changed")
        self.header: JsonObject = json.loads(text)
        if self.header["version"] > VERSION:
            raise InputError(
                f"`path` {path} has version {self.header['version']} of the format, and this "
                f"release reads up to {VERSION}: upgrade vardisc_dolfinx."
            )

    def _load(self, name: str, size: int | None, width: int) -> Array:
        """Return this rank's share of a dataset of `size` entries, in whole rows of `width`.

        If the size is not known, PETSc chooses the shares.
        """
        comm = self._comm
        with Scope() as scope:
            vector = scope.own(PETSc.Vec().create(comm))
            if size is not None:
                rows = size // width
                start = rows * comm.rank // comm.size
                stop = rows * (comm.rank + 1) // comm.size
                vector.setSizes(((stop - start) * width, size))
            vector.setName(name)
            vector.load(self._viewer)
            return vector.array.copy()

    def vector(self, name: str, width: int = 1) -> Array:
        """Return this rank's share of a dataset, in whole rows of `width` entries.

        An `InputError` is raised if the dataset fails its checksum.
        """
        size, checksum = self.header["datasets"][name]
        values = self._load(name, size, width)
        if _checksum(self._comm, values) != checksum:
            raise _damaged(self.path, f"its dataset {name} has changed")
        return values


def _damaged(path: Path, how: str) -> InputError:
    return InputError(f"`path` {path} is damaged, since {how}: restore it, or solve again.")


@contextmanager
def read(comm: MPI.Comm, path: PathLike) -> Iterator[Reader]:
    """Open a saved solution. Any other file, or a damaged one, raises an `InputError`."""
    source = _for_petsc(comm, path)
    with _on_root(comm, f"read {path}") as root:
        if root:
            _check_whole(source)
    try:
        with _opened(comm, source, "r") as viewer:
            yield Reader(comm, viewer, source)
    except PETSc.Error:
        raise _damaged(source, "HDF5 cannot read it") from None


def _check_whole(path: Path) -> None:
    """Raise unless the file is a saved solution, and as long as HDF5 has noted in it."""
    size = path.stat().st_size
    head = _head(path)
    if not head:
        raise InputError(
            f"`path` {path} is no saved solution, or is cut short: pass a file from solution.save."
        )
    place = _END_ADDRESS.get(head[_SUPERBLOCK_VERSION], _END_ADDRESS_IN_LATER_VERSIONS)
    if size < int.from_bytes(head[place : place + 8], "little"):
        raise _damaged(path, "it is cut short")
