"""How the coefficients of a function space are spread over the ranks."""

import weakref
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import TypeVar, overload

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from ..aliases import State
from ..arrays import Array, Indices
from ..parallel import first_index, lasting_comm, total

Block = TypeVar("Block")

# For each living function space, by its `id`, its first vector. All others begin as copies of it.
_templates: dict[int, la.Vector] = {}


def _new_vector(V: fem.FunctionSpace) -> la.Vector:
    """Return a zero vector that shares its communicators with all others of `V`: MPI has few."""
    if id(V) not in _templates:
        _templates[id(V)] = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
        weakref.finalize(V, _templates.pop, id(V))
        return _templates[id(V)]
    template = _templates[id(V)]._cpp_object
    vector = la.Vector(type(template)(template))
    vector.array[:] = 0.0
    return vector


def new_function(V: fem.FunctionSpace, name: str | None = None) -> fem.Function:
    """Return a zero Function, of which a program may keep any number.

    A plain `fem.Function(V)` takes communicators of its own, and MPI soon runs out of them.
    """
    return fem.Function(V, x=_new_vector(V), name=name)


class Layout:
    """The coefficients of a state, which has one *block* for each of its `spaces`.

    A vector holds this rank's *owned* entries of all blocks, one block after another. Its
    *local* form has each block's ghosts too.

    A *field* is here a set of entries that have one physical unit, so that their sizes may be
    compared: the coefficients of one of the `leaves` of a block's space, such as the pressure or
    one component of the velocity. `split_fields` divides these sets further.

    Attributes:
        spaces: The function space of each block.
        blocked: Whether the user has given a list of Functions, and expects lists back.
        user_blocks: How many blocks are the user's. Each further one holds the integral of a
            constraint.
        owned: For each block, its place in a vector.
        local: For each block, its place in a local vector.
        owned_size: The length of a vector on this rank.
        global_size: The sum of that length over all ranks.
        tdim: The highest dimension of the blocks' meshes.
    """

    def __init__(
        self, spaces: Sequence[fem.FunctionSpace], blocked: bool = False, hidden: int = 0
    ) -> None:
        self.spaces = list(spaces)
        self.blocked = blocked
        self.user_blocks = len(spaces) - hidden
        self.comm = lasting_comm(spaces[0].mesh.comm)
        self.tdim: int = max(V.mesh.topology.dim for V in spaces)
        self._buffers = [_new_vector(V) for V in spaces]
        self.owned = _slices([b.index_map.size_local * b.block_size for b in self._buffers])
        self.local = _slices([len(b.array) for b in self._buffers])
        self.owned_size: int = self.owned[-1].stop
        self.global_size: int = sum(b.index_map.size_global * b.block_size for b in self._buffers)

    @property
    def user_size(self) -> int:
        """The number of owned entries of the user's blocks, which come first in a vector."""
        return self.owned[self.user_blocks - 1].stop

    def zeros(self) -> Array:
        """Return a new local vector of zeros."""
        return np.zeros(self.local[-1].stop)

    def to_local(self, owned: Array) -> Array:
        """Return the local vector with these owned entries, and with ghosts from their owners."""
        for buffer, place in zip(self._buffers, self.owned, strict=True):
            buffer.array[: place.stop - place.start] = owned[place]
            buffer.scatter_forward()
        return np.concatenate([buffer.array for buffer in self._buffers])

    def to_owned(self, local: Array) -> Array:
        """Return the owned entries of an assembled local vector, plus other ranks' shares."""
        for buffer, place in zip(self._buffers, self.local, strict=True):
            buffer.array[:] = local[place]
            buffer.scatter_reverse(la.InsertMode.add)
        return self.owned_part([buffer.array for buffer in self._buffers])

    def owned_part(self, arrays: Sequence[Array]) -> Array:
        """Return the vector of the owned entries of one local array for each block.

        If there are fewer arrays than blocks, the last blocks are zero. Does not communicate.
        """
        owned = np.zeros(self.owned_size)
        for array, place in zip(arrays, self.owned, strict=False):
            owned[place] = array[: place.stop - place.start]
        return owned

    def max_over_ranks(self, local: Array) -> Array:
        """Return, for each owned entry of a local vector, its largest value on any rank."""
        sizes = [place.stop - place.start for place in self.owned]
        ghosts = [indices[n:] for indices, n in zip(self.global_indices, sizes, strict=True)]
        vector = PETSc.Vec().createGhost(
            np.concatenate(ghosts), (self.owned_size, None), comm=self.comm
        )
        blocks = self.split(local)
        with vector.localForm() as entries:
            # PETSc keeps the ghosts of all blocks behind all owned entries.
            ghost_values = [block[n:] for block, n in zip(blocks, sizes, strict=True)]
            entries.array[:] = np.concatenate([self.owned_part(blocks), *ghost_values])
        vector.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
        owned = vector.array.copy()
        vector.destroy()
        return owned

    def split(self, local: Array) -> list[Array]:
        """Return views of the blocks of a local vector."""
        return [local[place] for place in self.local]

    def put(self, owned: Array, functions: Sequence[fem.Function]) -> None:
        """Copy a vector into one Function for each block, ghosts included."""
        for function, values in zip(functions, self.split(self.to_local(owned)), strict=True):
            function.x.array[:] = values

    def functions(self, name: str) -> list[fem.Function]:
        """Return a new zero Function for each block."""
        return [new_function(V, name) for V in self.spaces]

    def for_user(self, local: Array, name: str) -> State:
        """Return the user's blocks of a local vector as a new Function, or as a list if `blocked`.

        Does not communicate.
        """
        functions = [new_function(V, name) for V in self.spaces[: self.user_blocks]]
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
        """For each field (a set of entries with one physical unit), its indices in a vector."""
        field_numbers = self.split(self.zeros())
        count = 0
        for block, V in zip(field_numbers, self.spaces, strict=True):
            block[:] = count  # The first leaf keeps the entries that no later one claims.
            if V.ufl_element().is_real:  # Each of its numbers may have a unit of its own.
                block[:] += np.arange(len(block))
                count += V.dofmap.index_map_bs
                continue
            for k, leaf in enumerate(leaves(V)[1:], start=1):
                block[leaf.dofmap.list] = count + k
            count += len(leaves(V))
        owned = self.owned_part(field_numbers)
        return [np.flatnonzero(owned == k) for k in range(count)]

    def split_fields(self, marks: Array) -> None:
        """Make the entries of each field at which `marks` is positive a field of their own.

        The marked fields come last. A field that is empty on all ranks is dropped.
        """
        marked = marks > 0
        parts = [indices[~marked[indices]] for indices in self.fields]
        parts += [indices[marked[indices]] for indices in self.fields]
        sizes = total(self.comm, [len(part) for part in parts])
        self.fields = [part for part, size in zip(parts, sizes, strict=True) if size]

    def field_maxima(self, x: Array) -> Array:
        """Return max |x_i| over the entries of each field, or infinity if one of them is NaN."""
        sizes = np.abs(x)
        by_field = [sizes] if len(self.fields) == 1 else [sizes[indices] for indices in self.fields]
        local = np.array([values.max(initial=0.0) for values in by_field])
        return total(self.comm, np.where(np.isnan(local), np.inf, local), MPI.MAX)

    def spread(self, values: Array) -> Array:
        """Return the vector that equals `values[k]` at all entries of field k."""
        result = np.empty(self.owned_size)
        for indices, value in zip(self.fields, values, strict=True):
            result[indices] = value
        return result


def _slices(sizes: list[int]) -> list[slice]:
    """Return consecutive slices of these sizes, from 0 on."""
    return [slice(*pair) for pair in pairwise([0, *accumulate(sizes)])]


def leaves(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """Return the subspaces of `V` that have none of their own, or `[V]` if it has none."""
    if not V.num_sub_spaces or V.ufl_element().is_real:  # DOLFINx gives a real space none.
        return [V]
    return [leaf for i in range(V.num_sub_spaces) for leaf in leaves(V.sub(i))]


@overload
def as_list(state: Sequence[Block]) -> list[Block]: ...
@overload
def as_list(state: Block) -> list[Block]: ...
def as_list(state: object) -> Sequence[object]:
    """Return the blocks of a state, or of any argument that has one entry for each block."""
    return list(state) if isinstance(state, list | tuple) else [state]
