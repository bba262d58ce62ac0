"""The control w = epsilon u + y, whose bounds are the constraint's, and the way back to u."""

from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..controls.bounds import FieldBounds
from ..controls.combined import ControlMap
from ..controls.field import FieldOperator
from ..errors import InputError
from ..modeling.data import UserField
from ..parallel import collectively, dot, largest
from ..quadrature.law import Law
from ..spatial.layout import Layout, as_list


@dataclass(frozen=True, kw_only=True)
class _MapOfW(ControlMap):
    """The map to w, which reports norms and error bounds in the units of u.

    The cost is alpha-strongly convex in u, and ‖w - w̄‖ ≤ (epsilon + ‖S‖) ‖u - ū‖. So a defect ζ in
    w gives ‖u - ū‖ ≤ (epsilon + ‖S‖) ‖ζ‖ / alpha, where w itself has the weight alpha / epsilon².

    Attributes:
        solution_norm: ‖S‖, the norm of the map from u to y.
    """

    epsilon: float
    solution_norm: float

    def norm_of(self, squares: float) -> float:
        """Return ‖w‖ / (epsilon + ‖S‖), which has the units of u."""
        return 1 / (self.epsilon + self.solution_norm) * super().norm_of(squares)

    def norm_bound(self, energy: float) -> float:
        """Return the bound for u that follows from one for w."""
        return (self.epsilon + self.solution_norm) / self.epsilon**2 * super().norm_bound(energy)


class Substitution:
    """Derives the operators of w, of u and of the multiplier, for a control that acts as c u.

    Attributes:
        weight: That constant c.
        alpha: The weight of the cost of u.
        reference_load: B times the reference of u.
    """

    def __init__(
        self, free: FieldOperator, bounds: FieldBounds, layout: Layout, point: Array
    ) -> None:
        """`free` is the operator of u without any bounds, and `bounds` are those of w.

        All states below are changes from the whole state `point`.
        """
        self._free = free
        self._layout = layout
        self.alpha = free.alpha
        with collectively(layout.comm):
            self._bounds = [bounds.interpolate(p.patch, p.element)[0] for p in free.parts]
        self.weight = self._constant_weight()
        self._point = self._on_parts(point)
        self.reference_load = self._load([part.reference for part in free.parts])

    def _constant_weight(self) -> float:
        """Return c, from the image of a random state under B*. Raise if it is no constant."""
        layout, free = self._layout, self._free
        state = np.random.default_rng(0).uniform(1, 2, layout.owned_size)
        function = as_list(layout.for_user(layout.to_local(state), "state"))[0]
        sampled = UserField(function, "y", free.space.msh, ())
        images, values = [np.zeros(0)], [np.zeros(0)]
        for part, image in zip(free.parts, free.coupled(state), strict=True):
            nodal = sampled.sample(part.patch, part.element.nodes[:, None])[0]
            images.append(image.ravel())
            values.append(np.broadcast_to(nodal, part.shape).ravel())
        image, nodal = np.concatenate(images), np.concatenate(values)
        weight = dot(layout.comm, image, nodal) / dot(layout.comm, nodal, nodal)
        if not largest(layout.comm, image - weight * nodal) < 1e-10 * abs(weight):
            raise InputError(
                "`state_constraint` needs a constant, nonzero weight on the control in `F`."
            )
        return weight

    def mass(self) -> PETSc.Mat:
        """Return E, the matrix of ∫ c y v by the rule of the cuts. It is D for alpha = c."""
        zeros = np.zeros(self._layout.owned_size)
        return replace(self._free, alpha=self.weight).derivative(zeros).assembled()

    def mass_times(self, state: Array) -> Array:
        """Return E y, without the matrix."""
        return self._load(self._on_parts(state))

    def _load(self, nodal: list[Array]) -> Array:
        """Return B f, given the nodal values of a function f on each part."""
        pairs = zip(self._free.parts, nodal, strict=True)
        return self._free.load_of_moments([p.density.moments(p.element, f) for p, f in pairs])

    def _on_parts(self, state: Array) -> list[Array]:
        """Return the nodal values of a state on each part of the control."""
        return self._free.coupled(state / self.weight)

    def coupling(self, epsilon: float) -> float:
        """Return κ = alpha / (c epsilon)."""
        return self.alpha / (self.weight * epsilon)

    def adjoint_for_u(self, epsilon: float, state: Array, adjoint: Array) -> Array:
        """Return the adjoint of the user's problem, given that of the problem for w."""
        return self.coupling(epsilon) * state + epsilon * adjoint

    def adjoint_for_w(self, epsilon: float, state: Array, adjoint: Array) -> Array:
        """Return the inverse of `adjoint_for_u`."""
        return (adjoint - self.coupling(epsilon) * state) / epsilon

    def map_of_w(self, epsilon: float, solution_norm: float) -> ControlMap:
        """Return the map from the adjoint for w to w, given ‖S‖."""
        parts = [
            replace(part, reference=point + epsilon * part.reference, bounds=bounds)
            for part, point, bounds in zip(self._free.parts, self._point, self._bounds, strict=True)
        ]
        operator = replace(self._free, alpha=self.alpha / epsilon**2, parts=parts)
        return _MapOfW(self._layout.comm, [operator], epsilon=epsilon, solution_norm=solution_norm)

    def operator_of_u(self, epsilon: float, state: Array) -> FieldOperator:
        """Return the operator of u, whose bounds are (lower - y) / epsilon and the like."""
        states = [y + point for y, point in zip(self._on_parts(state), self._point, strict=True)]
        parts = [
            replace(part, bounds=[(bound - y) / epsilon for bound in bounds])
            for part, y, bounds in zip(self._free.parts, states, self._bounds, strict=True)
        ]
        return replace(self._free, parts=parts)

    def operator_of_multiplier(self, epsilon: float, of_u: FieldOperator) -> FieldOperator:
        """Return the operator of μ = alpha / epsilon (q - u), given that of u."""
        scale = self.alpha / epsilon
        parts = [
            replace(part, reference=scale * part.reference, bounds=[scale * b for b in part.bounds])
            for part in of_u.parts
        ]
        return replace(of_u, alpha=epsilon, law=Law(excess=True), parts=parts)
