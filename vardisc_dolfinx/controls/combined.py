"""All controls of a stationary problem, as the one operator that the optimizer sees."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..matrices import multiply
from ..parallel import collectively, total
from ..spatial.layout import Layout
from .protocol import ControlOperator


@dataclass(frozen=True)
class Derivative:
    """D = -d(B u)/dp = `matrix` + RᵀR, with R = `rows`."""

    layout: Layout
    matrix: PETSc.Mat
    rows: Array

    def __call__(self, x: Array) -> Array:
        result = multiply(self.matrix, x)
        if len(self.rows):
            result += total(self.layout.comm, self.rows @ x) @ self.rows
        return result

    def destroy(self) -> None:
        """Free the matrix."""
        self.matrix.destroy()


@dataclass(frozen=True)
class Controls:
    """The map from an adjoint to all controls.

    Attributes:
        layout: That of the adjoint.
        operators: One for each control.
        pattern: A matrix with the sparsity of the derivative.
        gains: Factors on the norm and on error bounds, for controls that stand in for the user's.
    """

    layout: Layout
    operators: Sequence[ControlOperator]
    pattern: PETSc.Mat
    gains: tuple[float, float] = (1.0, 1.0)

    def at(self, adjoint: Array) -> "ControlValues":
        """The controls that `adjoint` defines."""
        local, vector = self.layout.to_local(adjoint), self.layout.zeros()
        loads = [kind.add_load(local, vector) for kind in self.operators]
        sums = total(self.layout.comm, [[load.norm_squared, *load.sizes] for load in loads])
        norm = self.gains[0] * float(np.sqrt(sums[:, 0].sum()))
        return ControlValues(self, local, self.layout.to_owned(vector), norm, sums[:, 1:])

    def cost(self, adjoint: Array) -> float:
        """The controls' part of the objective."""
        local = self.layout.to_local(adjoint)
        return float(total(self.layout.comm, sum(kind.cost(local) for kind in self.operators)))

    def with_alpha_times(self, factor: float) -> "Controls":
        """The map for a larger alpha."""
        return replace(self, operators=[kind.with_alpha_times(factor) for kind in self.operators])

    def piecewise_constant(self) -> "Controls":
        """The map for controls that are constant on each cell."""
        return replace(self, operators=[kind.piecewise_constant() for kind in self.operators])

    def given_load(self, controls: Sequence[Any]) -> Array:
        """B u for controls that the user gave, one for each kind."""
        vector = self.layout.zeros()
        with collectively(self.layout.comm):
            for kind, control in zip(self.operators, controls, strict=True):
                kind.add_given_load(control, vector)
        return self.layout.to_owned(vector)


@dataclass(frozen=True)
class ControlValues:
    """The controls for one adjoint.

    Attributes:
        controls: The map that they came from.
        adjoint: That adjoint, with ghosts.
        load: B u.
        norm: ‖u‖.
        sizes: For each control, the sizes of its sets.
    """

    controls: Controls
    adjoint: Array
    load: Array
    norm: float
    sizes: Array

    def derivative(self) -> Derivative:
        """D = B χ B* / alpha, where χ marks the inactive set."""
        matrix = self.controls.pattern.duplicate()
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        rows = [kind.add_derivative(self.adjoint, matrix) for kind in self.controls.operators]
        matrix.assemble()
        return Derivative(self.controls.layout, matrix, np.concatenate(rows))

    def defect_energy(self, produced: Array) -> float:
        """Σ ‖ζ_i‖² / alpha_i, given the adjoint that u produces."""
        layout, operators = self.controls.layout, self.controls.operators
        local = layout.to_local(produced)
        energy = sum(kind.alpha * kind.defect_squared(self.adjoint, local) for kind in operators)
        return float(total(layout.comm, energy))

    def error_bound(self, produced: Array) -> float:
        """‖ζ‖ / alpha ≥ ‖u - ū_h‖, given the adjoint that u produces.

        With several controls, strong convexity gives Σ alpha_i ‖u_i - ū_i‖² ≤ Σ ‖ζ_i‖² / alpha_i.
        """
        return self.in_control_norm(self.defect_energy(produced))

    def in_control_norm(self, energy: float) -> float:
        """A bound of ‖w‖, given Σ alpha_i ‖w_i‖²."""
        alpha = min(kind.alpha for kind in self.controls.operators)
        return self.controls.gains[1] * float(np.sqrt(abs(energy) / alpha))
