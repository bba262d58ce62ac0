"""Ctrl-C during a solve: it takes effect on all ranks at once, and outside PETSc's callbacks."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FrameType

from mpi4py import MPI

from petsc4py import PETSc

from .arrays import Array
from .parallel import total

# Set from a Ctrl-C on this rank until the next `poll`.
_pending = threading.Event()
# The codes by which PETSc reports an exception in a Python callback.
_PYTHON_ERROR_CODES = (-1, 101)


def _defer_interrupt(_signal: int, _frame: FrameType | None) -> None:
    """Handle SIGINT by noting it for the next `poll`."""
    if _pending.is_set():  # A second Ctrl-C does not wait.
        raise KeyboardInterrupt
    _pending.set()


def poll(comm: MPI.Comm) -> None:
    """Raise `KeyboardInterrupt` on all ranks if one of them has had a Ctrl-C."""
    polled_maxima(comm, [])


def polled_maxima(comm: MPI.Comm, local: Sequence[float]) -> Array:
    """Return the maximum over the ranks of each number, and `poll` in the same reduction."""
    maxima = total(comm, [_pending.is_set(), *local], MPI.MAX)
    if maxima[0]:
        _pending.clear()
        raise KeyboardInterrupt
    return maxima[1:]


@contextmanager
def deferred(comm: MPI.Comm) -> Iterator[None]:
    """Defer a Ctrl-C in the block until the next `poll`, or until the block ends.

    A handler that the program has installed itself is left in place.
    """
    # Python lets only the main thread install a handler.
    in_main_thread = threading.current_thread() is threading.main_thread()
    replace_handler = (
        in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    try:
        if replace_handler:
            signal.signal(signal.SIGINT, _defer_interrupt)
        with unwrapped():
            yield
        poll(comm)
    finally:
        if replace_handler:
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
        if error.ierr in _PYTHON_ERROR_CODES and cause is not None:
            raise cause from None
        raise
