"""The user's PETSc options, and our defaults beneath them."""

import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..parallel import total

#: The value of an option. `None` sets a flag.
OptionValue: TypeAlias = str | int | float | None
#: Options that we choose, by their keys without a prefix. The user's options override them.
Defaults: TypeAlias = dict[str, OptionValue]


class Options:
    """Options under a prefix. They are in PETSc's database only during `installed`."""

    def __init__(self, values: object, prefix: object) -> None:
        """Check and keep the user's `petsc_options` and `petsc_options_prefix`."""
        if not isinstance(values, Mapping | None):
            raise InputError('`petsc_options` must be a dict, such as {"pc_type": "gamg"}.')
        if not isinstance(prefix, str) or not prefix:
            raise InputError('`petsc_options_prefix` must be a string, such as "heat_".')
        self.prefix: str = prefix
        given = {str(key).lstrip("-"): value for key, value in (values or {}).items()}
        # Every failure raises anyway, and PETSc's own error may come on one rank alone.
        self._values = {k: v for k, v in given.items() if not k.endswith("error_if_not_converged")}
        self._unused = sorted(self._values)

    @property
    def given(self) -> bool:
        """Whether the user has given any option."""
        return bool(self._values)

    def below(self, prefix: str) -> "Options":
        """Return a view of the installed options whose keys start with a further prefix."""
        return Options(None, self.prefix + prefix)

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Keep the options in the database for a whole solve: PETSc reads some at first use."""
        with self._holding(self._values):
            try:
                yield
            finally:  # The next solve may reuse what this one has set up.
                self._unused = self._not_read()

    def _not_read(self) -> list[str]:
        """Return the keys that this rank has not read, and that are not yet reported."""
        return [key for key in self._unused if not PETSc.Options().used(self.prefix + key)]

    def unused(self, comm: MPI.Comm) -> list[str]:
        """Return the keys that no rank has read so far. Each is reported once."""
        keys = sorted(self._values)
        not_read_here = self._not_read()
        self._unused = []
        counts = total(comm, [key in not_read_here for key in keys])
        return [keys[i] for i in np.flatnonzero(counts == comm.size)]

    def defaults(self, values: Mapping[str, OptionValue]) -> AbstractContextManager[None]:
        """Return a context in which the database also has the `values` that the user left open."""
        present = self.present()
        return self._holding({k: v for k, v in values.items() if k not in present})

    def on_top_of(self, defaults: Defaults) -> Defaults:
        """Return the values that PETSc sees in the context of these `defaults`."""
        return {**defaults, **self.present()}

    def get(self, key: str) -> str | None:
        """Return a key's value in the database, which includes the command line; else `None`."""
        return self.present().get(key.lower())

    def mention(self, word: str) -> bool:
        """Return whether an option in the database has `word` in its key or value."""
        return any(word in f"{k} {v}" for k, v in self.present().items())

    def present(self) -> dict[str, str]:
        """Return all values in the database. Asking for single keys would mark them as used."""
        return {k.lower(): v or "" for k, v in PETSc.Options(self.prefix).getAll().items()}

    @contextmanager
    def _holding(self, values: Mapping[str, OptionValue]) -> Iterator[None]:
        """Set these values in the database, and restore it afterwards."""
        database = PETSc.Options(self.prefix)
        before = self.present()
        try:
            for key, value in values.items():
                database[key] = _without_decimal_point(value)
            yield
        finally:
            for key in values:
                if key.lower() in before:
                    database[key] = before[key.lower()] or None
                else:
                    database.delValue(key)


def _without_decimal_point(value: OptionValue) -> OptionValue:
    """Return 25e-2 for 0.25, since PETSc reads numbers in the process's locale."""
    number = re.fullmatch(r"([-+]?\d*)\.(\d+)(?:e([-+]?\d+))?", str(value), re.IGNORECASE)
    if number is None:
        return value
    whole, fraction, exponent = number.groups("0")
    return f"{whole}{fraction}e{int(exponent) - len(fraction)}"


@contextmanager
def without_options(beginning: str) -> Iterator[None]:
    """Hide the options whose keys begin so, which are meant for the user's own objects."""
    database = PETSc.Options()
    hidden = {k: v for k, v in database.getAll().items() if k.lower().startswith(beginning)}
    for key in hidden:
        database.delValue(key)
    try:
        yield
    finally:
        for key, value in hidden.items():
            database[key] = value or None
