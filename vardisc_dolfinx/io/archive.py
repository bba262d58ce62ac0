"""Vectors of a state's layout and a header, in a file that any number of ranks can read."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..spatial.layout import Layout
from . import container
from .numbering import Renumbering, cell_table, describe
from .paths import PathLike


@dataclass(frozen=True, eq=False)
class Group:
    """Named vectors of one layout.

    Attributes:
        layout: The layout of each row.
        rows: For each name, an array of shape `(rows, owned entries)`. In time, there is a row
            for each stage.
    """

    layout: Layout
    rows: Mapping[str, Array] = field(default_factory=dict)


def write(path: PathLike, header: Mapping[str, object], groups: Mapping[str, Group]) -> None:
    """Write the groups, each with the tables that tell a reader where its entries belong."""
    datasets = {}
    index = {}
    for name, group in groups.items():
        layout = group.layout
        spaces = [describe(V) for V in layout.spaces]
        row_counts = {key: len(rows) for key, rows in group.rows.items()}
        index[name] = {"spaces": spaces, "rows": row_counts}
        for block, (V, owned) in enumerate(zip(layout.spaces, layout.owned, strict=True)):
            datasets[f"{name}.cells.{block}"] = cell_table(V, spaces[block]["box"])
            for key, rows in group.rows.items():
                for k, row in enumerate(rows):
                    datasets[f"{name}.{key}.{block}.{k}"] = row[owned]
    comm = next(iter(groups.values())).layout.comm
    container.write(comm, path, {**header, "groups": index}, datasets)


def vectors(file: container.Reader, name: str, layout: Layout) -> dict[str, Array]:
    """Return the owned entries of each vector of the group `name`, renumbered for this layout.

    The rows of a vector stand one after another.
    """
    stored = file.header["groups"][name]
    if len(stored["spaces"]) != len(layout.spaces):
        raise InputError(
            "The file at `path` is for a state with other blocks: load it with that problem."
        )
    renumberings = [
        Renumbering(V, space, file.vector(f"{name}.cells.{block}", space["width"]))
        for block, (V, space) in enumerate(zip(layout.spaces, stored["spaces"], strict=True))
    ]

    def row(key: str, k: int) -> Array:
        local = layout.zeros()
        known = layout.zeros()  # 1 at the entries of this rank's own cells.
        for block, renumbering in enumerate(renumberings):
            share = file.vector(f"{name}.{key}.{block}.{k}")
            entries, values = renumbering.local_values(share, layout.comm)
            layout.split(local)[block][entries] = values
            layout.split(known)[block][entries] = 1.0
        own_values = layout.owned_part(layout.split(local))
        known_here = layout.owned_part(layout.split(known)) > 0
        # An entry's owner need not own a cell of it. It then takes the mean of those who do.
        means = layout.to_owned(local) / np.maximum(layout.to_owned(known), 1.0)
        return np.where(known_here, own_values, means)

    return {
        key: np.concatenate([row(key, k) for k in range(count)])
        for key, count in stored["rows"].items()
    }
