"""Assemble compiled forms into the vectors and matrices of a whole state."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import dolfinx
import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem, mesh
from petsc4py import PETSc

from ..arrays import Array
from ..errors import InputError
from ..interrupts import poll
from ..linalg.matrices import diagonal_matrix, joined, scaled, summed, zero_matrix
from ..parallel import anywhere, largest, total
from ..spatial.layout import Layout
from .blocks import ArgumentPart


class Piece(NamedTuple):
    """A form of DOLFINx, and what its arguments stand for."""

    form: fem.Form
    places: tuple[ArgumentPart, ...]


def _array(f: fem.Function | fem.Constant | Array) -> Array:
    if isinstance(f, np.ndarray):
        return f
    return f.x.array if isinstance(f, fem.Function) else f.value


def fingerprint(meshes: Iterable[mesh.Mesh], data: Iterable[Any]) -> bytes:
    """Names this rank's present values of some meshes, Functions, Constants and arrays."""
    digest = hashlib.sha256()
    for array in (*(msh.geometry.x for msh in meshes), *map(_array, data)):
        digest.update(np.ascontiguousarray(array).ravel())
    return digest.digest()


class CompiledForm:
    """A sum of forms of any one rank, perhaps of none. Assembly raises unless it is finite."""

    def __init__(
        self,
        layout: Layout,
        pieces: list[Piece],
        data: list[Any],
        name: str,
        on_rows: Callable[[Array, int], Array],
    ) -> None:
        """`on_rows(x, rows)` is x on these rows and zero on the others, or x itself for all."""
        self._layout, self._pieces, self._data, self._name = layout, pieces, data, name
        self._on_rows, self._seen = on_rows, b""
        self._meshes = list({id(p.form.mesh): p.form.mesh for p in pieces}.values())

    def stale(self) -> bool:
        """Whether the data or the mesh have changed since the last call of `matrix`."""
        return anywhere(self._layout.comm, fingerprint(self._meshes, self._data) != self._seen)

    def version(self) -> bytes:
        """Names the data of the last call of `matrix`, alike on all ranks."""
        return hashlib.sha256(b"".join(self._layout.comm.allgather(self._seen))).digest()

    def _check(self, size: float) -> None:
        poll(self._layout.comm)
        bad = [not np.isfinite(_array(f)).all() for f in self._data]
        culprits = np.flatnonzero(total(self._layout.comm, bad))
        if len(culprits) or not np.isfinite(size):
            what = f"The coefficient {self._data[culprits[0]]} in " if len(culprits) else ""
            raise InputError(
                f"{what}`{self._name}` is NaN or infinite somewhere: make all its data finite."
            )

    def scalar(self) -> float:
        """The value of a functional."""
        local = sum(fem.assemble_scalar(piece.form) for piece in self._pieces)
        value = float(total(self._layout.comm, local))
        self._check(value)
        return value

    def vector(self) -> Array:
        """The owned entries of a linear form."""
        layout, vectors = self._layout, defaultdict[int, Array](self._layout.zeros)
        for form, ((block, rows),) in self._pieces:
            fem.assemble_vector(layout.split(vectors[rows])[block], form)
        parts = [self._on_rows(layout.to_owned(local), rows) for rows, local in vectors.items()]
        owned = sum(parts[1:], parts[0]) if parts else np.zeros(layout.owned_size)
        self._check(largest(layout.comm, owned))
        return owned

    def matrix(self, height: int | None = None) -> PETSc.Mat | None:
        """The matrix of a bilinear form, without boundary conditions; `None` if it is zero.

        With a `height`, the test function is not the state's, and this rank owns so many rows.
        """
        state = 0 if height is None else 1  # The argument that may be confined to some rows.
        groups = defaultdict(list)
        for piece in self._pieces:
            groups[piece.places[state].rows].append(piece)
        ones, terms = np.ones(self._layout.owned_size), []
        for rows, pieces in groups.items():
            terms.append(term := _blocks_joined(pieces, self._layout, height))
            if (marks := self._on_rows(ones, rows)) is not ones:
                sides = (marks, ones) if height is None else (np.ones(height), marks)
                terms[-1] = scaled(term, *sides)
                term.destroy()
        matrix = summed(terms)
        self._check(0.0 if matrix is None else matrix.norm(PETSc.NormType.FROBENIUS))
        self._seen = fingerprint(self._meshes, self._data)
        return matrix


def _blocks_joined(pieces: list[Piece], layout: Layout, height: int | None) -> PETSc.Mat:
    terms = defaultdict(list)
    for form, (test, trial) in pieces:
        square = height is None and test.block == trial.block
        matrix = _assembled(form, layout, square)
        # DOLFINx's binding never lets go of its matrix, so one that lives on must be a copy.
        terms[test.block, trial.block].append(matrix.copy() if height is None else matrix)
        if height is None:
            matrix.destroy()
    for k, place in enumerate(layout.owned):
        width = place.stop - place.start
        if height is None and not terms[k, k]:
            terms[k, k] = [diagonal_matrix(np.zeros(width), layout.comm)]
        elif height is not None and not terms[0, k]:
            terms[0, k] = [zero_matrix(height, width, layout.comm)]
    count = range(len(layout.spaces))
    blocks = [[summed(terms[i, j]) for j in count] for i in (count if height is None else [0])]
    if len(count) == 1:
        return blocks[0][0]
    matrix = joined(blocks, layout.comm)
    for block in (block for row in blocks for block in row if block):
        block.destroy()
    return matrix


def _assembled(form: fem.Form, layout: Layout, square: bool) -> PETSc.Mat:
    """The matrix of a form on the lasting communicator. A `square` one has a whole diagonal."""
    dofmap = form.function_spaces[0].dofmap
    nodes = np.arange(dofmap.index_map.size_local if square else 0, dtype=np.int32)
    pattern = fem.create_sparsity_pattern(form)
    pattern.insert_diagonal(nodes)
    pattern.finalize()
    matrix = dolfinx.cpp.la.petsc.create_matrix(layout.comm, pattern)
    if len(nodes):  # PETSc forgets the entries that nothing has written to.
        rows = nodes.astype(PETSc.IntType)[:, None]
        zeros = np.zeros((len(nodes), dofmap.index_map_bs**2))
        matrix.setValuesBlockedLocalRCV(rows, rows, zeros, PETSc.InsertMode.ADD_VALUES)
    dolfinx.fem.petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    return matrix
