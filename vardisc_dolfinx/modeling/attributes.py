"""Warnings for assignments by the user that would have no effect on the next solve."""

import difflib
import inspect
from typing import ClassVar

from ..errors import warn


class Settable:
    """Warns when the user sets an attribute that no solve reads, such as a misspelled one."""

    # The attributes that the user may change between solves.
    _settable: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_") and name not in self._settable and not hasattr(self, name):
            closest = difflib.get_close_matches(name, self._settable, n=1)
            suggestions = " or ".join(f"`{known}`" for known in closest or self._settable)
            warn(
                f"{type(self).__name__} has no attribute `{name}`, so setting it has no effect: "
                f"did you mean {suggestions}?"
            )
        super().__setattr__(name, value)


class FixedArguments:
    """Warns when the user assigns to an argument of a problem, which no solve would read."""

    def __setattr__(self, name: str, value: object) -> None:
        # A subclass that the user wrote may store its own arguments under their names.
        our_class = type(self).__module__.startswith("vardisc_dolfinx.")
        public = not name.startswith("_")
        if our_class and public and name in inspect.signature(type(self)).parameters:
            warn(
                f"Setting `{name}` on a problem has no effect: change the values of the object "
                "that you passed, or make a new problem."
            )
        super().__setattr__(name, value)
