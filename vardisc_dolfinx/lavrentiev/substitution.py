"""The controls of a problem with the constraint lower ≤ epsilon u + y ≤ upper."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import ufl
from petsc4py import PETSc

from ..arrays import Array
from ..controls.combined import ControlMap
from ..controls.field import FieldOperator
from ..errors import InputError
from ..modeling.controls import Control, ControlSymbol
from ..modeling.data import UserField
from ..parallel import dot, largest
from ..quadrature.law import Law
from ..quadrature.pointwise import UNBOUNDED
from ..spatial.layout import Layout, as_list


def check_supported(
    controls: Sequence[ControlSymbol], actions: list[ufl.Form], scalar: bool
) -> None:
    """Raise unless a state constraint can go with these controls, and a state that is `scalar`."""
    u = controls[0]
    if len(controls) > 1 or not isinstance(u, Control) or u.ufl_shape or not scalar:
        raise InputError(
            "`state_constraint` is supported only with a scalar state and one scalar Control: "
            "use vd.Constraint in `constraints`."
        )
    if any(integral.integral_type() != "cell" for integral in actions[0].integrals()):
        raise InputError(
            "`state_constraint` is not supported with a boundary control: let u act under dx, or "
            "use vd.Constraint in `constraints`."
        )
    infinite = [b is None or (isinstance(b, float) and np.isinf(b)) for b in (u.lower, u.upper)]
    if not all(infinite) or u.sparsity != 0:
        raise InputError(
            "`state_constraint` is not supported together with control bounds or sparsity: leave "
            "`lower`, `upper` and `sparsity` of the Control unset, or use vd.Constraint."
        )


class Substitution:
    """Derives fields from one that has the user's u, with the constraint's bounds.

    Attributes:
        weight: The constant c in B u = c u.
        alpha: The weight of the cost of u.
        reference_load: B times the reference.
    """

    def __init__(self, plain: ControlMap, layout: Layout, boundary_values: Array) -> None:
        self._plain, self._field = plain, cast(FieldOperator, plain.operators[0])
        self.alpha, self._zeros = self._field.alpha, np.zeros(layout.owned_size)
        self.weight = self._constant_weight(layout)
        self._boundary = self._on_parts(boundary_values)
        self.reference_load = self._load([part.reference for part in self._field.parts])

    def _constant_weight(self, layout: Layout) -> float:
        """c, from the image of a random state under B*."""
        state, comm = np.random.default_rng(0).uniform(1, 2, layout.owned_size), layout.comm
        function = as_list(layout.for_user(layout.to_local(state), "state"))[0]
        sampled = UserField(function, "y", self._field.space.msh, ())
        nodal = [sampled.sample(p.patch, p.element.nodes[:, None])[0] for p in self._field.parts]
        pairs = [
            np.broadcast_arrays(*pair)
            for pair in zip(self._field.coupled(state), nodal, strict=True)
        ]
        image, values = np.hstack(
            [np.zeros((2, 0)), *(np.reshape(pair, (2, -1)) for pair in pairs)]
        )
        weight = dot(comm, image, values) / dot(comm, values, values)
        if not largest(comm, image - weight * values) < 1e-10 * abs(weight):
            raise InputError(
                "`state_constraint` needs a constant, nonzero weight on the control in `F`."
            )
        return weight

    def mass(self) -> PETSc.Mat:
        """E, the matrix of B, by the rule of the cuts: the derivative for absent bounds."""
        free = [np.full((1, 1), sign * UNBOUNDED) for sign in (-1, 1)]
        parts = [replace(part, bounds=free) for part in self._field.parts]
        return (
            replace(self._field, alpha=self.weight, parts=parts).derivative(self._zeros).assembled()
        )

    def mass_times(self, state: Array) -> Array:
        """E y, without the matrix."""
        return self._load(self._on_parts(state))

    def _load(self, fields: list[Array]) -> Array:
        pairs = zip(self._field.parts, fields, strict=True)
        return self._field.load_of_moments([p.density.moments(p.element, f) for p, f in pairs])

    def _on_parts(self, state: Array) -> list[Array]:
        return self._field.coupled(state / self.weight)

    def for_w(self, epsilon: float, norm: float) -> ControlMap:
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

    def for_u(self, epsilon: float, state: Array) -> ControlMap:
        """The map to u, whose bounds depend on the state."""
        parts = [
            replace(part, bounds=[(bound - (y + boundary)) / epsilon for bound in part.bounds])
            for part, y, boundary in zip(
                self._field.parts, self._on_parts(state), self._boundary, strict=True
            )
        ]
        return replace(self._plain, operators=[replace(self._field, parts=parts)])

    def multiplier(self, epsilon: float, controls: ControlMap) -> FieldOperator:
        """μ = alpha / epsilon (q - u), for the controls of `for_u`."""
        field, scale = cast(FieldOperator, controls.operators[0]), self.alpha / epsilon
        parts = [
            replace(
                part,
                reference=scale * part.reference,
                bounds=[scale * f for f in part.bounds],
            )
            for part in field.parts
        ]
        return replace(field, alpha=epsilon, law=Law(excess=True), parts=parts)
