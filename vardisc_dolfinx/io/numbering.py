"""Find the coefficients of a space in a vector that other ranks have numbered.

A cell is known by a hash of its nodes' coordinates. So the match needs no common numbering, and
holds for submeshes and refined meshes too. A submesh of facets orders each cell's vertices by the
partition, so a cell is also sought in its other orders.
"""

from collections.abc import Iterable
from functools import cache
from itertools import permutations
from typing import TypeAlias, TypedDict, TypeVar

from mpi4py import MPI

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem, mesh
from petsc4py import PETSc

from ..aliases import BasixElement, UflElement
from ..arrays import Array, Indices
from ..errors import InputError
from ..linalg.scope import Scope
from ..parallel import anywhere, total
from ..quadrature.element import gauss_rule

Hashes: TypeAlias = npt.NDArray[np.uint64]
Orientations: TypeAlias = npt.NDArray[np.uint32]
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


def _cell_hashes(msh: mesh.Mesh, box: Box, order: Indices | slice = slice(None)) -> Hashes:
    """Return a hash for each owned cell, from the rounded coordinates of its nodes in this order.

    Files hold these hashes, so any change here is a change of the format.
    """
    low, high = np.array(box)
    owned = _owned_cell_count(msh)
    rounded = np.rint((msh.geometry.x - low) / (high - low).max() * _RESOLUTION).astype(np.int64)
    by_node = msh.geometry.dofmaps[0][:owned, order].T
    return hashed(coordinate for nodes in by_node for coordinate in rounded[nodes].T)


def hashed(columns: Iterable[Array | Indices]) -> Hashes:
    """Return a hash of each row of a table of whole numbers. It is part of the files' format."""
    hashes = np.zeros(1, dtype=np.uint64)
    for column in columns:
        hashes = (hashes ^ column.astype(np.int64).view(np.uint64)) * _HASH_MULTIPLIER
        hashes ^= hashes >> np.uint64(29)
    return hashes


def _cell_entries(V: fem.FunctionSpace, node_numbers: Indices) -> Indices:
    """Return a row of vector indices for each owned cell, if V's local nodes have these numbers."""
    owned = _owned_cell_count(V.mesh)
    bs = V.dofmap.bs
    numbers = node_numbers[V.dofmap.list[:owned]]
    return (bs * numbers[..., None] + np.arange(bs)).reshape(owned, bs * numbers.shape[1])


def _orientations(V: fem.FunctionSpace) -> Orientations:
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
        table = table.reshape(-1, stored["width"])
        rows, self._symmetries = _rows_of_owned_cells(V.mesh, table, stored["box"])
        if anywhere(V.mesh.comm, self._symmetries.any()) and not _can_be_turned(V.ufl_element()):
            raise _other_mesh("its cells list their vertices in another order")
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
        by_cell = values.reshape(-1, V.element.space_dimension)
        _reorient(V, by_cell, self._stored_orientations, _orientations(V), self._symmetries)
        return _cell_entries(V, _local_nodes(V)).ravel(), values


def _reorient(
    V: fem.FunctionSpace, values: Array, old: Orientations, new: Orientations, symmetries: Indices
) -> None:
    """Take each cell's row of values from the basis of its `old` orientation to that of the `new`.

    The old cell is the new one after one of the `_symmetries`. DOLFINx crashes if it is asked to
    transform a mixed element, so each part is done on its own.
    """
    element = V.ufl_element()
    if element.is_mixed:
        start = 0
        for part in map(V.sub, range(V.num_sub_spaces)):
            stop = start + part.element.space_dimension
            _reorient(part, values[:, start:stop], old, new, symmetries)
            start = stop
        return
    transforms = V.element.needs_dof_transformations and len(values)
    if element.is_real or not (transforms or symmetries.any()):
        return
    flat, block_size = values.flatten(), element.block_size
    if transforms:
        V.element.Tt_apply(flat, old, block_size)  # To the reference cell's basis.
    by_node = flat.reshape(len(values), -1, block_size)
    for k in np.unique(symmetries[symmetries > 0]):
        by_node[symmetries == k] = (
            _change_of_basis(element.basix_element, k) @ by_node[symmetries == k]
        )
    if transforms:
        V.element.Tt_inv_apply(flat, new, block_size)
    values[:] = flat.reshape(values.shape)


@cache
def _symmetries(cell: basix.CellType) -> list[Array]:
    """Return the maps of a reference cell onto itself, from [1, x] to x. The identity is first."""
    if cell == basix.CellType.point:
        return [np.zeros((1, 0))]
    vertices = basix.geometry(cell)
    tdim, own = vertices.shape[1], sorted(vertices.tolist())
    maps = [np.eye(tdim + 1, tdim, -1)]
    # A map is known by the images of the origin and of the ends of the axes.
    for origin, *ends in permutations(vertices, tdim + 1):
        candidate = np.array([origin, *(ends - origin)])
        if sorted((_lifted(vertices) @ candidate).tolist()) == own and (candidate != maps[0]).any():
            maps.append(candidate)
    return maps


def _lifted(points: Array) -> Array:
    return np.column_stack([np.ones(len(points)), points])


def _can_be_turned(element: UflElement) -> bool:
    """Return whether `_change_of_basis` serves all parts of an element."""
    if element.sub_elements:
        return all(map(_can_be_turned, element.sub_elements))
    return element.is_real or not (element.is_quadrature or element.reference_value_shape)


def _change_of_basis(element: BasixElement, symmetry: int) -> Array:
    """Return the matrix from a scalar element's coefficients of f ∘ symmetry to those of f."""
    points = gauss_rule(element.cell_type, 2 * element.embedded_superdegree)[0]
    images = _lifted(points) @ _symmetries(element.cell_type)[symmetry]
    basis, at_images = (element.tabulate(0, x)[0, ..., 0] for x in (points, images))
    matrix = np.linalg.lstsq(at_images, basis, rcond=None)[0]
    # As a rule it permutes the nodes, which must not round their values.
    is_whole = abs(matrix - np.rint(matrix)) < 1e-10
    matrix[is_whole] = np.rint(matrix[is_whole])
    return matrix


def _rows_of_owned_cells(msh: mesh.Mesh, table: Array, box: Box) -> tuple[Array, Indices]:
    """Return each owned cell's row of a stored table, and the symmetry under which it matches.

    Each rank has some rows of the table, which has as many as the mesh has cells.
    """
    offers = _Rendezvous(msh.comm, _stored_hashes(table))
    table = offers.send(table)
    table = table[np.argsort(_stored_hashes(table))]
    offered = _stored_hashes(table)
    rows = np.zeros((_owned_cell_count(msh), table.shape[1]))
    symmetries = np.full(len(rows), -1)
    is_taken = np.zeros(len(table), dtype=bool)
    geometry = msh.ufl_domain().ufl_coordinate_element().basix_element
    for k in range(len(_symmetries(msh.basix_cell()))):
        order = _change_of_basis(geometry, k).argmax(axis=0) if k else slice(None)
        missing = np.flatnonzero(symmetries < 0)
        wanted = _cell_hashes(msh, box, order)[missing]
        requests = _Rendezvous(msh.comm, wanted)
        wanted = requests.send(wanted)
        is_there = np.isin(wanted, offered)
        places = np.searchsorted(offered, wanted[is_there])
        is_taken[places] = True
        answers = np.full((len(wanted), table.shape[1]), np.nan)
        answers[is_there] = table[places]
        rows[missing] = requests.answer(answers)
        symmetries[missing[~np.isnan(rows[missing, 0])]] = k
        if not anywhere(msh.comm, not is_taken.all()):
            return rows, symmetries
    raise _other_mesh("its cells lie elsewhere")


def _other_mesh(why: str) -> InputError:
    return InputError(
        f"The file at `path` is for another mesh, since {why}: state the problem on that mesh."
    )
