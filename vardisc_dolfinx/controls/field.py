"""A control field as a function of the adjoint: u = clip(reference - P p / alpha).

The quadrature gives the moments b = ∫ u φ and the blocks X = ∫ χ φ φ on the inactive set. The
load is Pᵀb, and its derivative is -PᵀX P / alpha.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..laws.box import LABELS, Box
from ..laws.sparse import Sparse
from ..matrices import from_rows, multiply
from ..parallel import collectively, largest
from ..quadrature.element import Element
from ..spatial.data import UserField
from ..spatial.density import Density
from ..spatial.patch import Patch
from .bounds import Bounds
from .clipped import Clipped
from .coupling import Coupling
from .moment_space import MomentSpace
from .protocol import Load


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
        return self.density.moments(self.element, np.ones((1, 1))) / self.density.volumes()

    def averaged(self) -> "ComponentPatch":
        """The part with the reference and the bounds replaced by their means."""
        reference, *bounds = (
            (self.mean * f).sum(axis=0, keepdims=True) if len(f) > 1 else f
            for f in (self.reference, *self.bounds)
        )
        return replace(self, element=self.patch.element(0), reference=reference, bounds=bounds)


@dataclass(frozen=True)
class Field:
    """The map from an adjoint to a control field; a `ControlOperator`.

    Attributes:
        space: Where the control lives.
        alpha: The weight of the control's cost.
        law: The control as a function of q and the bounds.
        parts: This rank's share of the control, in the order of the rows of P.
        coupling: P. Without it, q is the reference.
    """

    space: MomentSpace
    alpha: float
    law: Box
    parts: list[ComponentPatch]
    coupling: Coupling | None = None

    @property
    def _matrix(self) -> PETSc.Mat:
        assert self.coupling is not None
        return self.coupling.matrix

    def coupled(self, adjoint: Array) -> list[Array]:
        """P p, part by part."""
        values, start, each = multiply(self._matrix, adjoint), 0, []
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
            q += part.reference
        return each

    def clipped(self, adjoint: Array) -> Iterator[tuple[ComponentPatch, Clipped]]:
        """The control, part by part. The call is collective, and the iteration is not."""
        return (
            (
                p,
                Clipped(
                    p.patch, p.element, p.volume, p.density, self.law, self.law.fields(q, *p.bounds)
                ),
            )
            for p, q in zip(self.parts, self.arguments(adjoint), strict=True)
        )

    def load_of_moments(self, moments: Sequence[Array]) -> Array:
        """Pᵀb."""
        flat = np.concatenate([np.zeros(0), *(b.ravel() for b in moments)])
        return multiply(self._matrix, flat, transpose=True)

    def load(self, adjoint: Array) -> Load:
        """B u."""
        sizes, norm_squared, moments = np.zeros(len(LABELS)), 0.0, []
        for _, control in self.clipped(adjoint):
            b, square = control.moments()
            moments.append(b)
            sizes += control.sizes()
            norm_squared += square
        return Load(self.load_of_moments(moments), norm_squared, sizes)

    def in_space(self, nodal: Sequence[Array]) -> Array:
        """The coefficients in the moment space, given each part's nodal values."""
        coefficients, nodes = self.space.zeros(), self.space.nodes
        for k, (part, values) in enumerate(zip(self.parts, nodal, strict=True)):
            coefficients[nodes[k // self.space.size], part.component] = values
        return coefficients.ravel()

    def coefficients(self, adjoint: Array) -> Array:
        """M⁻¹b."""
        return self.in_space(
            [
                part.density.solve(part.element, u.moments()[0][..., None])[..., 0]
                for part, u in self.clipped(adjoint)
            ]
        )

    def given(self, control: object) -> Array:
        """The coefficients of the interpolant of a control that the user gave."""
        field = UserField(control, "initial", self.space.msh, self.space.shape).compile()
        with collectively(self.space.msh.comm):
            nodal = [
                field.finite_sample(part.patch, part.element.nodes[:, None])[part.component]
                for part in self.parts
            ]
        return self.in_space(nodal)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        index_map = self.space.Q.dofmap.index_map
        return int(index_map.size_local + index_map.num_ghosts) * self.space.size

    def load_sizes(self, coefficients: Array) -> Array:
        """The size of the terms in each entry of the load."""
        assert self.coupling is not None
        return self.coupling.sizes * largest(self.space.msh.comm, coefficients)

    def derivative(self, adjoint: Array) -> tuple[PETSc.Mat, Array]:
        """PᵀX P / alpha. Nothing is left for the low-rank factor."""
        P, start = self._matrix, self._matrix.getOwnershipRange()[0]
        counts, columns, entries = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        for part, control in self.clipped(adjoint):
            (entities, masses), n, size = (
                control.inactive_masses(),
                len(part.patch),
                part.element.size,
            )
            counts.append(np.tile(size * np.bincount(entities, minlength=n), size))
            columns.append(np.tile((start + entities[:, None] + n * np.arange(size)).ravel(), size))
            entries.append(masses.transpose(1, 0, 2).ravel())
            start += n * size
        csr = np.concatenate(counts), np.concatenate(columns), np.concatenate(entries) / self.alpha
        X = from_rows(*csr, len(csr[0]), P.comm)
        matrix = X.ptap(P)
        X.destroy()
        return matrix, np.empty((0, len(adjoint)))

    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """This rank's share of ‖ζ / alpha‖²."""
        pairs = zip(self.clipped(adjoint), self.arguments(produced), strict=True)
        return sum(control.defect_squared(q) for (_, control), q in pairs)

    def cost(self, adjoint: Array) -> float:
        """This rank's share of alpha/2 ‖u - reference‖² + sparsity ‖u‖₁."""
        gamma = self.law.gamma
        return self.alpha * sum(
            0.5 * u.distance_squared(part.reference) + (gamma and gamma * u.absolute_integral())
            for part, u in self.clipped(adjoint)
        )

    def with_alpha_times(self, factor: float) -> "Field":
        """The field for a larger alpha, with the same sparsity."""
        law = Sparse(self.law.gamma / factor) if self.law.gamma else self.law
        return replace(self, alpha=factor * self.alpha, law=law)

    def piecewise_constant(self) -> "Field":
        """The field that is constant on each entity."""
        assert self.coupling is not None
        P, start = self._matrix, self._matrix.getOwnershipRange()[0]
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
    space: MomentSpace, bounds: Bounds, reference: UserField, weight: UserField | None = None
) -> list[ComponentPatch]:
    """Discretize the data of a control."""
    parts, element = [], space.element
    with collectively(space.msh.comm):
        for patch in space.patches:
            volume = Density.of(patch)
            density = volume if weight is None else volume.weighted(patch, weight)
            references = reference.finite_sample(patch, element.nodes[:, None])
            for k, pair in enumerate(bounds.interpolate(patch, element)):
                parts.append(
                    ComponentPatch(k, patch, element, volume, density, references[k], pair)
                )
    return parts
