"""Check where a file is to go, before any rank writes."""

import os
import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..errors import InputError
from ..parallel import collectively

PathLike = str | os.PathLike[str]


def checked_path(path: Any) -> Path:
    """The argument `path`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must be a string or a Path, not {path!r}.")
    return Path(path)


def writable(comm: MPI.Comm, path: Any, suffixes: Collection[str]) -> Path:
    """Create the folder of a file, or raise on all ranks. The suffix "" asks for a folder."""
    target = checked_path(path)
    if "" not in suffixes and target.suffix not in suffixes:
        raise InputError(f"`path` must end in {' or '.join(suffixes)}, not be {str(path)!r}.")
    folder = target if "" in suffixes else target.parent
    with collectively(comm):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            if target != folder and target.exists():
                target.open("a").close()
        except OSError as error:
            raise InputError(
                f"Cannot write to `path` {target} ({error}): choose another."
            ) from None
    return target
