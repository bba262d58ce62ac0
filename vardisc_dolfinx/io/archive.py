"""Vectors of a state's layout and a header, in a file that any number of ranks can read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..spatial.layout import Layout
from . import container
from .numbering import Renumbering, describe, table


@dataclass(frozen=True, eq=False)
class Group:
    """Vectors of one layout. Each has some rows, such as the stages in time."""

    layout: Layout
    rows: Mapping[str, Array] = field(default_factory=dict)


def write(path: Any, header: Mapping[str, Any], groups: Mapping[str, Group]) -> None:
    """Write the groups. Their arrays have the shape `(rows, owned entries)`."""
    data, index = {}, {}
    for name, group in groups.items():
        spaces = [describe(V) for V in group.layout.spaces]
        index[name] = {"spaces": spaces, "rows": {k: len(x) for k, x in group.rows.items()}}
        for block, (V, owned) in enumerate(
            zip(group.layout.spaces, group.layout.owned, strict=True)
        ):
            data[f"{name}.cells.{block}"] = table(V, spaces[block]["box"])
            for key, rows in group.rows.items():
                data |= {f"{name}.{key}.{block}.{k}": row[owned] for k, row in enumerate(rows)}
    container.write(
        next(iter(groups.values())).layout.comm, path, {**header, "groups": index}, data
    )


def vectors(file: container.Reader, name: str, layout: Layout) -> dict[str, Array]:
    """The vectors of a group in this layout, each with its rows one after another."""
    stored = file.header["groups"][name]
    if len(stored["spaces"]) != len(layout.spaces):
        raise InputError(
            "The file at `path` is for a state with other blocks: load it with that problem."
        )
    blocks = [
        Renumbering(V, space, file.vector(f"{name}.cells.{block}", space["width"]))
        for block, (V, space) in enumerate(zip(layout.spaces, stored["spaces"], strict=True))
    ]

    def row(key: str, k: int) -> Array:
        local, known = layout.zeros(), layout.zeros()
        for block, renumbered in enumerate(blocks):
            entries, values = renumbered(file.vector(f"{name}.{key}.{block}.{k}"), layout.comm)
            layout.split(local)[block][entries], layout.split(known)[block][entries] = values, 1.0
        # An entry's owner need not own a cell of it.
        own, mine = (layout.joined(layout.split(x)) for x in (local, known))
        others = layout.to_owned(local) / np.maximum(layout.to_owned(known), 1.0)
        return np.where(mine > 0, own, others)

    return {
        key: np.concatenate([row(key, k) for k in range(n)]) for key, n in stored["rows"].items()
    }
