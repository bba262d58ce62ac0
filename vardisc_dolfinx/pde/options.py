"""The user's PETSc options, and our defaults beneath them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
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
        self._before: dict[str, str | None] = {}

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Hold the options for a whole solve: PETSc reads some only at their first use."""
        try:
            for key, value in self._values.items():
                self._set(key, value)
            yield
        finally:
            database = PETSc.Options(self.prefix)
            while self._before:
                key, old = self._before.popitem()
                if old is None:
                    database.delValue(key)
                else:
                    database[key] = old or None

    def get(self, key: str) -> str | None:
        """The value in the database, which includes the command line."""
        database = PETSc.Options(self.prefix)
        return (database.getString(key, "") or "") if database.hasName(key) else None

    def default(self, **values: Any) -> None:
        """Add the options that the user has not set."""
        for key, value in values.items():
            if self.get(key) is None:
                self._set(key, value)

    def _set(self, key: str, value: Any) -> None:
        self._before.setdefault(key, self.get(key))
        PETSc.Options(self.prefix)[key] = value
