"""The controls of a problem with the constraint lower ≤ epsilon u + y ≤ upper."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import ufl
from petsc4py import PETSc

from ..arrays import Array
from ..declared.controls import Control, ControlSymbol
from ..errors import InputError
from ..laws.box import UNBOUNDED, Excess
from .combined import Controls
from .coupling import Coupling
from .field import Field


def check_supported(controls: list[ControlSymbol], actions: list[ufl.Form], y: Any) -> None:
    """Raise unless a state constraint can go with these controls."""
    u = controls[0]
    if len(controls) > 1 or not isinstance(u, Control) or u.ufl_shape or y.ufl_shape:
        raise InputError(
            "`state_constraint` is supported only with a scalar state and one scalar Control."
        )
    if any(integral.integral_type() != "cell" for integral in actions[0].integrals()):
        raise InputError(
            "`state_constraint` is not supported with a boundary control: let u act under dx."
        )
    infinite = [b is None or (isinstance(b, float) and np.isinf(b)) for b in (u.lower, u.upper)]
    if not all(infinite) or u.sparsity != 0:
        raise InputError(
            "`state_constraint` is not supported together with control bounds or sparsity: leave "
            "`lower`, `upper` and `sparsity` of the Control unset."
        )


class Substitution:
    """Derives fields from one that has the user's u, with the constraint's bounds.

    Attributes:
        weight: The constant c in B u = c u.
        alpha: The weight of the cost of u.
        reference_load: B times the reference.
    """

    def __init__(self, plain: Controls, boundary_values: Array) -> None:
        self._plain, self._field = plain, cast(Field, plain.operators[0])
        layout, self.alpha = plain.layout, self._field.alpha
        terms = [term for part in self._field.parts for term in cast(Coupling, part.coupling).terms]
        extremes = [float(f(term.weight)) for term in terms for f in (np.min, np.max)]
        weights = set().union(*layout.comm.allgather(set(extremes)))
        if len(weights) > 1 or not all(weights):
            raise InputError(
                "`state_constraint` needs a constant, nonzero weight on the control in `F`."
            )
        (self.weight,) = weights
        self._boundary = self._on_parts(boundary_values)
        self.reference_load = self._load([part.reference for part in self._field.parts])

    def mass(self) -> PETSc.Mat:
        """E, the matrix of B, by the rule of the cuts: the derivative for absent bounds."""
        free = [np.full((1, 1), sign * UNBOUNDED) for sign in (-1, 1)]
        parts = [replace(part, law_fields=free) for part in self._field.parts]
        controls = replace(self._plain, operators=[replace(self._field, parts=parts)])
        matrix = controls.at(np.zeros(controls.layout.owned_size)).derivative().matrix
        matrix.scale(self.alpha / self.weight)
        return matrix

    def mass_times(self, state: Array) -> Array:
        """E y, without the matrix."""
        return self._load(self._on_parts(state))

    def _load(self, fields: list[Array]) -> Array:
        vector = self._plain.layout.zeros()
        for part, field in zip(self._field.parts, fields, strict=True):
            part.coupling.add_load(part.density.moments(part.element, field), vector)
        return self._plain.layout.to_owned(vector)

    def _on_parts(self, owned: Array) -> list[Array]:
        local = self._plain.layout.to_local(owned)
        return [part.coupling.apply(local) / self.weight for part in self._field.parts]

    def for_w(self, epsilon: float, norm: float) -> Controls:
        """The map to w = epsilon u + y, which reports norms and bounds for u, given ‖S‖.

        The cost is alpha-strongly convex in u, and ‖w - w̄‖ ≤ (epsilon + ‖S‖) ‖u - ū‖. So a
        residual ζ in w gives ‖u - ū‖ ≤ (epsilon + ‖S‖) ‖ζ‖ / alpha.
        """
        parts = [
            replace(part, reference=boundary + epsilon * part.reference)
            for part, boundary in zip(self._field.parts, self._boundary, strict=True)
        ]
        field = replace(self._field, alpha=self.alpha / epsilon**2, parts=parts)
        gains = 1 / (epsilon + norm), (epsilon + norm) / epsilon**2
        return replace(self._plain, operators=[field], gains=gains)

    def for_u(self, epsilon: float, state: Array) -> Controls:
        """The map to u, whose bounds depend on the state."""
        parts = [
            replace(
                part, law_fields=[(bound - (y + boundary)) / epsilon for bound in part.law_fields]
            )
            for part, y, boundary in zip(
                self._field.parts, self._on_parts(state), self._boundary, strict=True
            )
        ]
        return replace(self._plain, operators=[replace(self._field, parts=parts)])

    def multiplier(self, epsilon: float, controls: Controls) -> Field:
        """μ = alpha / epsilon (q - u), for the controls of `for_u`."""
        field, scale = cast(Field, controls.operators[0]), self.alpha / epsilon
        parts = [
            replace(
                part,
                reference=scale * part.reference,
                law_fields=[scale * f for f in part.law_fields],
            )
            for part in field.parts
        ]
        return replace(field, alpha=epsilon, law=Excess(), parts=parts)
