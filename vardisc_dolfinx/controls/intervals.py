"""Controls that are constant in time on each interval, as one map for the optimizer."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..quadrature.cuts import Accuracy
from .combined import Controls, ControlValues
from .derivative import Derivative


def shared(new: Any, old: Any) -> Any:
    """`new`, made of the parts of `old` wherever they are equal. Most data repeats in time."""
    if new is old:
        return old
    if isinstance(new, np.ndarray):
        return old if isinstance(old, np.ndarray) and np.array_equal(new, old) else new
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return [shared(*pair) for pair in zip(new, old, strict=True)]
    if hasattr(new, "__dataclass_fields__") and type(new) is type(old):
        parts = {
            f.name: shared(getattr(new, f.name), getattr(old, f.name))
            for f in dataclasses.fields(new)
        }
        return dataclasses.replace(old, **parts)
    return new


@dataclass(frozen=True)
class TimeControls:
    """The controls of each interval. Loads and norms carry the intervals' lengths, `steps`."""

    each: Sequence[Controls]
    steps: Array

    def rows(self, vector: Array) -> Array:
        """The vector with one row for each interval."""
        return vector.reshape(len(self.steps), len(vector) // len(self.steps))

    def at(self, adjoint: Array) -> "TimeValues":
        """The controls that `adjoint` defines."""
        load, values = np.empty_like(self.rows(adjoint)), []
        for n, p in enumerate(self.rows(adjoint)):
            value = self.each[n].at(p)
            load[n] = self.steps[n] * value.load
            values.append(dataclasses.replace(value, load=np.empty(0), loads=()))
        norm = float(np.sqrt(self.steps @ [value.norm**2 for value in values]))
        sizes = np.tensordot(self.steps, [value.sizes for value in values], 1)
        cost = float(self.steps @ [value.cost for value in values])
        return TimeValues(self, values, load.ravel(), norm, cost, sizes)

    def with_alpha_times(self, factor: float) -> "TimeControls":
        """The map for a larger alpha."""
        return TimeControls(
            [controls.with_alpha_times(factor) for controls in self.each], self.steps
        )

    @property
    def curved(self) -> bool:
        """Whether a rough rule saves anything."""
        return self.each[0].curved

    def with_accuracy(self, accuracy: Accuracy) -> "TimeControls":
        """The map whose loads have this accuracy."""
        return TimeControls(
            [controls.with_accuracy(accuracy) for controls in self.each], self.steps
        )

    def piecewise_constant(self) -> "TimeControls":
        """The map for controls that are constant on each cell too."""
        return TimeControls([controls.piecewise_constant() for controls in self.each], self.steps)


@dataclass(frozen=True)
class TimeDerivative:
    """The block diagonal derivative."""

    controls: TimeControls
    blocks: list[Derivative]

    def __call__(self, x: Array) -> Array:
        result = np.empty_like(self.controls.rows(x))
        for n, row in enumerate(self.controls.rows(x)):
            result[n] = self.controls.steps[n] * self.blocks[n](row)
        return result.ravel()

    def destroy(self) -> None:
        """Free the matrices."""
        for block in self.blocks:
            block.destroy()


@dataclass(frozen=True)
class TimeValues:
    """The controls for one adjoint, as `ControlValues` in the norm of space and time."""

    controls: TimeControls
    each: list[ControlValues]
    load: Array
    norm: float
    cost: float
    sizes: Array

    def coefficients(self) -> Array:
        """Those of all intervals, one after another."""
        return np.concatenate([value.coefficients() for value in self.each])

    def load_sizes(self, coefficients: Array) -> Array:
        """For each entry of the load, the size of its terms."""
        rows = zip(self.controls.steps, self.each, self.controls.rows(coefficients), strict=True)
        return np.concatenate([step * value.load_sizes(c) for step, value, c in rows])

    def derivative(self) -> TimeDerivative:
        """D."""
        return TimeDerivative(self.controls, [value.derivative() for value in self.each])

    def error_bound(self, produced: Array) -> float:
        """‖ζ‖ / alpha."""
        pairs = zip(self.each, self.controls.rows(produced), strict=True)
        return self.in_control_norm(
            float(self.controls.steps @ [v.defect_energy(p) for v, p in pairs])
        )

    def in_control_norm(self, energy: float) -> float:
        """A bound of ‖w‖, given Σ alpha_i ‖w_i‖²."""
        return max(value.in_control_norm(energy) for value in self.each)
