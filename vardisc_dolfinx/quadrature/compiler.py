"""Numba, with a cache on disk. Nothing is compiled before its first call."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

import numba
from numba.core import event
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., object])


@cache
def _source_hash() -> str:
    """Return a hash of all source files in this folder, which becomes part of the cache's keys.

    Numba notices a change in a kernel's own file only, not in those of the kernels it calls.
    """
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


class _OptionalCache(FunctionCache):
    """A cache that is passed over where it fails, as on a full disk or with a damaged file."""

    def load_overload(self, sig: object, target_context: object) -> object:
        with suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _Notice(event.Listener):
    """Says once on standard error that kernels are compiled. Loading one is no such event.

    Attributes:
        silent: Whether another process says it for this one.
    """

    silent = False
    _given = False

    def on_start(self, compiling: event.Event) -> None:
        module = compiling.data["dispatcher"].py_func.__module__ or ""
        if module.startswith(__package__) and not (self.silent or self._given):
            self._given = True
            print(
                "vardisc_dolfinx: compiling the cuts for this machine, which takes up to a minute.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, compiling: event.Event) -> None:
        pass


notice = _Notice()
event.register("numba:compile", notice)


def _compiled(function: Function, **options: object) -> Function:
    """Return the function as Numba compiles it at its first call, with these further options."""
    function.__qualname__ += "_" + _source_hash()  # The cache goes by this name.
    options |= {
        "error_model": "numpy",  # A division by zero gives infinity or NaN, and needs no test.
        "no_cfunc_wrapper": True,
        # Without Numba's runtime no reference is counted, which halves the time. A kernel then
        # cannot allocate, so it gets its work arrays from the caller.
        "_nrt": False,
        "forceinline": True,
    }
    compiled = numba.njit(function, **options)
    with suppress(RuntimeError):  # No folder can be written, so each process compiles for itself.
        compiled._cache = _OptionalCache(function)
    return compiled


def kernel(function: Function) -> Function:
    """Compile a function with IEEE arithmetic."""
    return _compiled(function)


def summing_kernel(function: Function) -> Function:
    """Compile a function whose sums may be reordered, which lets them use vector instructions."""
    return _compiled(function, fastmath={"reassoc", "contract"})
