"""Find the coefficients of a space in a vector that other ranks have numbered.

A cell is known by a hash of its nodes' coordinates. So the match needs no common numbering, and
holds for submeshes and refined meshes too.
"""

from typing import TypeAlias, TypedDict, TypeVar

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem, mesh
from petsc4py import PETSc

from ..aliases import UflElement
from ..arrays import Array, Indices
from ..errors import InputError
from ..linalg.scope import Scope
from ..parallel import anywhere, total

Hashes: TypeAlias = npt.NDArray[np.uint64]
#: The lowest and the highest corner of a box around a mesh.
Box: TypeAlias = list[list[float]]
Scalar = TypeVar("Scalar", bound=np.generic)

# The first columns of a cell table. The hash takes two, since a double cannot hold 64 bits.
_HASH_HIGH, _HASH_LOW, _ORIENTATION, _FIRST_ENTRY = range(4)
# Coordinates are rounded to this many parts of the box before they are hashed.
_RESOLUTION = 2.0**36
# 2⁶⁴ over the golden ratio, as in Fibonacci hashing.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class SpaceDescription(TypedDict):
    """A function space, as the header of a file describes it.

    Attributes:
        element: The name of its element.
        cell: The type of the mesh's cells.
        cells: Their number, on all ranks.
        box: The box around the mesh, to which the hashes refer.
        width: The number of columns of its `cell_table`.
    """

    element: str
    cell: str
    cells: int
    box: Box
    width: int


def describe(V: fem.FunctionSpace) -> SpaceDescription:
    """Return the description of V. Spaces exchange coefficients only if element and cells match."""
    topology = V.mesh.topology
    box = _bounding_box(V.mesh)
    return {
        "element": _element_name(V.ufl_element()),
        "cell": topology.cell_name(),
        "cells": topology.index_map(topology.dim).size_global,
        "box": box,
        "width": _FIRST_ENTRY + V.element.space_dimension,
    }


def _element_name(element: UflElement) -> str:
    """Return a name such as "[P2, P2]", which tells elements with different bases apart."""
    if element.sub_elements:
        return f"[{', '.join(map(_element_name, element.sub_elements))}]"
    if element.is_real:
        return "real"
    if element.is_quadrature:
        return f"quadrature {element.dim}"
    name = f"{element.family_name}{element.degree}"
    if element.discontinuous:
        name = f"discontinuous {name}"
    # Up to degree 2, all families of points give the same basis.
    pointwise = element.family_name == "P" and element.basix_element.interpolation_is_identity
    if pointwise and element.degree < 3:
        return name
    return f"{name} {element.lagrange_variant.name}"


def _bounding_box(msh: mesh.Mesh) -> Box:
    """Return the smallest box around the nodes of all ranks."""
    x = msh.geometry.x
    minus_low, high = total(msh.comm, np.array([-x, x]).max(axis=1, initial=-np.inf), MPI.MAX)
    return [(-minus_low).tolist(), high.tolist()]


def _owned_cell_count(msh: mesh.Mesh) -> int:
    return msh.topology.index_map(msh.topology.dim).size_local


def _cell_hashes(msh: mesh.Mesh, box: Box) -> Hashes:
    """Return a hash for each owned cell, from the rounded coordinates of its nodes in their order.

    Files hold these hashes, so any change here is a change of the format.
    """
    low, high = np.array(box)
    owned = _owned_cell_count(msh)
    rounded = np.rint((msh.geometry.x - low) / (high - low).max() * _RESOLUTION).astype(np.int64)
    hashes = np.zeros(owned, dtype=np.uint64)
    for nodes in msh.geometry.dofmaps[0][:owned].T:
        for coordinate in rounded[nodes].T:
            hashes = (hashes ^ coordinate.astype(np.uint64)) * _HASH_MULTIPLIER
            hashes ^= hashes >> np.uint64(29)
    return hashes


def _cell_entries(V: fem.FunctionSpace, node_numbers: Indices) -> Indices:
    """Return a row of vector indices for each owned cell, if V's local nodes have these numbers."""
    owned = _owned_cell_count(V.mesh)
    bs = V.dofmap.bs
    numbers = node_numbers[V.dofmap.list[:owned]]
    return (bs * numbers[..., None] + np.arange(bs)).reshape(owned, bs * numbers.shape[1])


def _orientations(V: fem.FunctionSpace) -> npt.NDArray[np.uint32]:
    """Return DOLFINx's permutation code of each owned cell; zeros if V's basis ignores them."""
    owned = _owned_cell_count(V.mesh)
    if not V.element.needs_dof_transformations:
        return np.zeros(owned, dtype=np.uint32)
    V.mesh.topology.create_entity_permutations()
    return V.mesh.topology.get_cell_permutation_info()[:owned]


def _local_nodes(V: fem.FunctionSpace) -> Indices:
    return np.arange(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, dtype=np.int32)


def cell_table(V: fem.FunctionSpace, box: Box) -> Array:
    """Return a flat table with a row for each owned cell.

    A row has the cell's hash, its orientation, and the global numbers of its entries.
    """
    hashes = _cell_hashes(V.mesh, box)
    global_nodes = V.dofmap.index_map.local_to_global(_local_nodes(V))
    high = hashes >> np.uint64(32)
    low = hashes & np.uint64(2**32 - 1)
    columns = [high, low, _orientations(V), _cell_entries(V, global_nodes)]
    return np.column_stack(columns).astype(np.float64).ravel()


def _stored_hashes(table: Array) -> Hashes:
    """Return the hash in each row of a cell table."""
    high = table[:, _HASH_HIGH].astype(np.uint64)
    low = table[:, _HASH_LOW].astype(np.uint64)
    return (high << np.uint64(32)) | low


class _Rendezvous:
    """Sends each row of an array to the rank that its hash names, and carries answers back.

    Rows with equal hashes thus meet on one rank, wherever they come from.
    """

    def __init__(self, comm: MPI.Comm, hashes: Hashes) -> None:
        ranks = (hashes % np.uint64(comm.size)).astype(int)
        self._comm = comm
        self._by_rank = np.argsort(ranks, kind="stable")
        self._send_counts = np.bincount(ranks, minlength=comm.size)
        self._receive_counts = np.array(comm.alltoall(self._send_counts.tolist()))

    def _exchange(
        self, rows: npt.NDArray[Scalar], send_counts: Indices, receive_counts: Indices
    ) -> npt.NDArray[Scalar]:
        width = int(np.prod(rows.shape[1:]))
        received = np.empty((receive_counts.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([rows, width * send_counts], [received, width * receive_counts])
        return received

    def send(self, rows: npt.NDArray[Scalar]) -> npt.NDArray[Scalar]:
        """Send a row for each hash, and return the rows that arrive at this rank."""
        return self._exchange(rows[self._by_rank], self._send_counts, self._receive_counts)

    def answer(self, rows: npt.NDArray[Scalar]) -> npt.NDArray[Scalar]:
        """Send an answer to each row that arrived, and return the answer for each own hash."""
        answers = self._exchange(rows, self._receive_counts, self._send_counts)
        return answers[np.argsort(self._by_rank)]


class Renumbering:
    """Takes the vectors of a file to the local coefficients of `V`."""

    def __init__(self, V: fem.FunctionSpace, stored: SpaceDescription, table: Array) -> None:
        """Match the cells of V with those of a file, or raise an `InputError` on all ranks.

        `stored` describes the file's space, and `table` is any share of its `cell_table`.
        """
        own = describe(V)
        if (own["cell"], own["cells"]) != (stored["cell"], stored["cells"]):
            raise _other_mesh(f"it has {stored['cells']} cells of type {stored['cell']}")
        if own["element"] != stored["element"]:
            raise InputError(
                f"The file at `path` is for another element, {stored['element']} and not "
                f"{own['element']}: load it there, and pass that solution as `initial`."
            )
        rows = _rows_of_owned_cells(V.mesh, table.reshape(-1, stored["width"]), stored["box"])
        self._V = V
        self._stored_orientations = rows[:, _ORIENTATION].astype(np.uint32)
        self._stored_entries = rows[:, _FIRST_ENTRY:].astype(PETSc.IntType).ravel()

    def local_values(self, share: Array, comm: MPI.Comm) -> tuple[Indices, Array]:
        """Return the local indices of the owned cells' entries, and a stored vector's values there.

        `share` is this rank's part of that vector, in any split among the ranks.
        """
        V = self._V
        values = np.zeros(len(self._stored_entries))
        with Scope() as scope:
            source = scope.own(PETSc.Vec().createWithArray(share, (len(share), None), 1, comm))
            target = scope.own(PETSc.Vec().createWithArray(values, comm=MPI.COMM_SELF))
            indices = scope.own(PETSc.IS().createGeneral(self._stored_entries, comm=MPI.COMM_SELF))
            scatter = scope.own(PETSc.Scatter().create(source, indices, target, None))
            scatter.scatter(source, target)
        if V.element.needs_dof_transformations:
            by_cell = values.reshape(-1, V.element.space_dimension)
            _reorient(V, by_cell, self._stored_orientations, _orientations(V))
        return _cell_entries(V, _local_nodes(V)).ravel(), values


def _reorient(
    V: fem.FunctionSpace, values: Array, old: npt.NDArray[np.uint32], new: npt.NDArray[np.uint32]
) -> None:
    """Take each cell's row of values from the basis of its `old` orientation to that of the `new`.

    DOLFINx crashes if it is asked to transform a mixed element, so each part is done on its own.
    """
    if V.ufl_element().is_mixed:
        start = 0
        for part in map(V.sub, range(V.num_sub_spaces)):
            stop = start + part.element.space_dimension
            _reorient(part, values[:, start:stop], old, new)
            start = stop
    elif V.element.needs_dof_transformations and len(values):
        flat, block_size = values.flatten(), V.ufl_element().block_size
        V.element.Tt_apply(flat, old, block_size)  # To the reference cell's basis.
        V.element.Tt_inv_apply(flat, new, block_size)
        values[:] = flat.reshape(values.shape)


def _rows_of_owned_cells(msh: mesh.Mesh, table: Array, box: Box) -> Array:
    """Return for each owned cell its row of a stored table, of which each rank has some rows."""
    offered = _stored_hashes(table)
    wanted = _cell_hashes(msh, box)
    offers = _Rendezvous(msh.comm, offered)
    requests = _Rendezvous(msh.comm, wanted)
    offered = offers.send(offered)
    table = offers.send(table)
    wanted = requests.send(wanted)

    offer_order = np.argsort(offered)
    request_order = np.argsort(wanted)
    same_cells = np.array_equal(offered[offer_order], wanted[request_order])
    distinct = np.diff(offered[offer_order]).all()
    if anywhere(msh.comm, not (same_cells and distinct)):
        raise _other_mesh("its cells lie elsewhere, or list their vertices in another order")
    offer_of_request = offer_order[np.argsort(request_order)]
    return requests.answer(table[offer_of_request])


def _other_mesh(why: str) -> InputError:
    return InputError(
        f"The file at `path` is for another mesh, since {why}: state the problem on that mesh."
    )
