"""From a checked statement to compiled forms and discrete controls, for every kind of problem."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..arrays import Array
from ..controls.action import check_inside, moment_degree, space_of_action
from ..controls.amplitudes import AmplitudeOperator
from ..controls.combined import ControlMap, ControlValues
from ..controls.coupling import CouplingForm
from ..controls.discretize import DiscreteAmplitudes, DiscreteField
from ..controls.gap import Gap
from ..forms.assembly import Assembler
from ..forms.blocks import INTERIOR, ArgumentPart, isolated
from ..forms.equation import Equation, action_of
from ..forms.statement import Statement
from ..io.record import Record
from ..jit import Jit
from ..modeling.controls import Amplitudes, Control
from ..spatial.layout import new_function


class Discretization:
    """The state equation with its controls.

    Attributes:
        equation: The compiled forms.
        controls: For each control, what reads its data.
    """

    def __init__(self, statement: Statement, jit: Jit) -> None:
        self.statement, self.layout, maps = statement, statement.layout, statement.entity_maps
        self._fields = {
            k: (u, action_of(statement.physical, u))
            for k, u in enumerate(statement.controls)
            if isinstance(u, Control)
        }
        self._spaces = spaces = {
            k: space_of_action(u, action, maps, jit) for k, (u, action) in self._fields.items()
        }
        for k, space in spaces.items():
            check_inside(space, action_of(statement.integrals, statement.controls[k]))
        stand_ins = [
            new_function(spaces[k].Q) if k in spaces else fem.Constant(u.msh, np.zeros(u.ufl_shape))
            for k, u in enumerate(statement.controls)
        ]
        maps = [*maps, *(m for space in spaces.values() for m in space.entity_maps)]
        self.assembler = assembler = Assembler(
            self.layout, statement.bcs, statement.trace, maps, jit
        )
        self.equation = equation = Equation(statement, stand_ins, assembler)
        self.controls: list[DiscreteField | DiscreteAmplitudes] = []
        for k, (u, stand_in) in enumerate(zip(statement.controls, stand_ins, strict=True)):
            forms = [
                equation.actions[k],
                *([equation.cross_action(k)] if equation.bilinear else []),
            ]
            if isinstance(u, Control):
                couplings = [CouplingForm(f, stand_in, spaces[k], assembler) for f in forms]
                self.controls.append(DiscreteField(u, spaces[k], couplings, statement.given, jit))
            elif isinstance(u, Amplitudes):
                self.controls.append(DiscreteAmplitudes(u, stand_in, forms, assembler))

    @property
    def outdated(self) -> bool:
        """Whether a new `cost_weight` asks for moments of another degree."""
        return any(moment_degree(*self._fields[k]) != Q.degree for k, Q in self._spaces.items())

    def kind(self) -> tuple[Any, ...]:
        """What must be equal for one run to go on from the notes of another."""
        controls = [getattr(u, "function_space", u.ufl_shape) for u in self.equation.stand_ins]
        spaces, hidden = self.layout.spaces[: self.layout.shown], len(self.layout.spaces)
        return *spaces, hidden, *controls, self.equation.bilinear, self.assembler.fixed.tobytes()

    def record(self, values: ControlValues, times: Any, state: Array, point: Array) -> Record:
        """That of this whole state, and of controls that were read at the state `point`."""
        vectors = {"state": state, "adjoint": values.adjoint}
        vectors |= {"point": point} if self.equation.bilinear else {}
        amplitudes = [
            u.coefficients(values.adjoint) if isinstance(u, AmplitudeOperator) else None
            for u in values.controls.operators
        ]
        numbers = {"marks": [values.norm, values.cost], "amplitudes": amplitudes}
        return Record(self.layout, self.description(times), vectors, numbers)

    def description(self, times: Any) -> dict[str, Any]:
        """What must be equal for one problem to read the file of another."""
        statement, controls = self.statement, []
        for u, stationary in zip(statement.controls, statement.stationary, strict=True):
            kind = "stationary " * (stationary and len(times) > 0) + type(u).__name__
            controls.append(
                f"{kind} of shape {u.ufl_shape}" + " times the state" * self.equation.bilinear
            )
        constraints = [
            f"{'form' if isinstance(c.quantity, ufl.Form) else 'state'} {c.when}"
            for c in statement.constraints
        ]
        return {
            "controls": controls,
            "constraints": constraints,
            "times": np.asarray(times).tolist(),
        }

    def read(self, first: Sequence[Any] | None = None) -> ControlMap:
        """Return the controls' map for the present data.

        In time, a stationary control keeps the data of its operator at the `first` stage.
        """
        PETSc.garbage_cleanup(self.layout.comm)
        operators = [
            control.recoupled(first[k]) if first and stationary else control.read()
            for k, (control, stationary) in enumerate(
                zip(self.controls, self.statement.stationary, strict=True)
            )
        ]
        return ControlMap(self.layout.comm, operators)

    def for_minus_F(self, adjoint: Array) -> Array:
        """Return the adjoint of a stationary problem whose `F` has the other sign."""
        size = self.layout.owned[self.layout.shown - 1].stop
        signs = np.ones(len(adjoint))
        signs[:size] -= 2 * self.assembler.on_rows(np.ones(self.layout.owned_size), INTERIOR)[:size]
        return signs * adjoint

    @cached_property
    def _gaps(self) -> list[tuple[int, int, Gap]]:
        """For each field in a constraint's integral: the constraint's number, its own, the gap."""
        found = []
        for number, block in self.statement.integral_blocks.items():
            test = ArgumentPart(block, INTERIOR).argument(self.layout.spaces[block])
            for k, (u, _) in self._fields.items():
                integral = isolated(self.equation.actions[k], {test: ufl.as_ufl(1.0)})
                if not integral.empty():
                    stand_in, space = self.equation.stand_ins[k], self._spaces[k]
                    found.append((number, k, Gap(u, stand_in, space, integral, self.assembler)))
        return found

    def gaps(self, values: ControlValues, visits: Iterable[Any], stages: int) -> Array:
        """Return what each constraint's integral misses, with a column for each stage.

        `visits` sets the forms to one stage after another.
        """
        result = np.zeros((len(self.statement.constraints), stages))
        each = [
            (number, gap.values(values.controls.operators[k], values.adjoint))
            for number, k, gap in self._gaps
            if not gap.vanishes
        ]
        for stage, _ in enumerate(visits if each else ()):
            for number, series in each:
                result[number, stage] += next(series)
        return result
