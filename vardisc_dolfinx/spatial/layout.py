"""How the coefficients of a function space are spread over the ranks."""

import weakref
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from ..arrays import Array, Indices
from ..parallel import first_index, lasting_comm, total

_templates: dict[int, la.Vector] = {}


def _new_vector(V: fem.FunctionSpace) -> la.Vector:
    """A zero vector that shares its communicators with all others of `V`: MPI has few."""
    if id(V) not in _templates:
        _templates[id(V)] = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
        weakref.finalize(V, _templates.pop, id(V))
    template = _templates[id(V)]._cpp_object
    return la.Vector(type(template)(template))


def new_function(V: fem.FunctionSpace, name: str | None = None) -> fem.Function:
    """A zero Function, of which a program may keep any number."""
    return fem.Function(V, x=_new_vector(V), name=name)


class Layout:
    """The coefficients of a state, which has one *block* for each of its `spaces`.

    A vector holds this rank's *owned* entries of all blocks, one block after another. Its
    *local* form has each block's ghosts too.

    Attributes:
        blocked: Whether the user has given a list of Functions, and expects lists back.
        shown: How many blocks are the user's. Each further one holds the integral of a constraint.
        owned: For each block, its place in a vector.
        local: For each block, its place in a local vector.
    """

    def __init__(
        self, spaces: Sequence[fem.FunctionSpace], blocked: bool = False, hidden: int = 0
    ) -> None:
        self.spaces, self.blocked, self.shown = list(spaces), blocked, len(spaces) - hidden
        self.comm = lasting_comm(spaces[0].mesh.comm)
        self.tdim: int = max(V.mesh.topology.dim for V in spaces)
        self._buffers = [_new_vector(V) for V in spaces]
        self.owned = _slices([b.index_map.size_local * b.block_size for b in self._buffers])
        self.local = _slices([len(b.array) for b in self._buffers])
        self.owned_size: int = self.owned[-1].stop
        self.global_size: int = sum(b.index_map.size_global * b.block_size for b in self._buffers)

    def zeros(self) -> Array:
        """A new local vector."""
        return np.zeros(self.local[-1].stop)

    def to_local(self, owned: Array) -> Array:
        """The local vector with these owned entries."""
        for buffer, place in zip(self._buffers, self.owned, strict=True):
            buffer.array[: place.stop - place.start] = owned[place]
            buffer.scatter_forward()
        return np.concatenate([buffer.array for buffer in self._buffers])

    def to_owned(self, local: Array) -> Array:
        """The owned entries of an assembled vector, with other ranks' shares added."""
        for buffer, place in zip(self._buffers, self.local, strict=True):
            buffer.array[:] = local[place]
            buffer.scatter_reverse(la.InsertMode.add)
        return self.joined([buffer.array for buffer in self._buffers])

    def joined(self, arrays: Sequence[Array]) -> Array:
        """The vector of the owned entries of local arrays. Blocks without one are zero."""
        owned = np.zeros(self.owned_size)
        for array, place in zip(arrays, self.owned, strict=False):
            owned[place] = array[: place.stop - place.start]
        return owned

    def largest(self, local: Array) -> Array:
        """For each owned entry, the largest of its values on all ranks."""
        sizes = [place.stop - place.start for place in self.owned]
        ghosts = [indices[n:] for indices, n in zip(self.global_indices, sizes, strict=True)]
        vector = PETSc.Vec().createGhost(
            np.concatenate(ghosts), (self.owned_size, None), comm=self.comm
        )
        blocks = self.split(local)
        with vector.localForm() as entries:
            tails = [block[n:] for block, n in zip(blocks, sizes, strict=True)]
            entries.array[:] = np.concatenate([self.joined(blocks), *tails])
        vector.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
        owned = vector.array.copy()
        vector.destroy()
        return owned

    def split(self, local: Array) -> list[Array]:
        """Views of the blocks of a local vector."""
        return [local[place] for place in self.local]

    def put(self, owned: Array, functions: Sequence[fem.Function]) -> None:
        """Give these coefficients to one Function for each block."""
        for function, values in zip(functions, self.split(self.to_local(owned)), strict=True):
            function.x.array[:] = values

    def functions(self, name: str) -> list[fem.Function]:
        """A new Function for each block."""
        return [new_function(V, name) for V in self.spaces]

    def for_user(self, local: Array, name: str) -> Any:
        """A new Function with these coefficients, or a list of them. Does not communicate."""
        functions = [new_function(V, name) for V in self.spaces[: self.shown]]
        for function, values in zip(functions, self.split(local), strict=False):
            function.x.array[:] = values
        return functions if self.blocked else functions[0]

    @cached_property
    def global_indices(self) -> list[Indices]:
        """For each block's local entries, their rows in a PETSc matrix."""
        start = first_index(self.comm, self.owned_size)
        local = self.to_local(np.arange(start, start + self.owned_size, dtype=np.float64))
        return [block.astype(PETSc.IntType) for block in self.split(local)]

    @cached_property
    def fields(self) -> list[Indices]:
        """The owned entries of each *field*: a part of the state that may have its own unit."""
        labels, count = self.split(self.zeros()), 0
        for block, V in zip(labels, self.spaces, strict=True):
            block[:] = count
            for k, part in enumerate(leaves(V)[1:], start=1):
                block[part.dofmap.list] = count + k
            count += len(leaves(V))
        owned = self.joined(labels)
        return [np.flatnonzero(owned == k) for k in range(count)]

    def split_fields(self, marks: Array) -> None:
        """Make the marked entries of each field a field of their own."""
        parts = [field[(marks[field] > 0) == side] for side in (0, 1) for field in self.fields]
        sizes = total(self.comm, [len(part) for part in parts])
        self.fields = [part for part, size in zip(parts, sizes, strict=True) if size]

    def field_maxima(self, x: Array) -> Array:
        """The maximum norm of each field; infinite if it holds a NaN."""
        size = np.abs(x)
        each = [size] if len(self.fields) == 1 else [size[field] for field in self.fields]
        local = np.array([values.max(initial=0.0) for values in each])
        return total(self.comm, np.where(np.isnan(local), np.inf, local), MPI.MAX)

    def spread(self, values: Array) -> Array:
        """The owned vector that has one of `values` on each field."""
        result = np.empty(self.owned_size)
        for field, value in zip(self.fields, values, strict=True):
            result[field] = value
        return result


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*pair) for pair in pairwise([0, *accumulate(sizes)])]


def leaves(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspaces that have none of their own."""
    return [leaf for i in range(V.num_sub_spaces) for leaf in leaves(V.sub(i))] or [V]


def as_list(state: Any) -> list[Any]:
    """The blocks of a state, or of any argument that has one entry for each block."""
    return list(state) if isinstance(state, list | tuple) else [state]
