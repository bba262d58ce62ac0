"""All controls of a problem, as the one map p ↦ u(p) that the optimizer sees."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self, TypeAlias

from mpi4py import MPI

import numpy as np

from ..arrays import Array, Mask
from ..parallel import total
from ..quadrature.cuts import Accuracy
from .amplitudes import AmplitudeOperator
from .derivative import Derivative
from .field import FieldOperator
from .given import GivenControl
from .in_time import VaryingAmplitudes, VaryingField
from .operator import Load

#: The kinds of `ControlOperator`.
AnyOperator: TypeAlias = (
    FieldOperator | AmplitudeOperator | VaryingField | VaryingAmplitudes | GivenControl
)

# The place of the inactive set in `set_sizes`.
_INACTIVE_COLUMN = 1
# A damping beside which nothing else counts. As a power of two, it rounds nothing.
_OVERWHELMING = 2.0**200


@dataclass(frozen=True)
class ControlMap:
    """The map from an adjoint to all controls.

    Attributes:
        comm: The ranks.
        operators: One for each control.
        alpha_factor: How many times the user's alpha a continuation has given the operators.
    """

    comm: MPI.Comm
    operators: Sequence[AnyOperator]
    alpha_factor: float = 1.0

    def at(self, adjoint: Array) -> "ControlValues":
        """Return the controls u(adjoint)."""
        loads = [operator.load(adjoint) for operator in self.operators]
        sums = total(self.comm, [[load.norm_squared, load.cost, *load.set_sizes] for load in loads])
        return ControlValues(
            control_map=self,
            adjoint=adjoint,
            load=reduce(np.add, (load.vector for load in loads)),
            norm=self.norm_of(sums[:, 0].sum()),
            cost=sums[:, 1].sum(),
            set_sizes=sums[:, 2:],
            loads=loads,
        )

    def norm_of(self, squares: float) -> float:
        """Return ‖u‖, given Σ ‖u_i‖²."""
        return float(np.sqrt(abs(squares)))

    def norm_bound(self, energy: float) -> float:
        """Return a bound of ‖w‖ for a change w of the controls, given Σ alpha_i ‖w_i‖².

        For w = χ B*x / alpha, that energy is xᵀD x.
        """
        alpha = min(u.alpha for u in self.operators)
        return float(np.sqrt(abs(energy) / alpha))

    def error_bound(self, adjoint: Array, produced: Array) -> float:
        """Return ‖ζ‖ / alpha ≥ ‖u - ū_h‖ for u(adjoint), given the adjoint p(u) that it produces.

        With several controls, strong convexity gives Σ alpha_i ‖u_i - ū_i‖² ≤ Σ ‖ζ_i‖² / alpha_i.
        """
        own = sum(u.alpha * u.defect_squared(adjoint, produced) for u in self.operators)
        return self.norm_bound(float(total(self.comm, own)))

    def after_step(self, adjoint: Array, step: Array) -> Self:
        """Return the map for `adjoint + step`, in which amplitudes lose nothing to rounding."""
        return replace(self, operators=[u.after_step(adjoint, step) for u in self.operators])

    def with_alpha_times(self, factor: float) -> Self:
        """Return the map for `factor` times each alpha."""
        operators = [u.with_alpha_times(factor) for u in self.operators]
        return replace(self, operators=operators, alpha_factor=factor * self.alpha_factor)

    def split(self, coefficients: Array) -> Iterator[tuple[AnyOperator, Array]]:
        """Return each operator with its part of the coefficients of all stand-ins."""
        each = np.split(coefficients, np.cumsum([u.size for u in self.operators])[:-1])
        return zip(self.operators, each, strict=True)

    def unclipped_coefficients(self, adjoint: Array) -> Array:
        """Return q(adjoint) of all controls, as coefficients like those of their stand-ins."""
        return np.concatenate([u.unclipped_coefficients(adjoint) for u in self.operators])

    def unclipped_near(self, coefficients: Array) -> Array:
        """Return those of a q whose controls are near the stand-ins with these coefficients."""
        return np.concatenate([u.unclipped_near(own) for u, own in self.split(coefficients)])

    def proximal(self, centre: Array, damping: float) -> Self:
        """Return the map with (q + damping centre) / (1 + damping) for q, and the same cost."""
        return replace(self, operators=[u.proximal(own, damping) for u, own in self.split(centre)])

    def fixed_at(self, unclipped: Array) -> Self:
        """Return a map that gives the controls clip(unclipped) for the adjoint zero."""
        return self.proximal(unclipped, _OVERWHELMING)

    def derivative_at(self, unclipped: Array, size: int) -> Derivative:
        """Return D for the inactive set of clip(unclipped), and adjoints of this size."""
        fixed = self.fixed_at(unclipped).with_alpha_times(1 / _OVERWHELMING)
        return Derivative(self.comm, size, [u.derivative(np.zeros(size)) for u in fixed.operators])

    @property
    def curved(self) -> bool:
        """Whether a control has curved kinks, so that a rough rule saves time."""
        return any(u.curved for u in self.operators)

    def with_rough_rule(self) -> Self:
        """Return the map whose loads have two or three digits on cells with curved kinks."""
        return replace(self, operators=[u.with_accuracy(Accuracy.ROUGH) for u in self.operators])

    def with_fine_rule(self) -> Self:
        """Return the map whose loads have all digits."""
        return replace(self, operators=[u.with_accuracy(Accuracy.FINE) for u in self.operators])

    def piecewise_constant(self) -> Self:
        """Return the map for controls that are constant on each cell."""
        return replace(self, operators=[u.piecewise_constant() for u in self.operators])

    def acting_entries(self) -> Mask:
        """Return which entries of a load the controls reach. They read no others of an adjoint."""
        sizes = (u.load_term_sizes(np.broadcast_to(1.0, u.size)) for u in self.operators)
        return reduce(np.add, sizes) > 0

    def fingerprint(self) -> bytes:
        """Return a hash of this rank's bounds and costs of all controls."""
        digest = hashlib.sha256()
        for operator in self.operators:
            for values in operator.data():
                digest.update(np.ascontiguousarray(values, dtype=np.float64))
        return digest.digest()


@dataclass(frozen=True)
class GivenControls(ControlMap):
    """The map of discretized controls, which stay as they are given.

    Attributes:
        bound: Their error bound, which the trust-region method has measured.
    """

    bound: float = math.inf

    def norm_bound(self, energy: float) -> float:
        """Return 0, since no change of the adjoint moves these controls."""
        return 0.0

    def error_bound(self, adjoint: Array, produced: Array) -> float:
        """Return the `bound`."""
        return self.bound


@dataclass(frozen=True)
class ControlValues:
    """The controls u(p) of one adjoint.

    Attributes:
        control_map: The map that they came from.
        adjoint: The adjoint p.
        load: B u.
        norm: ‖u‖.
        cost: The controls' part of the objective, with the alpha of `control_map`.
        set_sizes: A row for each control, in the order of `SetSizes`.
        loads: Each control's own.
    """

    control_map: ControlMap
    adjoint: Array
    load: Array
    norm: float
    cost: float
    set_sizes: Array
    loads: Sequence[Load]

    @property
    def all_inactive(self) -> bool:
        """Whether no control is at a bound anywhere, or held at zero by its sparsity."""
        return not np.delete(self.set_sizes, _INACTIVE_COLUMN, axis=1).any()

    def stated_costs(self) -> tuple[float, float]:
        """Return the Tikhonov cost with the user's own alpha, and the cost of the sparsity."""
        own = sum(load.sparsity_cost for load in self.loads)
        sparsity_cost = float(total(self.control_map.comm, own))
        return float(self.cost - sparsity_cost) / self.control_map.alpha_factor, sparsity_cost

    def stated_cost(self) -> float:
        """Return the controls' whole cost with the user's own alpha."""
        return float(self.cost) if self.control_map.alpha_factor == 1 else sum(self.stated_costs())

    def coefficients(self) -> Array:
        """Return the coefficients of all the controls' stand-ins, one after another."""
        each = [load.coefficients() for load in self.loads]
        return each[0] if len(each) == 1 else np.concatenate(each)

    def derivative(self) -> Derivative:
        """Return D = B χ B* / alpha, where χ marks the inactive set. The caller destroys it."""
        terms = [u.derivative(self.adjoint) for u in self.control_map.operators]
        return Derivative(self.control_map.comm, len(self.adjoint), terms)
