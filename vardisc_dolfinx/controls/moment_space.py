"""The DG space Q through which the state equation sees a control field."""

import weakref
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from ..aliases import BasixElement, UflElement
from ..arrays import Array, Indices
from ..parallel import anywhere, common_digest
from ..quadrature.element import Element, lagrange
from ..spatial.layout import new_function
from ..spatial.measures import cell_entities, owned_entities, sides_of, with_ghosts
from ..spatial.patch import Patch, patches


class _Submesh(NamedTuple):
    """The mesh of some facets, and the maps from its cells, vertices and nodes to their parent."""

    msh: mesh.Mesh
    cell_map: mesh.EntityMap
    vertex_map: mesh.EntityMap
    geometry_nodes: Indices


@dataclass(frozen=True, eq=False)
class MomentSpace:
    """Polynomials of one degree on each of some cells or facets, the *entities*.

    Attributes:
        msh: The mesh.
        on_cells: Whether the entities are cells.
        entities: The entities that this rank owns, sorted.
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
        """Return the entities in batches, with each facet seen from its cell on `side` 0 or 1.

        A facet on the boundary has no second cell, and is left out for side 1.
        """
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
    def _submesh(self) -> _Submesh:
        """It has the ghosts too, since a hand-made ds may visit a facet on any of its ranks."""
        dim = self.msh.topology.dim - 1
        return _Submesh(
            *mesh.create_submesh(self.msh, dim, with_ghosts(self.msh, dim, self.entities))
        )

    @property
    def entity_maps(self) -> list[mesh.EntityMap]:
        """The maps that a form on `msh` needs in order to hold a Function of Q."""
        return [] if self.on_cells else [self._submesh.cell_map]

    @cached_property
    def Q(self) -> fem.FunctionSpace:
        """The space, on the whole mesh or on a submesh of the facets."""
        cell = self.element.cell
        degree = self.element.degree
        variant = basix.LagrangeVariant.gll_warped if degree else basix.LagrangeVariant.unset
        element = basix.ufl.element("DG", cell, degree, lagrange_variant=variant)
        if self.two_sided and degree:
            element = _single_valued(element.basix_element)
        if self.shape:
            element = basix.ufl.blocked_element(element, self.shape)
        return fem.functionspace(self.msh if self.on_cells else self._submesh.msh, element)

    @cached_property
    def scalars_on_cells(self) -> fem.FunctionSpace:
        """The scalar DG space of this degree on the whole mesh, shared by all controls in Q."""
        variant = basix.LagrangeVariant.gll_warped
        element = basix.ufl.element(
            "DG", self.msh.basix_cell(), self.degree, lagrange_variant=variant
        )
        return fem.functionspace(self.msh, element)

    def function(self, coefficients: Array, name: str = "control") -> fem.Function:
        """Return a new Function of Q with these flat coefficients, and its ghosts updated."""
        if not self.on_cells:  # The user may have moved the mesh.
            self.Q.mesh.geometry.x[:] = self.msh.geometry.x[self._submesh.geometry_nodes]
        function = self.zero_function(self.Q, name)
        function.x.array[:] = coefficients
        function.x.scatter_forward()
        return function

    def zero_function(self, V: fem.FunctionSpace, name: str) -> fem.Function:
        """Return a new Function of one of its spaces, which stay shared while that lives."""
        function = new_function(V, name)
        function._moment_space = self
        return function

    def zeros(self) -> Array:
        """Return zero coefficients of Q, of shape `(owned and ghost nodes, size)`."""
        index_map = self.Q.dofmap.index_map
        return np.zeros((index_map.size_local + index_map.num_ghosts, self.size))

    @cached_property
    def nodes(self) -> list[Indices]:
        """For each of the `patches`, the numbers of its nodes in Q, as `nodes_of` gives them."""
        dofmap = self.Q.dofmap.list  # This is collective, so a rank without patches asks too.
        return [self.nodes_of(patch, dofmap) for patch in self.patches]

    def nodes_of(self, patch: Patch, dofmap: Indices) -> Indices:
        """Return the numbers in `dofmap` of the nodes of a patch, of shape `(nodes, entities)`."""
        if patch.facet is None:
            first, last = patch.cells[[0, -1]]
            successive = last - first + 1 == len(patch)  # Then a view will do.
            return (dofmap[first : last + 1] if successive else dofmap[patch.cells]).T
        facets = cell_entities(self.msh, self.msh.topology.dim - 1)[patch.cells, patch.facet]
        cells = self._submesh.cell_map.sub_topology_to_topology(facets, inverse=True)
        if self.element.degree == 0:
            return dofmap[cells].T
        permutations = self._node_permutations(patch, cells)
        return np.take_along_axis(dofmap[cells], permutations, axis=1).T.copy()

    def _node_permutations(self, patch: Patch, cells: Indices) -> Indices:
        """Return for each node of each facet its local number in the submesh, as `(facets, nodes)`.

        The facets of the patch are these `cells` of the submesh. It lists a facet's vertices in
        another order than the facet's cell does, and so its nodes too.
        """
        submesh = self._submesh
        corners = basix.topology(self.msh.basix_cell())[self.msh.topology.dim - 1][patch.facet]
        in_cell = cell_entities(self.msh, 0)[patch.cells][:, corners]
        sub_vertices = cell_entities(submesh.msh, 0)[cells]
        in_submesh = submesh.vertex_map.sub_topology_to_topology(sub_vertices.ravel(), False)
        in_submesh = in_submesh.reshape(sub_vertices.shape)
        vertex_orders = (in_cell[:, :, None] == in_submesh[:, None]).argmax(axis=2)
        # Few orders occur. For each, move the nodes with the vertices, and see where they land.
        distinct, which = np.unique(vertex_orders, axis=0, return_inverse=True)
        element = self.element
        moved = lagrange(element.cell, 1).tabulate(element.nodes) @ element.vertices[distinct]
        nearest = np.abs(moved[:, :, None] - element.nodes).sum(axis=3).argmin(axis=2)
        return nearest[which.ravel()]


def _single_valued(element: BasixElement) -> UflElement:
    """Return the same element, declared continuous: UFL then takes it under `dS` without a side."""
    return basix.ufl.custom_element(
        cell_type=element.cell_type,
        reference_value_shape=[],
        wcoeffs=element.wcoeffs,
        x=element.x,
        M=element.M,
        interpolation_nderivs=0,
        map_type=element.map_type,
        sobolev_space=basix.SobolevSpace.H1,
        discontinuous=False,
        embedded_subdegree=element.degree,
        embedded_superdegree=element.degree,
    )


_spaces_in_use: weakref.WeakValueDictionary[Hashable, MomentSpace] = weakref.WeakValueDictionary()


def moment_space(
    msh: mesh.Mesh, on_cells: bool, entities: Indices, degree: int, shape: tuple[int, ...]
) -> MomentSpace:
    """Return the `MomentSpace` with these attributes. This is collective.

    All who need it share one, since each holds communicators, and MPI has few.
    """
    entities = entities.astype(np.int32)
    key = id(msh), on_cells, common_digest(msh.comm, entities.tobytes()), degree, shape
    space = _spaces_in_use.get(key)
    # The garbage collector may have taken the space on some ranks only.
    if anywhere(msh.comm, space is None):
        space = _spaces_in_use[key] = MomentSpace(msh, on_cells, entities, degree, shape)
    assert space is not None
    return space


def cellwise_function(msh: mesh.Mesh, name: str) -> fem.Function:
    """Return a new zero DG0 Function. All on one mesh share their space."""
    space = moment_space(msh, True, owned_entities(msh, "cell", "everywhere", None, name), 0, ())
    return space.zero_function(space.Q, name)
