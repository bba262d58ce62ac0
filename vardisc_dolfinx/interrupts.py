"""Ctrl-C during a solve: it takes effect on all ranks at once, and outside PETSc's callbacks."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from .parallel import anywhere

_pending = threading.Event()


def _note(*_: Any) -> None:
    if _pending.is_set():  # A second Ctrl-C does not wait.
        raise KeyboardInterrupt
    _pending.set()


def poll(comm: MPI.Comm) -> None:
    """Raise `KeyboardInterrupt` on all ranks if one of them has had a Ctrl-C."""
    if anywhere(comm, _pending.is_set()):
        _pending.clear()
        raise KeyboardInterrupt


@contextmanager
def deferred(comm: MPI.Comm) -> Iterator[None]:
    """Keep a Ctrl-C for the next `poll`, unless the program has a handler of its own."""
    main = threading.current_thread() is threading.main_thread()
    ours = main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        if ours:
            signal.signal(signal.SIGINT, _note)
        with unwrapped():
            yield
        poll(comm)
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            _pending.clear()


@contextmanager
def unwrapped() -> Iterator[None]:
    """Raise the exception of a Python callback itself, where PETSc has made an error code of it."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException | None = error
        while isinstance(cause, PETSc.Error):
            cause = cause.__cause__ or cause.__context__
        if error.ierr in (-1, 101) and cause is not None:  # The codes of an error in Python.
            raise cause from None
        raise
