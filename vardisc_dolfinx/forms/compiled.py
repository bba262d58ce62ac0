"""Assemble compiled forms into the vectors and matrices of a whole state."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np
from dolfinx import fem, mesh
from petsc4py import PETSc

from ..arrays import Array, Indices
from ..errors import InputError
from ..interrupts import polled_maxima
from ..linalg.block_matrices import block_matrix
from ..linalg.matrices import diagonal_matrix, scaled, summed, zero_matrix
from ..linalg.scope import Scope
from ..parallel import anywhere, common_digest, own_largest, total
from ..spatial.layout import Layout
from .blocks import ArgumentPart
from .sparse import assembled, assembled_moments


class Piece(NamedTuple):
    """A form that DOLFINx has compiled, and the parts of its test and its trial function."""

    form: fem.Form
    parts: tuple[ArgumentPart, ...]


def _values_of(f: fem.Function | fem.Constant | Array) -> Array:
    if isinstance(f, np.ndarray):
        return f
    return f.x.array if isinstance(f, fem.Function) else f.value


def fingerprint(
    meshes: Iterable[mesh.Mesh], data: Iterable[fem.Function | fem.Constant | Array]
) -> bytes:
    """Return a hash of the meshes' coordinates and of the data's present values, on this rank."""
    digest = hashlib.sha256()
    for array in (*(msh.geometry.x for msh in meshes), *map(_values_of, data)):
        digest.update(np.ascontiguousarray(array).ravel())
    return digest.digest()


class CompiledForm:
    """A functional, a linear form or a bilinear form, as a sum of pieces. The empty sum is zero.

    Assembly is collective, and raises an `InputError` unless the data and the result are finite.
    """

    def __init__(
        self,
        layout: Layout,
        pieces: list[Piece],
        data: list[fem.Function | fem.Constant],
        name: str,
        on_rows: Callable[[Array, int], Array],
        columns: Layout | None = None,
    ) -> None:
        """Keep the pieces of a form.

        Args:
            layout: The layout of the state.
            pieces: The terms of the sum.
            data: The Functions and Constants in them.
            name: The user's argument that the form derives from, for messages.
            on_rows: Returns x on some rows and zero on the others, or x itself for all rows.
            columns: The layout of the trial function, if that is not the state's.
        """
        self._layout = layout
        self._columns = layout if columns is None else columns
        self._pieces = pieces
        self._data = data
        self._name = name
        self._on_rows = on_rows
        self._meshes = list({id(p.form.mesh): p.form.mesh for p in pieces}.values())
        self._matrix_fingerprint = b""

    @property
    def empty(self) -> bool:
        """Whether the form is zero for all data."""
        return not self._pieces

    def stale(self) -> bool:
        """Return whether the data or the mesh have changed since the last call of `matrix`."""
        changed = fingerprint(self._meshes, self._data) != self._matrix_fingerprint
        return anywhere(self._layout.comm, changed)

    def version(self) -> bytes:
        """Return a hash of the mesh and data at the last call of `matrix`, alike on all ranks."""
        return common_digest(self._layout.comm, self._matrix_fingerprint)

    def _check_finite(self, size: float) -> None:
        """Raise unless the data and the `size` of a result are finite on all ranks. Also poll."""
        bad = [not np.isfinite(_values_of(f)).all() for f in self._data]
        *bad_data, bad_result = polled_maxima(self._layout.comm, [*bad, not np.isfinite(size)])
        culprits = np.flatnonzero(bad_data)
        if len(culprits) or bad_result:
            what = f"The coefficient {self._data[culprits[0]]} in " if len(culprits) else ""
            raise InputError(
                f"{what}`{self._name}` is NaN or infinite somewhere: make all its data finite."
            )

    def scalar(self) -> float:
        """Return the value of a functional."""
        local = sum(fem.assemble_scalar(piece.form) for piece in self._pieces)
        value = float(total(self._layout.comm, local))
        self._check_finite(value)
        return value

    def vector(self) -> Array:
        """Return the owned entries of a linear form, without boundary conditions."""
        layout = self._layout
        by_rows: dict[int, Array] = defaultdict(layout.zeros)
        for form, (test,) in self._pieces:
            fem.assemble_vector(layout.split(by_rows[test.rows])[test.block], form)
        terms = [self._on_rows(layout.to_owned(local), rows) for rows, local in by_rows.items()]
        owned = sum(terms[1:], start=terms[0]) if terms else np.zeros(layout.owned_size)
        self._check_finite(own_largest(owned))
        return owned

    def matrix(self, nodes: Indices | None = None) -> PETSc.Mat | None:
        """Return the new matrix of a bilinear form, without boundary conditions; `None` for zero.

        With `nodes`, the test function is in a moment space, and the matrix has their rows alone.
        """
        by_rows: dict[int, list[Piece]] = defaultdict(list)
        for piece in self._pieces:
            test, trial = piece.parts
            # The first argument that belongs to the state may be confined to some of its rows.
            confined = test if nodes is None else trial
            by_rows[confined.rows].append(piece)
        matrix = summed([self._confined(pieces, rows, nodes) for rows, pieces in by_rows.items()])
        self._check_finite(0.0 if matrix is None else matrix.norm(PETSc.NormType.FROBENIUS))
        self._matrix_fingerprint = fingerprint(self._meshes, self._data)
        return matrix

    def _confined(self, pieces: list[Piece], rows: int, nodes: Indices | None) -> PETSc.Mat:
        """Return the new matrix of some pieces, which is zero outside these `rows` of the state.

        With `nodes`, the rows of the state are the columns of the matrix.
        """
        matrix = _block_matrix(pieces, self._layout, self._columns, nodes)
        ones = np.ones(self._layout.owned_size)
        marks = self._on_rows(ones, rows)
        if marks is ones:
            return matrix
        with Scope(matrix):
            if nodes is None:
                return scaled(matrix, marks, np.ones(self._columns.owned_size))
            return scaled(matrix, np.ones(matrix.getLocalSize()[0]), marks)


def _block_matrix(
    pieces: list[Piece], layout: Layout, columns: Layout, nodes: Indices | None
) -> PETSc.Mat:
    """Return the new matrix that has each piece in its block. With `nodes` it has one block row."""
    comm, square = layout.comm, nodes is None and columns is layout
    terms: dict[tuple[int, int], list[PETSc.Mat]] = defaultdict(list)
    for form, (test, trial) in pieces:
        if nodes is None:
            matrix = assembled(form, comm, with_diagonal=square and test.block == trial.block)
        else:
            matrix = assembled_moments(form, nodes, comm)
        terms[test.block, trial.block].append(matrix)

    # PETSc needs a matrix in each block row and each block column, to know their sizes.
    # A square matrix thus also stores its whole diagonal.
    widths = [place.stop - place.start for place in columns.owned]
    heights = [place.stop - place.start for place in layout.owned]
    if nodes is not None:
        heights = [matrix.getLocalSize()[0]]
    for i, j in np.ndindex(len(heights), len(widths)):
        if square and i == j and not terms[i, j]:
            terms[i, j] = [diagonal_matrix(np.zeros(widths[j]), comm)]
        elif not square and 0 in (i, j) and not terms[i, j]:
            terms[i, j] = [zero_matrix(heights[i], widths[j], comm)]

    blocks = [[summed(terms[i, j]) for j in range(len(widths))] for i in range(len(heights))]
    if len(heights) == len(widths) == 1:
        return blocks[0][0]
    with Scope(*chain.from_iterable(blocks)):
        return block_matrix(blocks, comm)
