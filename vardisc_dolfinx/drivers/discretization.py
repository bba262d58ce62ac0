"""From a checked statement to compiled forms and discrete controls, for every kind of problem."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..arrays import Array
from ..controls.action import check_inside, space_of_action
from ..controls.amplitudes import AmplitudeMap
from ..controls.combined import Controls, ControlValues
from ..controls.coupling import CouplingForm
from ..controls.discretize import DiscreteAmplitudes, DiscreteField
from ..declared.controls import Amplitudes, Control
from ..errors import InputError
from ..pde.assembly import Assembler
from ..pde.equation import Equation, action_of
from ..pde.statement import Statement
from ..results.projection import Projection
from ..results.record import Record
from ..spatial.layout import new_function


class Discretization:
    """The state equation with its controls.

    Attributes:
        equation: The compiled forms.
        controls: For each control, what reads its data.
    """

    def __init__(
        self,
        statement: Statement,
        form_compiler_options: dict[str, Any] | None,
        jit_options: dict[str, Any] | None,
    ) -> None:
        self.statement, self.layout, maps = statement, statement.layout, statement.entity_maps
        spaces = {
            k: space_of_action(u, action_of(statement.physical, u), maps)
            for k, u in enumerate(statement.controls)
            if isinstance(u, Control)
        }
        for k, space in spaces.items():
            check_inside(space, action_of(statement.integrals, statement.controls[k]))
        stand_ins = [
            new_function(spaces[k].Q) if k in spaces else fem.Constant(u.msh, np.zeros(u.ufl_shape))
            for k, u in enumerate(statement.controls)
        ]
        maps = [*maps, *(m for space in spaces.values() for m in space.entity_maps)]
        self.assembler = assembler = Assembler(
            self.layout, statement.bcs, statement.trace, maps, form_compiler_options, jit_options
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
                self.controls.append(DiscreteField(u, spaces[k], couplings, statement.given))
            elif isinstance(u, Amplitudes):
                self.controls.append(DiscreteAmplitudes(u, stand_in, forms, assembler))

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
            u.coefficients(values.adjoint) if isinstance(u, AmplitudeMap) else None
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

    def read(self) -> Controls:
        """The controls' map for the present data."""
        PETSc.garbage_cleanup(self.layout.comm)
        return Controls(self.layout.comm, [control.read() for control in self.controls])

    def given(self, controls: Controls, initial: Any) -> Array:
        """The coefficients for the argument `initial`."""
        count = len(self.controls)
        # For a single control, a list of numbers or expressions holds its components.
        listed = isinstance(initial, list | tuple) and (
            count > 1 or any(isinstance(u, Projection | np.ndarray) for u in initial)
        )
        each = list(initial) if listed else [initial] * count
        if len(each) != count:
            raise InputError(f"`initial` has {len(each)} entries: give one for each control.")
        return controls.given([u.expr if isinstance(u, Projection) else u for u in each])
