"""The user's PETSc options, and our defaults beneath them."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from petsc4py import PETSc

from ..errors import InputError


class Options:
    """Options under a prefix. They are in PETSc's database only during `installed`."""

    def __init__(self, values: Mapping[str, Any] | None, prefix: str) -> None:
        if not isinstance(values, Mapping | None):
            raise InputError('`petsc_options` must be a dict, such as {"pc_type": "gamg"}.')
        if not isinstance(prefix, str) or not prefix:
            raise InputError('`petsc_options_prefix` must be a string, such as "heat_".')
        self.prefix = prefix
        self._values = {str(key).lstrip("-"): value for key, value in (values or {}).items()}

    def installed(self) -> AbstractContextManager[None]:
        """Hold the options for a whole solve: PETSc reads some only at their first use."""
        return self._holding(self._values)

    def defaults(self, values: Mapping[str, Any]) -> AbstractContextManager[None]:
        """Hold those of `values` that the user has not set."""
        return self._holding({k: v for k, v in values.items() if self.get(k) is None})

    def get(self, key: str) -> str | None:
        """The value in the database, which includes the command line."""
        database = PETSc.Options(self.prefix)
        return (database.getString(key, "") or "") if database.hasName(key) else None

    def mention(self, word: str) -> bool:
        """Whether an option in the database has `word` in its key or value."""
        return any(word in f"{k} {v}" for k, v in PETSc.Options(self.prefix).getAll().items())

    @contextmanager
    def _holding(self, values: Mapping[str, Any]) -> Iterator[None]:
        database, before = PETSc.Options(self.prefix), {key: self.get(key) for key in values}
        try:
            for key, value in values.items():
                database[key] = value
            yield
        finally:
            for key, old in before.items():
                if old is None:
                    database.delValue(key)
                else:
                    database[key] = old or None
