"""A control field as a function of the adjoint: u = clip(reference - P p / alpha).

The quadrature gives the moments b = ∫ u φ and the blocks X = ∫ χ φ φ on the inactive set. The
load is Pᵀb, and its derivative is -PᵀX P / alpha.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..linalg.matrices import from_rows
from ..modeling.data import UserField
from ..parallel import collectively, largest
from ..quadrature.clipped import Clipped
from ..quadrature.cuts import Accuracy
from ..quadrature.density import Density
from ..quadrature.element import Element
from ..quadrature.law import Law
from ..quadrature.points import moments_against
from ..quadrature.pointwise import LABELS
from ..spatial.patch import Patch
from .bounds import FieldBounds
from .coupling import Coupling, LinearMap
from .density import volume_of, weighted
from .derivative import FieldDerivative
from .moment_space import MomentSpace
from .operator import Load


@dataclass(frozen=True)
class ComponentPatch:
    """One scalar component of a control, on one patch.

    Attributes:
        volume: The volume element.
        density: The same times the weight of the cost.
    """

    component: int
    patch: Patch
    element: Element
    volume: Density
    density: Density
    reference: Array
    bounds: list[Array]

    @property
    def mean(self) -> Array:
        """The nodal weights of the mean over each entity."""
        return self.density.moments(self.element, np.ones((1, 1))) / self.density.volumes

    def averaged(self) -> "ComponentPatch":
        """The part with the reference and the bounds replaced by their means."""
        reference, *bounds = (
            (self.mean * f).sum(axis=0, keepdims=True) if len(f) > 1 else f
            for f in (self.reference, *self.bounds)
        )
        return replace(self, element=self.patch.element(0), reference=reference, bounds=bounds)


@dataclass(frozen=True)
class FieldOperator:
    """The map from an adjoint to a control field; a `ControlOperator`.

    Attributes:
        space: Where the control lives.
        alpha: The weight of the control's cost.
        law: The control as a function of q and the bounds.
        parts: This rank's share of the control, in the order of the rows of P.
        coupling: P. Without it, q is the reference.
        accuracy: That of the loads.
    """

    space: MomentSpace
    alpha: float
    law: Law
    parts: list[ComponentPatch]
    coupling: LinearMap | None = None
    accuracy: Accuracy = Accuracy.FINE

    @property
    def _coupling(self) -> LinearMap:
        assert self.coupling is not None
        return self.coupling

    def coupled(self, adjoint: Array) -> list[Array]:
        """P p, part by part."""
        values, start, each = self._coupling(adjoint), 0, []
        for part in self.parts:
            stop = start + part.element.size * len(part.patch)
            each.append(values[start:stop].reshape(part.element.size, len(part.patch)))
            start = stop
        return each

    def arguments(self, adjoint: Array) -> list[Array]:
        """q = reference - P p / alpha, part by part."""
        if self.coupling is None:
            return [
                np.broadcast_to(p.reference, (p.element.size, len(p.patch))) for p in self.parts
            ]
        each = self.coupled(adjoint / -self.alpha)
        for part, q in zip(self.parts, each, strict=True):
            if part.reference.size > 1 or part.reference.any():
                q += part.reference
        return each

    def clipped(self, adjoint: Array) -> Iterator[tuple[ComponentPatch, Clipped]]:
        """The control, part by part. The call is collective, and the iteration is not."""
        return (
            (p, Clipped(p.element, p.volume, p.density, self.law, [q, *p.bounds], self.accuracy))
            for p, q in zip(self.parts, self.arguments(adjoint), strict=True)
        )

    def load_of_moments(self, moments: Sequence[Array]) -> Array:
        """Pᵀb."""
        flat = np.concatenate([np.zeros(0), *(b.ravel() for b in moments)])
        return self._coupling.transposed(flat)

    def load(self, adjoint: Array) -> Load:
        """B u."""
        each = [control.integrals(part.reference) for part, control in self.clipped(adjoint)]
        moments = [found.moments for found in each]
        sparsity_cost = self.alpha * self.law.gamma * sum(found.absolute for found in each)
        return Load(
            self.load_of_moments(moments),
            partial(self._with_moments, moments),
            self.alpha * sum(found.distance for found in each) / 2 + sparsity_cost,
            sum(found.square for found in each),
            sum((found.sizes for found in each), np.zeros(len(LABELS))),
            sparsity_cost,
        )

    def in_space(self, nodal: Sequence[Array]) -> Array:
        """The coefficients in the moment space, given each part's nodal values."""
        coefficients, nodes = self.space.zeros(), self.space.nodes
        for k, (part, values) in enumerate(zip(self.parts, nodal, strict=True)):
            coefficients[nodes[k // self.space.size], part.component] = values
        return coefficients.ravel()

    def _with_moments(self, moments: Sequence[Array]) -> Array:
        pairs = zip(self.parts, moments, strict=True)
        return self.in_space([p.density.solve(p.element, b[..., None])[..., 0] for p, b in pairs])

    def coefficients(self, adjoint: Array) -> Array:
        """M⁻¹b."""
        return self._with_moments([u.integrals().moments for _, u in self.clipped(adjoint)])

    def interpolant(self, control: UserField) -> Array:
        """Return the coefficients of the interpolant of a control that the user gave."""
        with collectively(self.space.msh.comm):
            nodal = [
                control.finite_sample(part.patch, part.element.nodes[:, None])[part.component]
                for part in self.parts
            ]
        return self.in_space(nodal)

    def projection(self, adjoint: Array, space: MomentSpace) -> Array:
        """Return the control's L² projection, without its weight, onto a space on its entities."""
        nodal = []
        for part, u in self.clipped(adjoint):
            moments = moments_against(replace(u, density=part.volume), space.element)
            nodal.append(part.volume.solve(space.element, moments[..., None])[..., 0])
        return replace(self, space=space).in_space(nodal)

    def data(self) -> Iterator[Array | float]:
        """Yield alpha, the sparsity, and each part's reference, bounds and weight."""
        yield from (self.alpha, self.law.gamma)
        for part in self.parts:
            yield from (part.reference, *part.bounds, part.density.field)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        index_map = self.space.Q.dofmap.index_map
        return int(index_map.size_local + index_map.num_ghosts) * self.space.size

    def load_sizes(self, coefficients: Array) -> Array:
        """The size of the terms in each entry of the load."""
        return self._coupling.sizes * largest(self.space.msh.comm, coefficients)

    def derivative(self, adjoint: Array, accuracy: Accuracy | None = None) -> FieldDerivative:
        """PᵀX P / alpha. Newton's method needs fewer digits of it than of the load."""
        field = self.with_accuracy(accuracy or self.accuracy.cheaper)
        masses = [control.inactive_mass() for _, control in field.clipped(adjoint)]
        return FieldDerivative(self._coupling, masses, self.alpha)

    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """This rank's share of ‖ζ / alpha‖²."""
        pairs = zip(self.clipped(adjoint), self.arguments(produced), strict=True)
        return sum(control.defect_squared(q) for (_, control), q in pairs)

    def with_alpha_times(self, factor: float) -> "FieldOperator":
        """The field for a larger alpha, with the same sparsity."""
        law = Law(self.law.gamma / factor)
        return replace(self, alpha=factor * self.alpha, law=law)

    @property
    def curved(self) -> bool:
        """Whether the kinks are curved."""
        return not self.space.element.linear

    def with_accuracy(self, accuracy: Accuracy) -> "FieldOperator":
        """The field whose loads have this accuracy."""
        return replace(self, accuracy=accuracy)

    def piecewise_constant(self) -> "FieldOperator":
        """The field that is constant on each entity."""
        if not isinstance(self.coupling, Coupling):
            raise InputError('`method` "post-processing" takes no stationary control in time.')
        P, start = self.coupling.matrix, self.coupling.matrix.getOwnershipRange()[0]
        columns, entries, size = [np.zeros(0, int)], [np.zeros(0)], self.space.element.size
        for part in self.parts:
            columns.append(start + np.arange(part.mean.size).reshape(part.mean.shape).T.ravel())
            entries.append(part.mean.T.ravel())
            start += part.mean.size
        counts = np.full(P.getLocalSize()[0] // size, size)
        csr = counts, np.concatenate(columns), np.concatenate(entries)
        means = from_rows(*csr, P.getLocalSize()[0], P.comm)
        coupling = replace(self.coupling, matrix=means.matMult(P))
        return replace(self, parts=[part.averaged() for part in self.parts], coupling=coupling)


def component_patches(
    space: MomentSpace, bounds: FieldBounds, reference: UserField, weight: UserField | None = None
) -> list[ComponentPatch]:
    """Discretize the data of a control."""
    parts, element = [], space.element
    with collectively(space.msh.comm):
        for patch in space.patches:
            volume = volume_of(patch)
            density = volume if weight is None else weighted(volume, patch, weight)
            references = reference.finite_sample(patch, element.nodes[:, None])
            for k, pair in enumerate(bounds.interpolate(patch, element)):
                parts.append(
                    ComponentPatch(k, patch, element, volume, density, references[k], pair)
                )
    return parts
