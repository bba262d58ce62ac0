"""Let the operators of successive stages share their arrays, since most data repeats in time."""

import dataclasses
from typing import Any, TypeVar

import numpy as np

Tree = TypeVar("Tree")


def deduplicated(new: Tree, old: Tree) -> Tree:
    """Return a copy of `new` that holds the arrays of `old` wherever the two have equal ones.

    Both are arrays, or lists and dataclasses that hold some, to any depth.
    """
    return _deduplicated(new, old)


def _deduplicated(new: Any, old: Any) -> Any:
    if new is old or type(new) is not type(old):
        return new
    if isinstance(new, np.ndarray):
        return old if np.array_equal(new, old) else new
    if isinstance(new, list) and len(new) == len(old):
        return [_deduplicated(*pair) for pair in zip(new, old, strict=True)]
    if dataclasses.is_dataclass(new):
        names = [field.name for field in dataclasses.fields(new)]
        merged = {name: _deduplicated(getattr(new, name), getattr(old, name)) for name in names}
        return dataclasses.replace(old, **merged)
    return new
