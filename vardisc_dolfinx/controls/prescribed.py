"""One control at one time that the user has prescribed, and that no adjoint defines.

The state equation sees its stand-in, as it does in a solve. Its cost is integrated as it is. With
q = reference - B*p / alpha for its adjoint p, the objective has the gradient

    cost_weight (alpha (u - q) + sparsity sign(u)).

The methods take q as coefficients like those of the stand-in. An integral is this rank's share.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..arrays import UNBOUNDED, Array, Indices
from ..quadrature.clipped import Clipped
from ..quadrature.cuts import Accuracy
from ..quadrature.element import Element, gauss_rule, select
from ..quadrature.law import Law
from ..quadrature.points import (
    Batch,
    along_kinks,
    integral_of,
    moments_against,
    moments_of,
)
from .amplitudes import AmplitudeOperator
from .component_patch import ComponentPatch
from .field import FieldOperator
from .moment_space import MomentSpace

# The rule is so many degrees higher where |u| is integrated, whose kinks it may not follow.
_FOR_ABSOLUTE = 6
_NO_BOUNDS = np.full((1, 1), -UNBOUNDED), np.full((1, 1), UNBOUNDED)


@dataclass(frozen=True, eq=False)
class PrescribedAmplitudes:
    """Amplitudes with these `values`. The `operator` has the data of their cost."""

    operator: AmplitudeOperator
    values: Array

    def coefficients(self) -> Array:
        """Return the values."""
        return self.values

    def cost(self, direction: Self, t: float) -> float:
        """Return the cost of u + t direction."""
        u = self.operator
        error = self.values + t * direction.values - u.reference
        return u.own_share * u.alpha / 2 * float(error @ error)

    def gradient(self, q: Array) -> Array:
        """Return alpha (u - q)."""
        return self.operator.alpha * (self.values - q)

    def derivative(self, q: Array, direction: Self) -> float:
        """Return the derivative of the objective in a direction."""
        return self.operator.own_share * float(self.gradient(q) @ direction.values)


@dataclass(frozen=True, eq=False)
class PrescribedField:
    """A control field. It keeps its own copy of the user's values.

    Attributes:
        operator: It has the data of the cost.
        function: The field on each of the operator's parts: a polynomial, or a clipped one.
        degree: The degree that its gradient needs.
    """

    operator: FieldOperator
    function: Sequence[Clipped]
    degree: int

    @classmethod
    def of_clipped(cls, operator: FieldOperator, function: Iterable[Clipped], degree: int) -> Self:
        """Return the field that is this function on the same entities, whatever its weight was."""
        on_parts = [
            replace(u, volume=part.volume, density=part.density, accuracy=Accuracy.FINE)
            for part, u in zip(operator.parts, function, strict=True)
        ]
        return cls(operator, on_parts, max(degree, operator.space.degree))

    @classmethod
    def of_nodal(
        cls, operator: FieldOperator, element: Element, nodal: Iterable[Array], degree: int
    ) -> Self:
        """Return the field with these nodal arrays of an element, one for each part."""
        function = []
        for part, values in zip(operator.parts, nodal, strict=True):
            q = np.broadcast_to(values, (element.size, len(part.patch))).copy()
            function.append(Clipped(element, part.volume, part.density, Law(), [q, *_NO_BOUNDS]))
        return cls.of_clipped(operator, function, degree)

    @cached_property
    def _moments(self) -> list[Array]:
        pairs = zip(self.operator.parts, self.function, strict=True)
        return [moments_against(u, part.element) for part, u in pairs]

    def coefficients(self) -> Array:
        """Return those of its stand-in."""
        return self.operator.coefficients_of_moments(self._moments)

    def projection(self, space: MomentSpace) -> Array:
        """Return those of its L² projection, without a weight, onto a space on its entities."""
        return self.operator.projection(self.function, space)

    def _batches(self, part: ComponentPatch, *functions: Clipped) -> Iterator[Batch]:
        """Return a rule for the product of any two among these functions and the part's own."""
        highest = max(self.degree, *(u.element.degree for u in functions))
        extra = _FOR_ABSOLUTE if self.operator.law.gamma else 0
        return along_kinks(2 * highest + part.density.element.degree + extra, *functions)

    def _along(self, direction: Self) -> Iterator[tuple[ComponentPatch, Clipped, Clipped]]:
        return zip(self.operator.parts, self.function, direction.function, strict=True)

    def cost(self, direction: Self, t: float) -> float:
        """Return the cost of u + t direction."""
        gamma = self.operator.law.gamma

        def on_part(part: ComponentPatch, u: Clipped, d: Clipped) -> float:
            # The kernels are ten times as fast on curved cuts. Only a sparse law gives them |u|.
            suits_kernels = u.element is part.element and (u.law.gamma or not gamma)
            if d is u and not t and suits_kernels:
                integrals = u.integrals(part.reference)
                return integrals.distance / 2 + gamma * integrals.absolute

            def integrand(cells: Indices, x: Array) -> Array:
                value = u.at(cells, x) + t * d.at(cells, x) if t else u.at(cells, x)
                return (value - _at(part, part.reference, cells, x)) ** 2 / 2 + gamma * abs(value)

            return integral_of(integrand, self._batches(part, u, d), part.density)

        return self.operator.alpha * sum(on_part(*each) for each in self._along(direction))

    def derivative(self, q: Array, direction: Self) -> float:
        """Return the derivative of the objective in a direction. Where u is 0, it is one-sided."""
        operator, gamma = self.operator, self.operator.law.gamma

        def of_cost(part: ComponentPatch, u: Clipped, d: Clipped) -> float:
            def integrand(cells: Indices, x: Array) -> Array:
                value, change = u.at(cells, x), d.at(cells, x)
                of_absolute = np.where(value == 0, abs(change), np.sign(value) * change)
                return (value - _at(part, part.reference, cells, x)) * change + gamma * of_absolute

            return integral_of(integrand, self._batches(part, u, d), part.density)

        # The state sees the direction's own moments, also where both functions have kinks.
        triples = zip(operator.parts, operator.nodal_values(q), direction._moments, strict=True)
        of_state = sum(float(((part.reference - own) * b).sum()) for part, own, b in triples)
        return operator.alpha * (of_state + sum(of_cost(*each) for each in self._along(direction)))

    def gradient(self, q: Array, space: MomentSpace) -> Array:
        """Return the coefficients of the gradient's L² projection onto a space on its entities."""
        operator, element = self.operator, space.element

        def on_part(part: ComponentPatch, u: Clipped, nodal_q: Array) -> Array:
            def sign(cells: Indices, x: Array) -> Array:
                return np.sign(u.at(cells, x))

            q_there = part.element.evaluate(nodal_q, element.nodes[:, None])
            moments = moments_against(u, element) - part.density.moments(element, q_there)
            if gamma := operator.law.gamma:
                moments += gamma * moments_of(sign, self._batches(part, u), part.density, element)
            return operator.alpha * part.volume.solve(element, moments[..., None])[..., 0]

        triples = zip(operator.parts, self.function, operator.nodal_values(q), strict=True)
        return replace(operator, space=space).in_space(on_part(*each) for each in triples)

    def excess(self, bounded: FieldOperator) -> float:
        """Return how far it passes another operator's bounds, at nodes and Gauss points."""
        largest = 0.0
        for part, u in zip(bounded.parts, self.function, strict=True):
            cells, inside = np.arange(len(part.patch)), gauss_rule(u.element.cell, u.degree)[0]
            x = np.concatenate([u.element.nodes, inside])[:, None]
            lower, upper = (_at(part, bound, cells, x) for bound in part.bounds)
            value = u.at(cells, x)
            largest = max(largest, (lower - value).max(), (value - upper).max())
        return largest


def _at(part: ComponentPatch, nodal: Array, cells: Indices, points: Array) -> Array:
    """Return a nodal array of a part's element, at points in some of its cells."""
    return part.element.evaluate(select(nodal, cells), points)
