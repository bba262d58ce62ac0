"""The data of a control field, as polynomials on each of its cells or facets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..modeling.data import UserField
from ..parallel import collectively
from ..quadrature.compiler import notice
from ..quadrature.density import Density
from ..quadrature.element import Element
from ..quadrature.warm_up import warm_up
from ..spatial.patch import Patch
from .bounds import FieldBounds
from .density import volume_element, weighted
from .moment_space import MomentSpace


@dataclass(frozen=True)
class ComponentPatch:
    """One scalar component of a control on one patch: a *part* of the control.

    Nodal values have the shape `(nodes, entities)`, with length 1 along an axis on which they are
    constant.

    Attributes:
        component: The flat index of the component.
        patch: The cells or facets.
        element: The basis on each of them.
        volume: The volume element.
        density: The volume element times the weight of the cost.
        reference: The nodal values of the control that costs nothing.
        bounds: The nodal values of the lower and of the upper bound.
    """

    component: int
    patch: Patch
    element: Element
    volume: Density
    density: Density
    reference: Array
    bounds: list[Array]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of nodes on an entity, and of entities."""
        return self.element.size, self.volume.nodal.shape[1]

    @property
    def mean_weights(self) -> Array:
        """The weight of each nodal value in the mean over its entity."""
        return self.density.moments(self.element, np.ones((1, 1))) / self.density.volumes

    @property
    def room_around_zero(self) -> float:
        """A size of nodal values up to which a polynomial stays strictly between the bounds."""
        conversion = np.eye(self.element.size) if self.element.linear else self.element.to_bernstein
        lower, upper = (b if len(b) == 1 else conversion @ b for b in self.bounds)
        return float(min(-lower.max(), upper.min()) / np.abs(conversion).sum(axis=1).max())

    def averaged(self) -> "ComponentPatch":
        """Return the part of degree 0, with the means of the reference and of the bounds."""

        def mean(nodal: Array) -> Array:
            if len(nodal) == 1:
                return nodal
            return (self.mean_weights * nodal).sum(axis=0, keepdims=True)

        return replace(
            self,
            element=self.patch.element(0),
            reference=mean(self.reference),
            bounds=[mean(bound) for bound in self.bounds],
        )


def component_patches(
    space: MomentSpace,
    bounds: FieldBounds,
    reference: UserField,
    weight: UserField | None = None,
    volumes: Sequence[Density] | None = None,
) -> list[ComponentPatch]:
    """Return this rank's parts of a control with this data, by patch and then by component.

    `volumes` are the volume elements of the patches, if they are known.
    """
    parts, element = [], space.element
    _let_rank_0_tell_of_compiling(space.msh.comm, element)
    with collectively(space.msh.comm):
        for patch, volume in zip(
            space.patches, volumes or map(volume_element, space.patches), strict=True
        ):
            density = volume if weight is None else weighted(volume, patch, weight)
            references = reference.finite_sample(patch, element.nodes[:, None])
            for k, pair in enumerate(bounds.interpolate(patch, element)):
                parts.append(
                    ComponentPatch(k, patch, element, volume, density, references[k], pair)
                )
    return parts


def _let_rank_0_tell_of_compiling(comm: MPI.Comm, element: Element) -> None:
    """Silence the other ranks. Rank 0 runs the kernels here, since it may have no cell to cut."""
    notice.silent = comm.rank > 0
    if comm.rank == 0 and comm.size > 1:
        warm_up(element)
