"""Successive times that share a matrix, which then multiplies all their vectors at once."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

# A longer run would gain no more, and a larger one would take the memory of whole trajectories.
_LONGEST, _MOST_ENTRIES = 32, 1 << 18


def runs(items: Sequence[Item], entries: float) -> Iterator[tuple[slice, Item]]:
    """Yield the places of each run of one and the same object, with the object.

    `entries` is the mean length of a vector on the ranks.
    """
    start, longest = 0, min(_LONGEST, _MOST_ENTRIES / entries)
    for k in range(1, len(items) + 1):
        if k == len(items) or items[k] is not items[start] or k - start >= longest:
            yield slice(start, k), items[start]
            start = k
