"""A guard for the objects whose attributes the user may change between solves."""

import difflib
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
