"""An HDF5 file of vectors and a header, which is written whole or not at all."""

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import InputError, VardiscError
from ..parallel import collectively
from .paths import checked_path

VERSION = 1
# The one group of the file. Its name stands in the first bytes, so it marks even a damaged file.
GROUP = "vardisc_dolfinx_solution"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# HDF5 needs some kilobytes for each dataset.
_OVERHEAD = 8192


def _head(path: Path) -> bytes:
    """The first bytes of a file of ours; else none."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        head = file.read(4096)
    return head if head.startswith(_SIGNATURE) and GROUP.encode() in head else b""


@contextmanager
def _on_root(comm: MPI.Comm, action: str) -> Iterator[bool]:
    """A block for rank 0, whose failure reaches all ranks."""
    with collectively(comm):
        try:
            yield comm.rank == 0
        except OSError as error:
            raise InputError(f"Cannot {action} ({error}): check `path` and the disk.") from None


@contextmanager
def _opened(comm: MPI.Comm, path: Path, mode: str) -> Iterator[PETSc.Viewer]:
    viewer = PETSc.ViewerHDF5().create(str(path), mode, comm=comm)
    try:
        viewer.pushGroup("/" + GROUP)
        yield viewer
    finally:
        viewer.destroy()


def _checksum(comm: MPI.Comm, values: Array) -> int:
    """The sum of the 64-bit patterns, which no split among ranks changes."""
    return int(comm.allreduce(int(values.view(np.uint64).sum(dtype=np.uint64))) % 2**64)


def replaceable(comm: MPI.Comm, path: Any) -> Path:
    """The path, with its folder made. Raises if something that is not ours is there."""
    if not PETSc.Sys.hasExternalPackage("hdf5"):
        raise VardiscError("Saving needs a PETSc that was built with HDF5: install one.")
    target = Path(os.path.realpath(checked_path(path)))
    with _on_root(comm, f"write to {path}") as root:
        if root and target.exists() and not _head(target):
            raise InputError(
                f"`path` {path} exists and is no saved solution, so it stays as it is: choose "
                "another, or remove it."
            )
        if root:
            target.parent.mkdir(parents=True, exist_ok=True)
    return target


def write(comm: MPI.Comm, path: Any, header: Mapping[str, Any], data: Mapping[str, Array]) -> None:
    """Write each rank's share of the vectors to a file beside `path`, test it, and rename it."""
    target = replaceable(comm, path)
    partial = target.with_name(f".{target.name}.vardisc-partial")
    data = {name: np.ascontiguousarray(x, dtype=np.float64) for name, x in data.items()}
    index = {name: [comm.allreduce(len(x)), _checksum(comm, x)] for name, x in data.items()}
    text = json.dumps({"version": VERSION, **header, "datasets": index}).encode()
    data["header"] = np.array([zlib.crc32(text), *text] if comm.rank == 0 else [], dtype=float)
    size = sum(8 * n + _OVERHEAD for n, _ in [*index.values(), (len(text), 0), (0, 0)])
    try:
        # A full disk inside HDF5 might stop one rank alone, so the room is tested first.
        with _on_root(comm, f"write to {path}") as root:
            if root:
                _reserve(partial, size)
        with _opened(comm, partial, "w") as viewer:
            for name, x in data.items():
                vector = PETSc.Vec().createWithArray(x, (len(x), None), 1, comm)
                vector.setName(name)
                viewer(vector)
                vector.destroy()
        with read(comm, partial) as written:
            for name in index:
                written.vector(name)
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
    with path.open("wb") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)


def _commit(partial: Path, target: Path) -> None:
    with partial.open("rb") as file:
        os.fsync(file.fileno())
    partial.replace(target)


class Reader:
    """An open file.

    Attributes:
        header: What `write` was given, with the version and the list of datasets.
    """

    def __init__(self, comm: MPI.Comm, viewer: PETSc.Viewer, path: Path) -> None:
        self._comm, self._viewer, self.path = comm, viewer, path
        numbers = np.concatenate(comm.allgather(self._load("header", None, 1)))
        text = np.nan_to_num(numbers[1:]).clip(0, 255).astype(np.uint8).tobytes()
        if not text or zlib.crc32(text) != numbers[0]:
            raise _damaged(path, "its header has changed")
        self.header: dict[str, Any] = json.loads(text)
        if self.header["version"] > VERSION:
            raise InputError(
                f"`path` {path} has version {self.header['version']} of the format, and this "
                f"release reads up to {VERSION}: upgrade vardisc_dolfinx."
            )

    def _load(self, name: str, size: int | None, width: int) -> Array:
        comm, vector = self._comm, PETSc.Vec().create(self._comm)
        try:
            if size is not None:
                first, last = (size // width * k // comm.size for k in (comm.rank, comm.rank + 1))
                vector.setSizes(((last - first) * width, size))
            vector.setName(name)
            vector.load(self._viewer)
            return vector.array.copy()
        finally:
            vector.destroy()

    def vector(self, name: str, width: int = 1) -> Array:
        """This rank's share of a dataset, in whole rows of `width` entries."""
        size, checksum = self.header["datasets"][name]
        values = self._load(name, size, width)
        if _checksum(self._comm, values) != checksum:
            raise _damaged(self.path, f"its dataset {name} has changed")
        return values


def _damaged(path: Path, how: str) -> InputError:
    return InputError(f"`path` {path} is damaged, since {how}: restore it, or solve again.")


@contextmanager
def read(comm: MPI.Comm, path: Any) -> Iterator[Reader]:
    """Open a file of ours."""
    source = checked_path(path)
    with _on_root(comm, f"read {path}") as root:
        if root:
            _check_whole(source)
    try:
        with _opened(comm, source, "r") as viewer:
            yield Reader(comm, viewer, source)
    except PETSc.Error:
        raise _damaged(source, "HDF5 cannot read it") from None


def _check_whole(path: Path) -> None:
    size, head = path.stat().st_size, _head(path)
    if not head:
        raise InputError(
            f"`path` {path} is no saved solution, or is cut short: pass a file from solution.save."
        )
    # HDF5's superblock says where the file ends. The place depends on its version.
    place = {0: 40, 1: 44}.get(head[8], 28)
    if size < int.from_bytes(head[place : place + 8], "little"):
        raise _damaged(path, "it is cut short")
