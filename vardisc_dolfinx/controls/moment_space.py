"""The DG space Q through which the state equation sees a control field."""

import hashlib
import weakref
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from ..arrays import Array, Indices
from ..parallel import anywhere
from ..quadrature.element import Element, lagrange
from ..spatial.layout import new_function
from ..spatial.measures import links, sides_of
from ..spatial.patch import Patch, patches


@dataclass(frozen=True, eq=False)
class MomentSpace:
    """Polynomials of one degree on each of some cells or facets, the *entities*.

    Attributes:
        msh: The mesh.
        on_cells: Whether the entities are cells.
        entities: Those that this rank owns, sorted.
        degree: The polynomials' degree.
        shape: The shape of their values.
    """

    msh: mesh.Mesh
    on_cells: bool
    entities: Indices
    degree: int
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of scalar components."""
        return int(np.prod(self.shape))

    @cached_property
    def patches(self) -> list[Patch]:
        """The entities in batches. A facet is seen from its first cell."""
        return self.seen_from(0)

    def seen_from(self, side: int) -> list[Patch]:
        """The entities that have a first or a second cell, in batches."""
        where = self.entities if self.on_cells else sides_of(self.msh, self.entities, side)
        return patches(self.msh, where)

    @property
    def element(self) -> Element:
        """The basis on an entity."""
        return Patch(self.msh, self.entities, None if self.on_cells else 0).element(self.degree)

    @cached_property
    def two_sided(self) -> bool:
        """Whether some of the entities are interior facets."""
        return not self.on_cells and anywhere(self.msh.comm, len(self.seen_from(1)))

    @cached_property
    def _submesh(self) -> Any:
        return mesh.create_submesh(self.msh, self.msh.topology.dim - 1, self.entities)

    @property
    def entity_maps(self) -> list[Any]:
        """What a form on the mesh needs to hold a Function of Q."""
        return [] if self.on_cells else [self._submesh[1]]

    @cached_property
    def Q(self) -> fem.FunctionSpace:
        """The space, on the whole mesh or on a submesh of the facets."""
        cell, degree = self.element.cell, self.element.degree
        variant = basix.LagrangeVariant.gll_warped if degree else basix.LagrangeVariant.unset
        element = basix.ufl.element("DG", cell, degree, lagrange_variant=variant)
        if self.two_sided and degree:
            element = _single_valued(element.basix_element)
        element = basix.ufl.blocked_element(element, self.shape) if self.shape else element
        return fem.functionspace(self.msh if self.on_cells else self._submesh[0], element)

    @cached_property
    def scalars_on_cells(self) -> fem.FunctionSpace:
        """The scalar DG space of this degree on the whole mesh, shared by all controls in Q."""
        variant = basix.LagrangeVariant.gll_warped
        element = basix.ufl.element(
            "DG", self.msh.basix_cell(), self.degree, lagrange_variant=variant
        )
        return fem.functionspace(self.msh, element)

    def function(self, coefficients: Array) -> fem.Function:
        """A new Function of Q."""
        if not self.on_cells:  # The user may have moved the mesh.
            self.Q.mesh.geometry.x[:] = self.msh.geometry.x[self._submesh[3]]
        function = new_function(self.Q, "control")
        function.x.array[:] = coefficients
        function.x.scatter_forward()
        return function

    def zeros(self) -> Array:
        """Coefficients of Q, with a row for each node."""
        index_map = self.Q.dofmap.index_map
        return np.zeros((index_map.size_local + index_map.num_ghosts, self.size))

    @cached_property
    def nodes(self) -> list[Indices]:
        """`nodes_of` each patch."""
        dofmap = self.Q.dofmap.list  # This is collective, so a rank without patches asks too.
        return [self.nodes_of(patch, dofmap) for patch in self.patches]

    def nodes_of(self, patch: Patch, dofmap: Indices) -> Indices:
        """Q's numbers of the nodes of a patch's entities, of shape `(nodes, n)`."""
        if patch.facet is None:
            return np.ascontiguousarray(dofmap[patch.cells].T)
        tdim, (submesh, cell_map, vertex_map, _) = self.msh.topology.dim, self._submesh
        cells = cell_map.sub_topology_to_topology(
            links(self.msh, tdim - 1)[patch.cells, patch.facet], inverse=True
        )
        if not self.element.degree:
            return dofmap[cells].T
        # The submesh lists a facet's vertices in another order than its cell does.
        corners = basix.topology(self.msh.basix_cell())[tdim - 1][patch.facet]
        ours, theirs = links(self.msh, 0)[patch.cells][:, corners], links(submesh, 0)[cells]
        theirs = vertex_map.sub_topology_to_topology(theirs.ravel(), False).reshape(theirs.shape)
        order = (ours[:, :, None] == theirs[:, None]).argmax(axis=2)
        orders, which = np.unique(order, axis=0, return_inverse=True)
        element = self.element
        moved = lagrange(element.cell, 1).tabulate(element.nodes) @ element.vertices[orders]
        nearest = np.abs(moved[:, :, None] - element.nodes).sum(axis=3).argmin(axis=2)
        return np.take_along_axis(dofmap[cells], nearest[which.ravel()], axis=1).T.copy()


def _single_valued(e: Any) -> Any:
    """The same element, declared continuous: UFL then takes it under `dS` without a side."""
    return basix.ufl.custom_element(
        e.cell_type, [], e.wcoeffs, e.x, e.M, 0, e.map_type, basix.SobolevSpace.H1, False,
        e.degree, e.degree,
    )  # fmt: skip


_known: weakref.WeakValueDictionary[Any, MomentSpace] = weakref.WeakValueDictionary()


def moment_space(
    msh: mesh.Mesh, on_cells: bool, entities: Indices, degree: int, shape: tuple[int, ...]
) -> MomentSpace:
    """The space, shared by all who need it: each holds communicators, and MPI has few."""
    entities = entities.astype(np.int32)
    digests = msh.comm.allgather(hashlib.sha256(entities).digest())
    key = id(msh), on_cells, hashlib.sha256(b"".join(digests)).digest(), degree, shape
    space = _known.get(key)
    if anywhere(msh.comm, space is None):
        space = _known[key] = MomentSpace(msh, on_cells, entities, degree, shape)
    assert space is not None
    return space
