"""Successive times that share a matrix, which then multiplies all their vectors at once."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

# A longer run would gain no more, and its products would take the memory of a whole trajectory.
_LONGEST = 32


def runs(items: Sequence[Item], start: int = 0) -> Iterator[tuple[slice, Item]]:
    """Yield the places of each run of one and the same object, from `start` on, with the object."""
    for k in range(start + 1, len(items) + 1):
        if k == len(items) or items[k] is not items[start] or k - start == _LONGEST:
            yield slice(start, k), items[start]
            start = k
