"""Check where a file is to go, before any rank writes."""

import os
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from ..errors import InputError
from ..parallel import collectively

PathLike = str | os.PathLike[str]


def checked_path(path: object) -> Path:
    """Return the argument `path` as a Path, or raise an `InputError`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must be a string or a Path, not {path!r}.")
    return Path(path)


def writable(comm: MPI.Comm, path: object, suffixes: Collection[str]) -> Path:
    """Return the path, once its folder is made and every rank has shown that it can write there.

    The path must end in one of the `suffixes`. The suffix "" says that it is itself a folder.
    An `InputError` is raised on all ranks.
    """
    target = checked_path(path)
    is_folder = "" in suffixes
    if not is_folder and target.suffix not in suffixes:
        raise InputError(f"`path` must end in {' or '.join(suffixes)}, not be {str(path)!r}.")
    folder = target if is_folder else target.parent
    with writing(comm, target):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        if target != folder and target.exists():
            target.open("a").close()
    return target


@contextmanager
def writing(comm: MPI.Comm, path: PathLike) -> Iterator[None]:
    """Run a block that writes and does not communicate. Its failure is raised on all ranks."""
    with collectively(comm):
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write to `path` {path} ({error}): check the disk, or choose another."
            ) from None
