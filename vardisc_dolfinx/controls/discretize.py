"""From a control as the user declared it to its operator for the present data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Array
from ..forms.assembly import Assembler
from ..forms.blocks import substituted
from ..forms.compiled import fingerprint
from ..modeling.controls import Amplitudes, Control
from ..modeling.data import positive
from ..parallel import anywhere
from ..quadrature.density import Density
from ..quadrature.law import Law
from .amplitudes import AmplitudeOperator, amplitude_bounds, finite_numbers
from .combined import AnyOperator
from .component_patch import component_patches
from .coupling import Coupling, CouplingForm, MatrixCoupling
from .field import FieldOperator
from .in_time import StationaryField, VaryingAmplitudes, VaryingField
from .moment_space import MomentSpace
from .reader import FieldReader
from .sharing import deduplicated
from .stage_groups import grouped
from .timeline import Timeline

StageOperator = TypeVar("StageOperator", FieldOperator, AmplitudeOperator)

# This margin keeps the control exactly zero where `sparsity` equals |p| up to rounding.
_SPARSITY_MARGIN = 1 + 1e-13


class DiscreteControl(ABC, Generic[StageOperator]):
    """A control with its compiled forms. Each `read` gives its operator for the present data."""

    @abstractmethod
    def read(self) -> StageOperator:
        """Return the operator for the present data."""

    @abstractmethod
    def recoupled(self, operator: StageOperator) -> StageOperator:
        """Return the operator with its own bounds and cost, and the B of the present `F`."""

    @abstractmethod
    def over_time(
        self, timeline: Timeline, stages: Sequence[StageOperator], stationary: bool
    ) -> AnyOperator:
        """Return the operator for all times, given the one of each stage."""

    def stage_reader(self, stationary: bool) -> "StageReader[StageOperator]":
        """Return a new reader of this control's data in time."""
        return StageReader(self, stationary)


class StageReader(Generic[StageOperator]):
    """Collects the operators of one control, while the caller sets one stage after another."""

    def __init__(self, control: DiscreteControl[StageOperator], stationary: bool) -> None:
        self._control: DiscreteControl[StageOperator] = control
        self._stationary = stationary
        self._stages: list[StageOperator] = []

    def read(self, same_data: bool) -> None:
        """Add the present stage. With `same_data`, it is known to equal the first."""
        if not self._stages:
            self._stages.append(self._control.read())
        elif same_data:
            self._stages.append(self._stages[0])
        else:
            if self._stationary:  # Its bounds and its cost are those of the first stage.
                operator = self._control.recoupled(self._stages[0])
            else:
                operator = self._control.read()
            self._stages.append(deduplicated(operator, self._stages[-1]))

    def operator(self, timeline: Timeline) -> AnyOperator:
        """Return the operator for all times, once all stages have been read."""
        return self._control.over_time(timeline, self._stages, self._stationary)


class DiscreteAmplitudes(DiscreteControl[AmplitudeOperator]):
    """Reads the data of amplitudes, and assembles the load of each."""

    def __init__(
        self, u: Amplitudes, stand_in: fem.Constant, forms: Sequence[ufl.Form], assembler: Assembler
    ) -> None:
        """`forms` are <B u, v>, and the cross action too if a control multiplies the state."""
        self._u = u
        self._comm = assembler.comm
        self._unit_vector = fem.Constant(u.msh, np.zeros(u.ufl_shape))
        self._loads = [
            assembler.compile(substituted(form, {stand_in: self._unit_vector}), "F")
            for form in forms
        ]

    def read(self) -> AmplitudeOperator:
        """Return the operator for the present data."""
        u, m = self._u, self._u.ufl_shape[0]
        alpha = positive(u.alpha, "alpha")
        reference = finite_numbers(u.reference, "reference", m)
        bounds = amplitude_bounds(u.lower, u.upper, m)
        return AmplitudeOperator(self._comm, alpha, self._assemble_rows(), reference, bounds)

    def recoupled(self, operator: AmplitudeOperator) -> AmplitudeOperator:
        """Return the operator with its own bounds and cost, and the loads of the present `F`."""
        return replace(operator, rows=self._assemble_rows())

    def over_time(
        self, timeline: Timeline, stages: Sequence[AmplitudeOperator], stationary: bool
    ) -> AnyOperator:
        """Return the operator for all times. A stationary amplitude has its load at each stage."""
        if not stationary:
            return VaryingAmplitudes(timeline, stages)
        rows = [timeline.weighted(u.rows[i] for u in stages) for i in range(stages[0].size)]
        return replace(stages[0], rows=np.array(rows))

    def _assemble_rows(self) -> Array:
        """Return Bᵀ, with the load of each amplitude as a row."""
        m, rows = self._u.ufl_shape[0], []
        for i in range(m):
            self._unit_vector.value = np.arange(m) == i
            rows.append(np.concatenate([load.vector() for load in self._loads]))
        return np.array(rows)


class DiscreteField(DiscreteControl[FieldOperator]):
    """Samples the data of a control field, and assembles its coupling whenever that has changed.

    Attributes:
        u: The control.
        stand_in: The Function that takes its place in the forms.
        space: The moment space of that Function.
    """

    def __init__(
        self,
        u: Control,
        stand_in: fem.Function,
        space: MomentSpace,
        forms: Sequence[ufl.Form],
        assembler: Assembler,
        states: Sequence[fem.Function],
    ) -> None:
        """`forms` are as for amplitudes. No data of the control may depend on the `states`."""
        self.u = u
        self.stand_in = stand_in
        self.space = space
        self._forms = [CouplingForm(form, stand_in, space, assembler) for form in forms]
        self._reader = FieldReader(u.msh, states, assembler.jit)
        self._last: FieldOperator | None = None
        self._volumes: dict[bytes, list[Density]] = {}  # For the mesh as it was last seen.

    def read(self) -> FieldOperator:
        """Return the operator for the present data."""
        u, reader = self.u, self._reader
        alpha = positive(u.alpha, "alpha")
        sparsity = positive(u.sparsity, "sparsity", or_zero=True)
        bounds = reader.bounds(u.lower, u.upper, u.ufl_shape)
        weight = None if u.cost_weight is None else reader.read(u.cost_weight, "cost_weight", (), 1)
        reference = reader.read(u.reference, "reference", u.ufl_shape, 0.0)
        geometry = fingerprint([self.space.msh], [])
        volumes = self._volumes.get(geometry)
        parts = component_patches(self.space, bounds, reference, weight, volumes)
        self._volumes = {geometry: [part.volume for part in parts[:: self.space.size]]}
        law = Law(sparsity / alpha * _SPARSITY_MARGIN)
        return self.recoupled(FieldOperator(self.space, alpha, law, parts))

    def recoupled(self, operator: FieldOperator) -> FieldOperator:
        """Return the operator with its own bounds and cost, and the coupling of the present `F`."""
        last, self._last = self._last, None  # An assembly that fails leaves nothing to reuse.
        coupling: Coupling
        if last is not None and self._has_same_coupling(operator, last):
            coupling = last.P
        else:
            densities = [part.density for part in operator.parts[:: self.space.size]]
            coupling = MatrixCoupling.side_by_side([f.assemble(densities) for f in self._forms])
        self._last = replace(operator, coupling=coupling)
        return self._last

    def _has_same_coupling(self, operator: FieldOperator, last: FieldOperator) -> bool:
        """Return whether G and B, and so P, are as they were for the `last` operator."""
        same_weights = all(
            np.array_equal(new.density.nodal, old.density.nodal)
            for new, old in zip(operator.parts, last.parts, strict=True)
        )
        if anywhere(self.u.msh.comm, not same_weights):
            return False
        return not any(form.compiled.stale() for form in self._forms)

    def over_time(
        self, timeline: Timeline, stages: Sequence[FieldOperator], stationary: bool
    ) -> AnyOperator:
        """Return the operator for all times."""
        if stationary:
            return StationaryField.of(timeline, stages)
        return VaryingField(timeline, stages, grouped(timeline, stages))
