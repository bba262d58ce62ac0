"""A control field as a function of the adjoint: u = clip(q), with q = reference - P p / alpha.

The quadrature gives the moments b = ∫ u φ, and the mass matrix X = ∫ χ φ φ on the inactive set.
The load is Pᵀb, and its derivative by p is -PᵀX P / alpha. An adjoint that is too small to reach a
bound needs no quadrature, since the load is then linear. In time, that may hold for many stages.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..jit import Jit
from ..linalg.matrices import from_rows, transposed
from ..linalg.scope import Scope
from ..modeling.data import UserField
from ..parallel import anywhere, collectively, largest, total
from ..quadrature.clipped import Clipped, InactiveMass
from ..quadrature.cuts import Accuracy
from ..quadrature.law import Law
from ..quadrature.points import moments_against
from ..quadrature.pointwise import INACTIVE, LABELS
from .component_patch import ComponentPatch
from .coupling import Coupling, MatrixCoupling
from .field_derivative import FieldDerivative
from .moment_space import MomentSpace
from .operator import ANY_TIME, ControlOperator, Instant, Load


class FieldValue(NamedTuple):
    """The control field u(adjoint), which is stored as its operator and that adjoint."""

    operator: "FieldOperator"
    adjoint: Array

    def coefficients(self) -> Array:
        """Return those of its stand-in."""
        return self.operator.coefficients(self.adjoint)

    def projection(self, space: MomentSpace) -> Array:
        """Return those of its L² projection, without a weight, onto a space on its entities."""
        return self.operator.projection((u for _, u in self.operator.clipped(self.adjoint)), space)


@dataclass(frozen=True)
class FieldOperator(ControlOperator):
    """The map from an adjoint to a control field.

    Attributes:
        space: The moment space Q, on the cells or facets where the control acts.
        alpha: The weight of the control's cost.
        law: The control as a function of q and the bounds.
        parts: This rank's share of the control, in the order of the rows of P.
        coupling: P. Without it, q is the reference, and there is no load.
        accuracy: That of the quadrature rules for the loads.
        damping: The weight μ of a proximal term. `alpha` is then 1 + μ times that of the cost.
        centre: The q to which that term draws, on each part.
    """

    space: MomentSpace
    alpha: float
    law: Law
    parts: list[ComponentPatch]
    coupling: Coupling | None = None
    accuracy: Accuracy = Accuracy.FINE
    damping: float = 0.0
    centre: Sequence[Array] = ()

    @property
    def P(self) -> Coupling:
        """The coupling of an operator that has one."""
        assert self.coupling is not None
        return self.coupling

    @property
    def size(self) -> int:
        """The number of local coefficients in the moment space."""
        index_map = self.space.Q.dofmap.index_map
        return int(index_map.size_local + index_map.num_ghosts) * self.space.size

    @property
    def stages(self) -> Sequence[Self]:
        """The operator of each stage in time. Here there is one for all times."""
        return (self,)

    def value(self, adjoint: Array, instant: Instant = ANY_TIME) -> FieldValue:
        """Return the control u(adjoint) at a time."""
        return FieldValue(self, adjoint)

    def field_values(self, adjoint: Array) -> Iterator[FieldValue]:
        """Yield the control field of each of the `stages`."""
        yield FieldValue(self, adjoint)

    def coupled(self, adjoint: Array) -> list[Array]:
        """Return P p, as the nodal values on each part."""
        return self._on_parts(self.P(adjoint))

    def _on_parts(self, values: Array) -> list[Array]:
        """Return a view for each part, of a vector that has an entry for each row of P."""
        on_parts, start = [], 0
        for part in self.parts:
            nodes, entities = part.shape
            on_parts.append(values[start : start + nodes * entities].reshape(part.shape))
            start += nodes * entities
        return on_parts

    def unclipped(self, adjoint: Array) -> list[Array]:
        """Return q = reference - P p / alpha, as the nodal values on each part."""
        if self.coupling is None:
            return [np.broadcast_to(part.reference, part.shape) for part in self.parts]
        return self._on_parts(self._unclipped_rows(adjoint))

    def _unclipped_rows(self, adjoint: Array) -> Array:
        """Return q as one vector, with an entry for each row of P."""
        values = self.P(adjoint / -self.alpha)
        for k, (part, q) in enumerate(zip(self.parts, self._on_parts(values), strict=True)):
            if self.damping:
                q += (part.reference + self.damping * self.centre[k]) / (1 + self.damping)
            elif part.reference.size > 1 or part.reference.any():
                q += part.reference
        return values

    def unclipped_coefficients(self, adjoint: Array) -> Array:
        """Return the coefficients of q in the moment space."""
        return self.in_space(self.unclipped(adjoint))

    def unclipped_near(self, coefficients: Array) -> Array:
        """Return those of a q whose control is near the Function with these coefficients."""
        return coefficients + self.law.gamma * np.sign(coefficients)

    def proximal(self, centre: Array, damping: float) -> Self:
        """Return the operator whose q is drawn to the one with the coefficients `centre`."""
        on_parts = self.nodal_values(centre)
        return replace(self, alpha=(1 + damping) * self.alpha, damping=damping, centre=on_parts)

    def nodal_values(self, coefficients: Array) -> list[Array]:
        """Return the nodal values on each part, given the coefficients in the moment space."""
        space = self.space
        by_node, nodes = coefficients.reshape(-1, space.size), space.nodes
        return [by_node[nodes[k // space.size], p.component] for k, p in enumerate(self.parts)]

    def clipped(self, adjoint: Array) -> Iterator[tuple[ComponentPatch, Clipped]]:
        """Return each part with the control on it. The call is collective; the iteration is not."""
        pairs = zip(self.parts, self.unclipped(adjoint), strict=True)
        return ((part, self._clipped(part, q)) for part, q in pairs)

    def _clipped(self, part: ComponentPatch, q: Array) -> Clipped:
        arguments = [q, *part.bounds]
        return Clipped(part.element, part.volume, part.density, self.law, arguments, self.accuracy)

    def _is_linear_at(self, adjoint: Array) -> bool:
        """Return whether u = -P p / alpha follows from the size of the adjoint alone."""
        radius = self._linear_radius
        return radius > 0 and largest(self.space.msh.comm, adjoint) < radius

    @cached_property
    def _linear_radius(self) -> float:
        """The maximum norm below which all adjoints give such a u; 0 if there is none."""
        if self.coupling is None or self.law != Law() or self.damping:
            return 0.0
        rooms = [0.0 if part.reference.any() else part.room_around_zero for part in self.parts]
        room = float(total(self.space.msh.comm, min(rooms, default=np.inf), MPI.MIN))
        norm = self.P.norm if room > 0 else 0.0
        return self.alpha * room / norm if norm else 0.0

    def _linear_load(self, adjoint: Array) -> Load:
        """Return the `load` -D p of an adjoint at which the control is linear."""
        vector = -self._derivative_without_bounds(adjoint)
        energy = -float(adjoint @ vector)
        volume = sum(part.volume.volumes.sum() for part in self.parts)
        sizes = volume * (np.array(LABELS) == INACTIVE)
        coefficients = partial(self.coefficients, adjoint)
        return Load(vector, coefficients, energy / 2, energy / self.alpha, sizes)

    def load(self, adjoint: Array) -> Load:
        """Return B u = Pᵀb, with the cost, the norm and the sets of u."""
        if self._is_linear_at(adjoint):
            return self._linear_load(adjoint)
        moments, integrals = self._unclipped_rows(adjoint), []
        for part, q in zip(self.parts, self._on_parts(moments), strict=True):
            own = self._clipped(part, q).integrals(part.reference)
            q[:] = own.moments  # They take the memory of q.
            integrals.append(own._replace(moments=q))
        # The moments take the memory of many states. With straight kinks, they are cheap to redo.
        coefficients = partial(self.coefficients, adjoint)
        if self.curved:
            coefficients = partial(self.coefficients_of_moments, self._on_parts(moments))
        alpha = self.alpha / (1 + self.damping)
        sparsity_cost = alpha * self.law.gamma * sum(each.absolute for each in integrals)
        return Load(
            vector=self.P.transposed(moments),
            coefficients=coefficients,
            cost=alpha * sum(each.distance for each in integrals) / 2 + sparsity_cost,
            norm_squared=sum(each.square for each in integrals),
            set_sizes=sum((each.sizes for each in integrals), np.zeros(len(LABELS))),
            sparsity_cost=sparsity_cost,
        )

    def load_of_moments(self, moments: Sequence[Array]) -> Array:
        """Return Pᵀb, given the moments b on each part."""
        return self.P.transposed(np.concatenate([np.zeros(0), *(b.ravel() for b in moments)]))

    def load_term_sizes(self, coefficients: Array) -> Array:
        """Return a bound of the size of the terms in each entry of the load."""
        return self.P.term_sizes * largest(self.space.msh.comm, coefficients)

    def derivative(self, adjoint: Array, accuracy: Accuracy | None = None) -> FieldDerivative:
        """Return PᵀX P / alpha. By default it has fewer digits than the load, as Newton allows."""
        if self._is_linear_at(adjoint):
            return self._derivative_without_bounds
        operator = self.with_accuracy(accuracy or self.accuracy.cheaper)
        masses = [u.inactive_mass() for _, u in operator.clipped(adjoint)]
        comm = self.space.msh.comm
        if anywhere(comm, not all(mass.inactive_cells.all() for mass in masses)):
            return FieldDerivative(comm, self.P, masses, self.alpha)
        return self._derivative_without_bounds

    @cached_property
    def _derivative_without_bounds(self) -> FieldDerivative:
        """The term where no bound is active, which may serve many steps and many stages in time."""
        masses = [InactiveMass.everywhere(part.element, part.density) for part in self.parts]
        return FieldDerivative(self.space.msh.comm, self.P, masses, self.alpha, lasting=True)

    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """Return this rank's share of ‖ζ / alpha‖²."""
        if self._is_linear_at(adjoint):  # Then ζ is the whole of P (produced - adjoint).
            changes = self.coupled((produced - adjoint) / self.alpha)
            return sum(map(InactiveMass.square, self._derivative_without_bounds.masses, changes))
        pairs = zip(self.clipped(adjoint), self.unclipped(produced), strict=True)
        return sum(u.defect_squared(q) for (_, u), q in pairs)

    def coefficients(self, adjoint: Array) -> Array:
        """Return G⁻¹b, the coefficients of the Function in Q that has the moments of u."""
        moments = (u.integrals().moments for _, u in self.clipped(adjoint))
        return self.coefficients_of_moments(moments)

    def coefficients_of_moments(self, moments: Iterable[Array]) -> Array:
        """Return G⁻¹b, given the moments b on each part."""
        pairs = zip(self.parts, moments, strict=True)
        return self.in_space(p.density.solve(p.element, b[..., None])[..., 0] for p, b in pairs)

    def coefficients_of(self, given: object, name: str, jit: Jit) -> Array:
        """Return the coefficients in Q of the interpolant of the user's argument `name`."""
        control = UserField(given, name, self.space.msh, self.space.shape, jit=jit)
        with collectively(self.space.msh.comm):
            nodal = [
                control.finite_sample(part.patch, part.element.nodes[:, None])[part.component]
                for part in self.parts
            ]
        return self.in_space(nodal)

    def projection(self, function: Iterable[Clipped], space: MomentSpace) -> Array:
        """Return the L² projection of a function on each part onto a space on the same entities."""
        nodal = []
        for part, u in zip(self.parts, function, strict=True):
            moments = moments_against(replace(u, density=part.volume), space.element)
            nodal.append(part.volume.solve(space.element, moments[..., None])[..., 0])
        return replace(self, space=space).in_space(nodal)

    def in_space(self, nodal: Iterable[Array]) -> Array:
        """Return the coefficients in the moment space, given the nodal values on each part."""
        coefficients, nodes_of_patches = self.space.zeros(), self.space.nodes
        for k, (part, values) in enumerate(zip(self.parts, nodal, strict=True)):
            coefficients[nodes_of_patches[k // self.space.size], part.component] = values
        return coefficients.ravel()

    def data(self) -> Iterator[Array | float]:
        """Yield alpha, the sparsity, and each part's reference, bounds and weight."""
        yield from (self.alpha, self.law.gamma)
        for part in self.parts:
            yield from (part.reference, *part.bounds, part.density.nodal)

    def with_alpha_times(self, factor: float) -> Self:
        """Return the operator for `factor` times alpha, with the same weight of the L¹ cost."""
        law = self.law if self.damping else Law(self.law.gamma / factor)  # A centre has its own q.
        return replace(self, alpha=factor * self.alpha, law=law)

    @property
    def curved(self) -> bool:
        """Whether the kinks are curved."""
        return not self.space.element.linear

    def with_accuracy(self, accuracy: Accuracy) -> Self:
        """Return the operator whose loads have this accuracy."""
        return replace(self, accuracy=accuracy)

    def with_unclipped(self, q: Sequence[Array], bounds: Sequence[list[Array]]) -> Self:
        """Return the operator that has this q and these bounds on each part, for the adjoint 0."""
        triples = zip(self.parts, q, bounds, strict=True)
        return replace(self, parts=[replace(part, reference=a, bounds=b) for part, a, b in triples])

    def piecewise_constant(self) -> Self:
        """Return the operator whose q and bounds are their means on each entity."""
        transpose = self.P.transpose
        if transpose is None:
            raise InputError('`method` "post-processing" takes no stationary control in time.')
        first_row, height = transpose.getOwnershipRangeColumn()[0], transpose.getLocalSize()[1]
        columns, entries = [np.zeros(0, int)], [np.zeros(0)]
        for part in self.parts:
            weights = part.mean_weights
            columns.append(first_row + np.arange(weights.size).reshape(weights.shape).T.ravel())
            entries.append(weights.T.ravel())
            first_row += weights.size
        nodes = self.space.element.size
        csr = np.full(height // nodes, nodes), np.concatenate(columns), np.concatenate(entries)
        with Scope() as scope:
            means = scope.own(transposed(scope.own(from_rows(*csr, height, transpose.comm))))
            coupling = MatrixCoupling(transpose.matMult(means), self.P.term_sizes)
        return replace(self, parts=[part.averaged() for part in self.parts], coupling=coupling)
