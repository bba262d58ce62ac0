"""All controls of a problem, as the one operator that the optimizer sees."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

from mpi4py import MPI

import numpy as np

from ..arrays import Array
from ..parallel import total
from ..quadrature.cuts import Accuracy
from .amplitudes import AmplitudeOperator
from .derivative import Derivative
from .operator import ControlOperator, Load


@dataclass(frozen=True)
class ControlMap:
    """The map from an adjoint to all controls.

    Attributes:
        comm: The ranks.
        operators: One for each control.
        gains: Factors on the norm and on error bounds, for controls that stand in for the user's.
        alpha_factor: How many times the user's alpha a continuation has given the operators.
    """

    comm: MPI.Comm
    operators: Sequence[ControlOperator]
    gains: tuple[float, float] = (1.0, 1.0)
    alpha_factor: float = 1.0

    def at(self, adjoint: Array) -> "ControlValues":
        """The controls that `adjoint` defines."""
        loads = [operator.load(adjoint) for operator in self.operators]
        sums = total(self.comm, [[load.norm_squared, load.cost, *load.sizes] for load in loads])
        norm = self.gains[0] * float(np.sqrt(sums[:, 0].sum()))
        vector = sum((load.vector for load in loads[1:]), loads[0].vector)
        return ControlValues(self, adjoint, vector, norm, sums[:, 1].sum(), sums[:, 2:], loads)

    def following(self, adjoint: Array, step: Array) -> "ControlMap":
        """The map for `adjoint + step`, in which amplitudes lose nothing to the sum's rounding."""
        operators = [
            u.following(adjoint, step) if isinstance(u, AmplitudeOperator) else u
            for u in self.operators
        ]
        return replace(self, operators=operators)

    def with_alpha_times(self, factor: float) -> "ControlMap":
        """The map for a larger alpha."""
        operators = [u.with_alpha_times(factor) for u in self.operators]
        return replace(self, operators=operators, alpha_factor=factor * self.alpha_factor)

    @property
    def curved(self) -> bool:
        """Whether a rough rule saves anything."""
        return any(u.curved for u in self.operators)

    def with_accuracy(self, accuracy: Accuracy) -> "ControlMap":
        """The map whose loads have this accuracy."""
        return replace(self, operators=[u.with_accuracy(accuracy) for u in self.operators])

    def piecewise_constant(self) -> "ControlMap":
        """The map for controls that are constant on each cell."""
        return replace(self, operators=[u.piecewise_constant() for u in self.operators])

    def fingerprint(self) -> bytes:
        """Return a name for this rank's bounds and costs of all controls."""
        digest = hashlib.sha256()
        for values in (values for u in self.operators for values in u.data()):
            digest.update(np.ascontiguousarray(values, dtype=np.float64))
        return digest.digest()


@dataclass(frozen=True)
class ControlValues:
    """The controls for one adjoint.

    Attributes:
        controls: The map that they came from.
        adjoint: That adjoint.
        load: B u.
        norm: ‖u‖.
        cost: The controls' part of the objective.
        sizes: For each control, the sizes of its sets.
        loads: Each control's own.
    """

    controls: ControlMap
    adjoint: Array
    load: Array
    norm: float
    cost: float
    sizes: Array
    loads: Sequence[Load]

    def stated_cost(self) -> float:
        """Return the controls' cost with the user's own alpha."""
        if self.controls.alpha_factor == 1:
            return self.cost
        sparsity = float(total(self.controls.comm, sum(load.sparsity_cost for load in self.loads)))
        return (self.cost - sparsity) / self.controls.alpha_factor + sparsity

    def coefficients(self) -> Array:
        """Those of all stand-ins, one after another."""
        each = [load.coefficients() for load in self.loads]
        return each[0] if len(each) == 1 else np.concatenate(each)

    def load_sizes(self, coefficients: Array) -> Array:
        """For each entry of the load, the size of its terms."""
        operators = self.controls.operators
        each = np.split(coefficients, np.cumsum([u.size for u in operators])[:-1])
        return reduce(np.add, (u.load_sizes(c) for u, c in zip(operators, each, strict=True)))

    def derivative(self) -> Derivative:
        """D = B χ B* / alpha, where χ marks the inactive set."""
        terms = [u.derivative(self.adjoint) for u in self.controls.operators]
        return Derivative(self.controls.comm, len(self.adjoint), terms)

    def defect_energy(self, produced: Array) -> float:
        """Σ ‖ζ_i‖² / alpha_i, given the adjoint that u produces."""
        energy = sum(
            u.alpha * u.defect_squared(self.adjoint, produced) for u in self.controls.operators
        )
        return float(total(self.controls.comm, energy))

    def error_bound(self, produced: Array) -> float:
        """‖ζ‖ / alpha ≥ ‖u - ū_h‖, given the adjoint that u produces.

        With several controls, strong convexity gives Σ alpha_i ‖u_i - ū_i‖² ≤ Σ ‖ζ_i‖² / alpha_i.
        """
        return self.in_control_norm(self.defect_energy(produced))

    def in_control_norm(self, energy: float) -> float:
        """A bound of ‖w‖, given Σ alpha_i ‖w_i‖²."""
        alpha = min(u.alpha for u in self.controls.operators)
        return self.controls.gains[1] * float(np.sqrt(abs(energy) / alpha))
