"""A guard for the objects whose attributes the user may change between solves."""

import difflib
import inspect
import warnings
from typing import Any, ClassVar


class Settable:
    """Warns when the user sets an attribute that no solve reads."""

    _settable: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and name not in self._settable and not hasattr(self, name):
            near = difflib.get_close_matches(name, self._settable, n=1) or self._settable
            warnings.warn(
                f"{type(self).__name__} has no attribute `{name}`, so setting it has no effect: "
                f"did you mean {' or '.join(f'`{known}`' for known in near)}?",
                stacklevel=2,
            )
        super().__setattr__(name, value)


class FixedArguments:
    """Warns when the user assigns to an argument of a problem, which no solve would read."""

    def __setattr__(self, name: str, value: Any) -> None:
        ours = type(self).__module__.startswith("vardisc_dolfinx.")  # A subclass may keep its own.
        if ours and name[0] != "_" and name in inspect.signature(type(self)).parameters:
            warnings.warn(
                f"Setting `{name}` on a problem has no effect: change the values of the object "
                "that you passed, or make a new problem.",
                stacklevel=2,
            )
        super().__setattr__(name, value)
