"""All controls as the user has prescribed them, with their cost and the objective's derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from dolfinx import fem, mesh

from ..arrays import Array
from ..controls.amplitudes import AmplitudeOperator, finite_numbers
from ..controls.combined import ControlMap
from ..controls.field import FieldOperator
from ..controls.given import GivenControl
from ..controls.moment_space import MomentSpace, moment_space
from ..controls.prescribed import PrescribedAmplitudes, PrescribedField
from ..controls.reader import FieldReader
from ..models.system import System
from ..optimize.cross_term import padded
from ..parallel import dot, total
from .initial import initial_values
from .prescribed_field import prescribed_field

#: The gradient by one control: a Function, an array for amplitudes, or one for each interval.
Gradient: TypeAlias = fem.Function | Array | tuple[fem.Function, ...]


class Descent(NamedTuple):
    """The projected steepest descent of `J` alone, in the metric of the controls' own cost.

    Attributes:
        rate: By how much `J` falls in a step of length 1, to first order and without the bounds.
        end: Returns the coefficients of the stand-ins after a step of some length.
    """

    rate: float
    end: Callable[[float], Array]


class Prescribed(ABC):
    """Controls that keep their own copy of the user's values. Every method is collective.

    Attributes:
        coefficients: Those of their stand-ins.
    """

    coefficients: Array

    def __init__(self, system: System) -> None:
        self._system = system

    @abstractmethod
    def direction(self, value: object) -> Self:
        """Return the user's argument `direction`, with the same data."""

    @abstractmethod
    def cost(self, direction: Self | None = None, t: float = 0.0) -> float:
        """Return the own cost of u + t direction."""

    @abstractmethod
    def linearize(self, state: Array, adjoint: Array) -> None:
        """Take the state and the adjoint of these controls, which the methods below need."""

    @abstractmethod
    def derivative(self, direction: Self) -> float:
        """Return the derivative of the objective in a direction."""

    @abstractmethod
    def gradients(self) -> list[Gradient]:
        """Return the objective's gradient in L² by each control."""

    @abstractmethod
    def descent(self) -> Descent:
        """Return the steepest descent from here."""

    def fields(self, k: int) -> list[PrescribedField]:
        """Return control k at each of its stages, if it is a field that is not discretized."""
        return []

    def entity_maps(self) -> list[mesh.EntityMap]:
        """Return those that a form needs in order to hold the `gradients`."""
        return []

    def _varies(self, k: int) -> bool:
        stationary = self._system.discretization.statement.stationary
        return self._system.time_grid is not None and not stationary[k]

    def _weights(self, k: int) -> Array:
        """Return the weight of each stage of control k."""
        return self._system.weights if self._varies(k) else np.ones(1)

    def _by_interval(self, k: int, rows: Array) -> Array:
        """Return the mean over each interval, given a row for each stage of control k."""
        grid = self._system.time_grid
        if grid is None or not self._varies(k):
            return rows
        return grid.scheme.weights @ rows.reshape(*grid.weights.shape, rows.shape[1])


_AtStage: TypeAlias = PrescribedField | PrescribedAmplitudes


class PrescribedProjections(Prescribed):
    """Controls that a solve would find as projections."""

    def __init__(self, system: System, control_map: ControlMap, value: object, name: str) -> None:
        """Read the user's argument `name`. The map gives the data of the costs."""
        super().__init__(system)
        self._map = control_map
        controls, jit = system.discretization.statement.controls, system.assembler.jit
        readers = [FieldReader(u.msh, (), jit) for u in controls]
        autonomous = system.time_grid is not None and system.time_grid.autonomous
        self._stages: list[list[_AtStage]] = [[] for _ in controls]
        last = None
        for k, stage, entry in initial_values(value, system, name):
            of_all_times, stages = control_map.operators[k], self._stages[k]
            assert not isinstance(of_all_times, GivenControl)
            u = of_all_times.stages[stage]
            if stage and autonomous and entry is last and u is stages[-1].operator:
                stages.append(stages[-1])
            elif isinstance(u, AmplitudeOperator):
                stages.append(PrescribedAmplitudes(u, finite_numbers(entry, name, u.size)))
            else:
                assert isinstance(u, FieldOperator)
                stages.append(prescribed_field(u, entry, name, readers[k]))
            last = entry
        self.coefficients = np.concatenate([u.coefficients() for c in self._stages for u in c])

    def direction(self, value: object) -> Self:
        """Return the user's argument `direction`, with the same data."""
        return type(self)(self._system, self._map, value, "direction")

    def _along(self, direction: Self) -> Iterator[tuple[int, int, float, _AtStage, Any]]:
        """Yield for each control and stage: both numbers, the weight, u, and a direction like u."""
        for k, pair in enumerate(zip(self._stages, direction._stages, strict=True)):
            for stage, (weight, u, d) in enumerate(zip(self._weights(k), *pair, strict=True)):
                yield k, stage, weight, u, d

    def cost(self, direction: Self | None = None, t: float = 0.0) -> float:
        """Return the own cost of u + t direction."""
        own = sum(w * u.cost(d, t) for *_, w, u, d in self._along(direction or self))
        return float(total(self._system.comm, own))

    def linearize(self, state: Array, adjoint: Array) -> None:
        """Find q = reference - B*p / alpha, with the B of this state."""
        self._state, self._adjoint, self._map_at_state = state, adjoint, self._map
        if self._system.equation.bilinear:
            self._map_at_state = self._system.read_controls(state, adjoint)
            self._adjoint = padded(adjoint)
        pairs = zip(self._map_at_state.operators, self._stages, strict=True)
        self._q = [np.split(u.unclipped_coefficients(self._adjoint), len(c)) for u, c in pairs]

    def derivative(self, direction: Self) -> float:
        """Return the derivative of the objective in a direction."""
        own = sum(w * u.derivative(self._q[k][i], d) for k, i, w, u, d in self._along(direction))
        return float(total(self._system.comm, own))

    def fields(self, k: int) -> list[PrescribedField]:
        """Return control k at each of its stages, if it is a field."""
        return [u for u in self._stages[k] if isinstance(u, PrescribedField)]

    def _space_of_gradient(self, k: int) -> MomentSpace | None:
        """Return the moment space that holds the gradient by control k; `None` for amplitudes."""
        fields = self.fields(k)
        if not fields:
            return None
        own, degree = fields[0].operator.space, max(u.degree for u in fields)
        return moment_space(own.msh, own.on_cells, own.entities, degree, own.shape)

    def gradients(self) -> list[Gradient]:
        """Return the objective's gradient in L² by each control."""
        self._spaces = [self._space_of_gradient(k) for k in range(len(self._stages))]
        return [self._gradient(k, space) for k, space in enumerate(self._spaces)]

    def _gradient(self, k: int, space: MomentSpace | None) -> Gradient:
        by_stage = []
        for u, q in zip(self._stages[k], self._q[k], strict=True):
            if isinstance(u, PrescribedField):
                assert space is not None
                by_stage.append(u.gradient(q, space))
            else:
                by_stage.append(u.gradient(q))
        rows = self._by_interval(k, np.array(by_stage))
        each = rows if space is None else tuple(space.function(row, "gradient") for row in rows)
        return each if self._varies(k) else each[0]

    def entity_maps(self) -> list[mesh.EntityMap]:
        """Return those that a form needs in order to hold the last `gradients`."""
        return [each for space in self._spaces if space is not None for each in space.entity_maps]

    def descent(self) -> Descent:
        """Return the steepest descent from here. A step of length 1 is one of a fixed point."""
        system, control_map, zero = self._system, self._map_at_state, 0 * self._adjoint
        step = np.concatenate([row for rows in self._q for row in rows])
        step -= control_map.unclipped_coefficients(zero)
        rate = -dot(system.comm, self._adjoint[: system.size], system.load_of(self._state, step))

        def end(length: float) -> Array:
            scaled = control_map.with_alpha_times(1 / length) if length else control_map
            q = scaled.unclipped_near(self.coefficients) + length * step
            return scaled.fixed_at(q).at(zero).coefficients()

        return Descent(rate, end)
