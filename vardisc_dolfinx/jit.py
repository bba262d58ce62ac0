"""Compile forms and expressions with FFCx, under a safe cache key and with errors of our own."""

import atexit
import logging
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .arrays import Array
from .errors import InputError
from .parallel import collectively

Result = TypeVar("Result")

_log = logging.getLogger("vardisc_dolfinx")
# FFCx names its cached code by the printed form of all points. By default NumPy prints eight
# digits and shortens long arrays, so that other points would get the same code.
_IN_FULL: dict[str, Any] = {"threshold": sys.maxsize, "floatmode": "unique", "legacy": False}
# Enough for an inner product of the most amplitudes that are allowed.
_DEPTH = 12_000


@contextmanager
def long_sums() -> Iterator[None]:
    """Raise Python's recursion limit in the block, and explain a form that is still too deep."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _DEPTH))
    try:
        yield
    except RecursionError:
        raise InputError(
            "`F`, `J` or a constraint is nested too deeply for UFL, as a sum of several hundred "
            "terms is: write such a sum as `inner(u, ufl.as_vector(terms))`."
        ) from None
    finally:
        sys.setrecursionlimit(limit)


@dataclass(frozen=True)
class Jit:
    """The user's options for the compiler. DOLFINx writes into its options, so it gets copies.

    Every call is collective. A failure raises an `InputError` that names the argument `name`.
    """

    form_compiler_options: Mapping[str, Any] = field(default_factory=dict)
    jit_options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def checked(cls, form_compiler_options: Any, jit_options: Any) -> "Jit":
        """Return the compiler for these arguments of a problem."""
        given = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        for name, options in given.items():
            if not isinstance(options, Mapping | None):
                raise InputError(f"`{name}` must be a dict as in DOLFINx, or None.")
        return cls(*(dict(options or {}) for options in given.values()))

    def form(self, form: ufl.Form, name: str, entity_maps: Sequence[Any] = ()) -> fem.Form:
        """Return the compiled form, which has its measures on one mesh."""

        def build(jit_options: dict[str, Any]) -> fem.Form:
            return fem.form(
                form,
                form_compiler_options=dict(self.form_compiler_options),
                jit_options=jit_options,
                entity_maps=list(entity_maps),
            )

        return self._compiled(build, form.integrals()[0].ufl_domain().ufl_cargo().comm, name)

    def expression(
        self, expr: ufl.core.expr.Expr, points: Array, comm: MPI.Comm, name: str, **ffcx: Any
    ) -> fem.Expression:
        """Return the expression at these reference points, compiled with the options `ffcx`."""

        def build(jit_options: dict[str, Any]) -> fem.Expression:
            return fem.Expression(expr, points, comm, dict(ffcx), jit_options)

        return self._compiled(build, comm, name)

    def _compiled(
        self, build: Callable[[dict[str, Any]], Result], comm: MPI.Comm, name: str
    ) -> Result:
        """Under MPI, DOLFINx hides the kind of a failure. So each one is retried in a new cache."""
        with np.printoptions(**_IN_FULL), long_sums():
            try:
                with collectively(comm):
                    result = build(dict(self.jit_options))
                return result
            except Exception as error:
                _raise_if_too_deep(error)
                first = str(error)
            try:
                with collectively(comm):
                    folder = _temporary_cache()
                with collectively(comm):
                    result = build({**self.jit_options, "cache_dir": folder})
            except Exception as error:
                _raise_if_too_deep(error)
                raise _not_compiled(name, error) from error
        if comm.rank == 0 and not _reported:
            _reported.append(first)
            _log.warning(
                "FFCx cannot use its cache, so forms are compiled into a temporary folder. To keep "
                "them, name a folder with room as `cache_dir` in `jit_options`. (%s)",
                first,
            )
        return result


_reported: list[str] = []


@cache
def _temporary_cache() -> str:
    """Return a folder that lasts as long as this process."""
    folder = tempfile.mkdtemp(prefix="vardisc_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _raise_if_too_deep(error: Exception) -> None:
    """Raise a `RecursionError`, for `long_sums` to explain, if `error` is one or stands for one.

    Under MPI, DOLFINx turns a failure of FFCx into a `RuntimeError` that keeps only the message.
    All ranks take the same branch, since `collectively` has given them the same error.
    """
    if isinstance(error, RecursionError) or "maximum recursion depth exceeded" in str(error):
        raise RecursionError(str(error)) from error


def _not_compiled(name: str, error: Exception) -> InputError:
    if "mesh" in str(error).lower() and isinstance(error, RuntimeError):
        return InputError(
            f"`{name}` holds an object on another mesh than its measure, and no entry of "
            f"`entity_maps` links the two: add it. ({error})"
        )
    return InputError(
        f"DOLFINx cannot compile `{name}` ({type(error).__name__}: {error}). Mend it; if it is "
        "sound, check `form_compiler_options`, `jit_options`, the C compiler and the free disk."
    )
