"""Compile forms and expressions with FFCx, under a safe cache key and with errors of our own."""

import atexit
import logging
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import TypeAlias, TypeVar

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .aliases import EntityMaps, Expr
from .arrays import Array
from .errors import InputError
from .parallel import collectively

#: Options of FFCx or of the C compiler by name, as `fem.form` takes them.
CompilerOptions: TypeAlias = Mapping[str, object]
Compiled = TypeVar("Compiled")

_log = logging.getLogger("vardisc_dolfinx")
# Enough for an inner product of the most amplitudes that are allowed.
_RECURSION_LIMIT = 12_000
# The failure of the cache that this process has warned of, if any. It warns only once.
_reported: list[str] = []


@contextmanager
def long_sums() -> Iterator[None]:
    """Raise Python's recursion limit in the block, and explain a form that is still too deep."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _RECURSION_LIMIT))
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
    """The form compiler, with the user's options.

    Compiling is collective. A failure raises an `InputError` that names the argument `name`.
    DOLFINx writes into the options that it is given, so it gets copies.
    """

    form_compiler_options: CompilerOptions = field(default_factory=dict)
    jit_options: CompilerOptions = field(default_factory=dict)

    @classmethod
    def checked(cls, form_compiler_options: object, jit_options: object) -> "Jit":
        """Return the compiler for these arguments of a problem, each a dict or `None`."""
        return cls(
            _checked_options(form_compiler_options, "form_compiler_options"),
            _checked_options(jit_options, "jit_options"),
        )

    def form(self, form: ufl.Form, name: str, entity_maps: EntityMaps = ()) -> fem.Form:
        """Return the compiled form. All its measures must be on one mesh."""

        def build(jit_options: dict[str, object]) -> fem.Form:
            return fem.form(
                form,
                form_compiler_options=dict(self.form_compiler_options),
                jit_options=jit_options,
                entity_maps=list(entity_maps),
            )

        comm = form.integrals()[0].ufl_domain().ufl_cargo().comm
        return self._compiled(build, comm, name)

    def expression(
        self, expr: Expr, points: Array, comm: MPI.Comm, name: str, **ffcx: object
    ) -> fem.Expression:
        """Return the expression at these reference points, compiled with the options `ffcx`."""

        def build(jit_options: dict[str, object]) -> fem.Expression:
            return fem.Expression(expr, points, comm, dict(ffcx), jit_options)

        return self._compiled(build, comm, name)

    def _compiled(
        self, build: Callable[[dict[str, object]], Compiled], comm: MPI.Comm, name: str
    ) -> Compiled:
        """Return `build(jit_options)`. If that fails, try once more with a temporary cache.

        Under MPI, DOLFINx hides the kind of a failure, so one of the cache cannot be told from
        others.
        """
        # FFCx names its cached code by the printed form of all points. By default NumPy prints
        # eight digits and shortens long arrays, so that other points would get the same code.
        print_in_full = np.printoptions(threshold=sys.maxsize, floatmode="unique", legacy=False)
        with print_in_full, long_sums():
            try:
                with collectively(comm):
                    result = build(dict(self.jit_options))
                return result
            except Exception as error:
                _raise_if_too_deep(error)
                first_failure = str(error)
            try:
                with collectively(comm):
                    folder = _temporary_cache()
                with collectively(comm):
                    result = build({**self.jit_options, "cache_dir": folder})
            except Exception as error:
                _raise_if_too_deep(error)
                raise _not_compiled(name, error) from error
        if comm.rank == 0 and not _reported:
            _reported.append(first_failure)
            _log.warning(
                "FFCx cannot use its cache, so forms are compiled into a temporary folder. To keep "
                "them, name a folder with room as `cache_dir` in `jit_options`. (%s)",
                first_failure,
            )
        return result


def _checked_options(options: object, name: str) -> CompilerOptions:
    """Return a copy of the user's options, which are empty for `None`."""
    if options is None:
        return {}
    if not isinstance(options, Mapping):
        raise InputError(f"`{name}` must be a dict as in DOLFINx, or None.")
    return dict(options)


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
    """Return the error that tells the user why the argument `name` did not compile."""
    if "mesh" in str(error).lower() and isinstance(error, RuntimeError):
        return InputError(
            f"`{name}` holds an object on another mesh than its measure, and no entry of "
            f"`entity_maps` links the two: add it. ({error})"
        )
    return InputError(
        f"DOLFINx cannot compile `{name}` ({type(error).__name__}: {error}). Mend it; if it is "
        "sound, check `form_compiler_options`, `jit_options`, the C compiler and the free disk."
    )
