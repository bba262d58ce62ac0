"""Store the state of any algorithm, by the `Stored` marks on the fields of its dataclass."""

from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields
from itertools import count, takewhile
from typing import get_args, get_type_hints

import numpy as np

from ..arrays import Array
from ..optimize.restart import Kind, RestartState, Stored

# In a file, the name of each vector of a restart state begins with this.
_PREFIX = "notes_"


def encode(restart: RestartState) -> tuple[dict[str, object], dict[str, Array]]:
    """Return the numbers and the vectors of a restart state, by their names in a file."""
    numbers: dict[str, object] = {}
    vectors: dict[str, Array] = {}
    for algorithm, state_class in _state_classes():
        state = getattr(restart, algorithm)
        if state is None:
            continue
        for name, mark in _marks(state_class):
            value = getattr(state, name)
            if mark.kind is Kind.NUMBERS:
                numbers[mark.key] = value
            elif mark.kind is Kind.VECTORS:
                vectors |= {f"{_PREFIX}{mark.key}_{k}": x for k, x in enumerate(value)}
            else:
                vectors[_PREFIX + mark.key] = value
    return numbers, vectors


def decode(
    numbers: Mapping[str, object], vectors: Mapping[str, Array], free: Array
) -> RestartState:
    """Return the restart state in a file: that of each algorithm whose fields are all there.

    `free` is 0 at the present Dirichlet entries of one state, and 1 at the others.
    """
    states = {}
    for algorithm, state_class in _state_classes():
        stored = {name: _value(mark, numbers, vectors, free) for name, mark in _marks(state_class)}
        found = {name: value for name, value in stored.items() if value is not None}
        if all(f.name in found or f.default is not MISSING for f in fields(state_class)):
            states[algorithm] = state_class(**found)
    return RestartState(**states)


def _value(
    mark: Stored, numbers: Mapping[str, object], vectors: Mapping[str, Array], free: Array
) -> object:
    """Return the value of one field; `None` if the file has none."""
    if mark.kind is Kind.NUMBERS:
        return numbers.get(mark.key)
    if mark.kind is Kind.VECTORS:
        names = (f"{_PREFIX}{mark.key}_{k}" for k in count())
        return [vectors[name] for name in takewhile(vectors.__contains__, names)] or None
    vector = vectors.get(_PREFIX + mark.key)
    if vector is not None and mark.kind is Kind.HOMOGENEOUS_VECTOR:
        return vector * np.resize(free, len(vector))
    return vector


def _state_classes() -> Iterator[tuple[str, type]]:
    """Yield the name of each field of `RestartState`, with its dataclass."""
    for algorithm, hint in get_type_hints(RestartState).items():
        state_class, _none = get_args(hint)
        yield algorithm, state_class


def _marks(state_class: type) -> Iterator[tuple[str, Stored]]:
    """Yield the name of each stored field of a dataclass, with its mark."""
    for name, hint in get_type_hints(state_class, include_extras=True).items():
        for mark in getattr(hint, "__metadata__", ()):
            yield name, mark
