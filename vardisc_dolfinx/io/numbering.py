"""Find the coefficients of a space in a vector that other ranks have numbered.

A cell is known by a hash of its nodes' coordinates. So the match needs no common numbering, and
holds for submeshes and refined meshes too.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from petsc4py import PETSc

from ..arrays import Array, Indices
from ..errors import InputError
from ..parallel import anywhere, total

# A row of a table has the two halves of the hash and the cell's orientation before its entries.
_LEADING = 3


def describe(V: fem.FunctionSpace) -> dict[str, Any]:
    """What two spaces must share to exchange coefficients."""
    msh, owned = V.mesh, V.mesh.topology.index_map(V.mesh.topology.dim)
    low, high = _box(msh)
    return {
        "element": _element(V.ufl_element()),
        "cell": msh.topology.cell_name(),
        "cells": owned.size_global,
        "box": [low.tolist(), high.tolist()],
        "width": _LEADING + V.element.space_dimension,
    }


def _element(element: Any) -> str:
    if element.sub_elements:
        return f"[{', '.join(map(_element, element.sub_elements))}]"
    if element.is_real or element.is_quadrature:
        return "real" if element.is_real else f"quadrature {element.dim}"
    variant = element.lagrange_variant.name
    # Up to degree 2, all families of points give the same basis.
    pointwise = element.family_name == "P" and element.basix_element.interpolation_is_identity
    variant = "" if pointwise and element.degree < 3 else " " + variant
    return (
        f"{'discontinuous ' * element.discontinuous}{element.family_name}{element.degree}{variant}"
    )


def _box(msh: mesh.Mesh) -> tuple[Array, Array]:
    x = msh.geometry.x
    low, high = total(msh.comm, np.array([-x, x]).max(axis=1, initial=-np.inf), MPI.MAX)
    return -low, high


def _hashes(msh: mesh.Mesh, box: Any) -> np.ndarray:
    """One for each owned cell, from its nodes in their order, rounded to 2⁻³⁶ of the box."""
    low, high = np.array(box)
    owned = msh.topology.index_map(msh.topology.dim).size_local
    grid = np.rint((msh.geometry.x - low) / (high - low).max() * 2.0**36).astype(np.int64)
    result = np.zeros(owned, dtype=np.uint64)
    for nodes in msh.geometry.dofmaps[0][:owned].T:
        for coordinate in grid[nodes].T:
            result = (result ^ coordinate.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
            result ^= result >> np.uint64(29)
    return result


def _entries(V: fem.FunctionSpace, nodes: Indices) -> Indices:
    """Each owned cell's entries, if the local nodes have these numbers."""
    owned, bs = V.mesh.topology.index_map(V.mesh.topology.dim).size_local, V.dofmap.bs
    numbers = nodes[V.dofmap.list[:owned]]
    return (bs * numbers[..., None] + np.arange(bs)).reshape(owned, bs * numbers.shape[1])


def _orientations(V: fem.FunctionSpace) -> np.ndarray:
    topology = V.mesh.topology
    owned = topology.index_map(topology.dim).size_local
    if not V.element.needs_dof_transformations:
        return np.zeros(owned, dtype=np.uint32)
    topology.create_entity_permutations()
    return topology.get_cell_permutation_info()[:owned]


def _local_nodes(V: fem.FunctionSpace) -> Indices:
    return np.arange(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, dtype=np.int32)


def table(V: fem.FunctionSpace, box: Any) -> Array:
    """For each owned cell, its hash, its orientation, and the global numbers of its entries."""
    hashes, numbers = _hashes(V.mesh, box), V.dofmap.index_map.local_to_global(_local_nodes(V))
    columns = [hashes >> np.uint64(32), hashes & np.uint64(2**32 - 1), _orientations(V)]
    return np.column_stack([*columns, _entries(V, numbers)]).astype(np.float64).ravel()


class _Post:
    """Sends each row of an array to one rank, and answers back."""

    def __init__(self, comm: MPI.Comm, hashes: np.ndarray) -> None:
        ranks = (hashes % np.uint64(comm.size)).astype(int)
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._got = np.array(comm.alltoall(self._sent.tolist()))

    def _exchange(self, rows: np.ndarray, sent: Indices, got: Indices) -> np.ndarray:
        width = int(np.prod(rows.shape[1:]))
        result = np.empty((got.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([rows, width * sent], [result, width * got])
        return result

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that are sent to this rank."""
        return self._exchange(rows[self._order], self._sent, self._got)

    def answer(self, rows: np.ndarray) -> np.ndarray:
        """For each row that this rank has sent, the answer."""
        return self._exchange(rows, self._got, self._sent)[np.argsort(self._order)]


class Renumbering:
    """Takes the vectors of a file to the local coefficients of `V`."""

    def __init__(self, V: fem.FunctionSpace, stored: dict[str, Any], rows: Array) -> None:
        """`stored` is the description in the file, and `rows` any share of its table."""
        self._V, self._comm, own = V, V.mesh.comm, describe(V)
        if (own["cell"], own["cells"]) != (stored["cell"], stored["cells"]):
            raise _other_mesh(f"it has {stored['cells']} cells of type {stored['cell']}")
        if own["element"] != stored["element"]:
            raise InputError(
                f"The file at `path` is for another element, {stored['element']} and not "
                f"{own['element']}: load it there, and pass that solution as `initial`."
            )
        rows = rows.reshape(-1, stored["width"])
        keys = rows[:, 0].astype(np.uint64) << np.uint64(32) | rows[:, 1].astype(np.uint64)
        wanted = _hashes(V.mesh, stored["box"])
        offers, requests = _Post(self._comm, keys), _Post(self._comm, wanted)
        keys, rows, wanted = offers.send(keys), offers.send(rows), requests.send(wanted)
        order, rank = np.argsort(keys), np.argsort(wanted)
        same = np.array_equal(keys[order], wanted[rank]) and np.diff(keys[order]).all()
        if anywhere(self._comm, not same):
            raise _other_mesh("its cells lie elsewhere, or list their vertices in another order")
        rows = requests.answer(rows[order[np.argsort(rank)]])
        self._orientations = rows[:, 2].astype(np.uint32)
        self._sources = rows[:, _LEADING:].astype(PETSc.IntType).ravel()

    def __call__(self, share: Array, comm: MPI.Comm) -> tuple[Indices, Array]:
        """Local entries and their values, given any share of a stored vector."""
        V, values = self._V, np.zeros(len(self._sources))
        source = PETSc.Vec().createWithArray(share, (len(share), None), 1, comm)
        target = PETSc.Vec().createWithArray(values, comm=MPI.COMM_SELF)
        indices = PETSc.IS().createGeneral(self._sources, comm=MPI.COMM_SELF)
        scatter = PETSc.Scatter().create(source, indices, target, None)
        scatter.scatter(source, target)
        for petsc_object in (scatter, indices, target, source):
            petsc_object.destroy()
        if V.element.needs_dof_transformations:
            orientations = _orientations(V)
            if len(values):
                V.element.Tt_apply(values, self._orientations, V.dofmap.bs)
                V.element.Tt_inv_apply(values, orientations, V.dofmap.bs)
        return _entries(V, _local_nodes(V)).ravel(), values


def _other_mesh(why: str) -> InputError:
    return InputError(
        f"The file at `path` is for another mesh, since {why}: state the problem on that mesh."
    )
