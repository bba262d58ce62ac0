"""How the coefficients of a function space are spread over the ranks."""

import weakref
from functools import cached_property

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from ..arrays import Array, Indices
from ..parallel import lasting_comm, total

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
    """Moves vectors between their *owned* entries and their *local* ones, ghosts included."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V = V
        self.comm = lasting_comm(V.mesh.comm)
        index_map, bs = V.dofmap.index_map, V.dofmap.index_map_bs
        self.owned_size: int = index_map.size_local * bs
        self.global_size: int = index_map.size_global * bs
        self._buffer = _new_vector(V)

    def zeros(self) -> Array:
        """A new local vector."""
        return np.zeros_like(self._buffer.array)

    def to_local(self, owned: Array) -> Array:
        """A copy of `owned`, followed by the values of the ghosts."""
        self._buffer.array[: self.owned_size] = owned
        self._buffer.scatter_forward()
        return self._buffer.array.copy()

    def to_owned(self, local: Array) -> Array:
        """The owned entries of an assembled vector, with other ranks' shares added."""
        self._buffer.array[:] = local
        self._buffer.scatter_reverse(la.InsertMode.add)
        return self._buffer.array[: self.owned_size].copy()

    def function(self, owned: Array, name: str) -> fem.Function:
        """A new Function with these coefficients."""
        function = new_function(self.V, name)
        function.x.array[:] = self.to_local(owned)
        return function

    @cached_property
    def fields(self) -> list[Indices]:
        """The owned entries of each *field*: a part of the state that may have its own unit."""
        labels, parts = np.zeros(len(self._buffer.array), dtype=np.int16), _leaves(self.V)
        for k, part in enumerate(parts[1:], start=1):
            labels[part.dofmap.list] = k
        return [np.flatnonzero(labels[: self.owned_size] == k) for k in range(len(parts))]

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

    def assemble_matrix(self, form: fem.Form) -> PETSc.Mat:
        """The matrix of a bilinear form, with a whole diagonal, on the lasting communicator."""
        nodes = np.arange(self.V.dofmap.index_map.size_local, dtype=np.int32)
        pattern = fem.create_sparsity_pattern(form)
        pattern.insert_diagonal(nodes)
        pattern.finalize()
        matrix = dolfinx.cpp.la.petsc.create_matrix(self.comm, pattern)
        if len(nodes):  # PETSc forgets the entries that nothing has written to.
            rows = nodes.astype(PETSc.IntType)[:, None]
            zeros = np.zeros((len(nodes), self.V.dofmap.index_map_bs**2))
            matrix.setValuesBlockedLocalRCV(rows, rows, zeros, PETSc.InsertMode.ADD_VALUES)
        dolfinx.fem.petsc.assemble_matrix(matrix, form)
        matrix.assemble()
        # DOLFINx's binding holds a reference to its matrix for ever, so we keep a copy instead.
        copy = matrix.copy()
        matrix.destroy()
        return copy


def _leaves(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspaces that have none of their own."""
    return [leaf for i in range(V.num_sub_spaces) for leaf in _leaves(V.sub(i))] or [V]
