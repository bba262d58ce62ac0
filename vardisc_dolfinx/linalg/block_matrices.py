"""Join matrices into one. Each rank keeps the rows and the columns that it owns in the blocks."""

from collections.abc import Sequence
from itertools import chain, pairwise

import numpy as np
from petsc4py import PETSc

from ..arrays import Array, Indices
from .matrices import Comm, from_entries, from_rows
from .scope import Scope


class _BlockColumns:
    """The numbering of the columns of matrices side by side; `block_diagonal` explains `parts`."""

    def __init__(self, blocks: Sequence[PETSc.Mat], parts: int = 1) -> None:
        self._parts = parts
        # These arrays are by block and by rank. A width is that of one part.
        self._firsts = np.array([each.getOwnershipRangesColumn() for each in blocks], np.int64)
        self._widths = np.diff(self._firsts) // parts
        self._earlier_blocks = self._widths.cumsum(axis=0) - self._widths
        self._of_all_blocks = self._widths.sum(axis=0)
        self._earlier_ranks = self._firsts.sum(axis=0)

    def width(self, rank: int) -> int:
        """Return the number of columns that a rank owns in all blocks together."""
        return int(self._parts * self._of_all_blocks[rank])

    def moved(self, columns: Indices, k: int) -> Indices:
        """Return the columns in the whole matrix of these columns of block k."""
        firsts = self._firsts[k]
        owner = np.searchsorted(firsts, columns, side="right") - 1 if len(firsts) > 2 else 0
        own = columns - firsts[owner]
        part, own = np.divmod(own, self._widths[k, owner]) if self._parts > 1 else (0, own)
        before = self._earlier_ranks[owner] + part * self._of_all_blocks[owner]
        return own + (before + self._earlier_blocks[k, owner])


def block_matrix(blocks: list[list[PETSc.Mat | None]], comm: Comm) -> PETSc.Mat:
    """Return the new matrix that has these rows of blocks. `None` stands for zero.

    A rank owns its rows of the first block row, then those of the second, and so on. The same
    holds for the columns.
    """
    if comm.size == 1:  # On more ranks, PETSc would give each the numbers of all columns.
        with Scope() as scope:
            return scope.own(PETSc.Mat().createNest(blocks, comm=comm)).convert("aij", PETSc.Mat())

    def any_of(line: Sequence[PETSc.Mat | None]) -> PETSc.Mat:
        return next(block for block in line if block is not None)

    block_columns = _BlockColumns([any_of(column) for column in zip(*blocks, strict=True)])
    first_rows = np.cumsum([0, *(any_of(row).getLocalSize()[0] for row in blocks)])
    entries = []
    for i, j in np.ndindex(len(blocks), len(blocks[0])):
        if (block := blocks[i][j]) is not None:
            starts, columns, values = block.getValuesCSR()
            rows = np.arange(first_rows[i], first_rows[i + 1], dtype=PETSc.IntType)
            columns = block_columns.moved(columns, j).astype(PETSc.IntType)
            entries.append((np.repeat(rows, np.diff(starts)), columns, values))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    del entries
    shape = int(first_rows[-1]), block_columns.width(comm.rank)
    return from_entries(rows, columns, values, shape, comm)


def block_diagonal(
    blocks: Sequence[PETSc.Mat | None], like: PETSc.Mat, offset: int = 0, parts: int = 1
) -> PETSc.Mat:
    """Return the new matrix with block k in block row k and block column k + `offset`.

    `None` stands for zero, in the shape of `like`. Only without an `offset` may the blocks differ
    in shape. A rank's rows and columns are ordered by block. If its rows and columns of a block
    consist of several equal `parts`, they are ordered by part, and within a part by block.
    """
    shaped = [like if block is None else block for block in blocks]
    block_columns = _BlockColumns(shaped, parts)
    heights = [each.getLocalSize()[0] // parts for each in shaped]
    first_rows = np.cumsum([0, *heights])
    row_counts = np.zeros((parts, first_rows[-1]), dtype=int)
    part_columns: list[list[Indices]] = [[np.zeros(0, PETSc.IntType)] for _ in range(parts)]
    part_values: list[list[Array]] = [[np.zeros(0)] for _ in range(parts)]
    for k, block in enumerate(blocks):
        if block is None:
            continue
        starts, columns, values = block.getValuesCSR()
        columns = block_columns.moved(columns, k + offset)
        counts = np.diff(starts).reshape(parts, heights[k])
        row_counts[:, first_rows[k] : first_rows[k + 1]] = counts
        part_starts = starts[heights[k] * np.arange(parts + 1)]
        for part, (start, stop) in enumerate(pairwise(part_starts)):
            part_columns[part].append(columns[start:stop].astype(PETSc.IntType))
            part_values[part].append(values[start:stop])
    return from_rows(
        row_counts.ravel(),
        np.concatenate(list(chain.from_iterable(part_columns))),
        np.concatenate(list(chain.from_iterable(part_values))),
        block_columns.width(like.comm.rank),
        like.comm.tompi4py(),
    )
