"""From a checked statement to compiled forms and discrete controls, for every kind of problem."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..arrays import Array
from ..controls.action import check_constraint_region, moment_degree, space_of_action
from ..controls.combined import ControlMap
from ..controls.discretize import DiscreteAmplitudes, DiscreteField
from ..controls.gap import Gap, Projectable
from ..forms.assembly import Assembler
from ..forms.blocks import INTERIOR, ArgumentPart, isolated
from ..forms.control_use import needs_coefficients
from ..forms.equation import Equation, action_of
from ..forms.statement import Cost, Statement
from ..jit import Jit
from ..modeling.controls import Amplitudes, Control
from ..spatial.layout import new_function


class Discretization:
    """The state equation at one stage, with its controls.

    Attributes:
        equation: The compiled forms.
        discretized: Whether the controls are given by coefficients. `DiscretizedControls` then
            reads them, and `controls` is empty.
        controls: For each control, what reads its data.
        fields: Those that are fields, by their place in `controls`.
    """

    def __init__(self, statement: Statement, costs: Sequence[Cost], jit: Jit) -> None:
        """`costs` are `J`, and the final cost if there is one."""
        self.statement = statement
        self.layout = statement.layout
        self.discretized = discretized = needs_coefficients(statement, costs)
        # The user's list mixes two kinds. This is the one place that tells them apart.
        projected = {} if discretized else dict(enumerate(statement.controls))
        fields = {k: u for k, u in projected.items() if isinstance(u, Control)}
        amplitudes = {k: u for k, u in projected.items() if isinstance(u, Amplitudes)}

        self._actions = {k: action_of(statement.physical, u) for k, u in fields.items()}
        spaces = {
            k: space_of_action(u, self._actions[k], statement.entity_maps)
            for k, u in fields.items()
        }
        for k, u in fields.items():
            check_constraint_region(spaces[k], action_of(statement.integrals, u))
        stand_ins = [
            new_function(spaces[k].Q) if k in fields else fem.Constant(u.msh, np.zeros(u.ufl_shape))
            for k, u in projected.items()
        ] or [new_function(statement.space_of(u, costs)) for u in statement.controls]
        maps = [*statement.entity_maps, *(m for Q in spaces.values() for m in Q.entity_maps)]
        self.assembler = Assembler(self.layout, statement.bcs, statement.trace, maps, jit)
        self.equation = Equation(statement, stand_ins, self.assembler, discretized)

        self.fields: dict[int, DiscreteField] = {}
        self.controls: list[DiscreteField | DiscreteAmplitudes] = []
        for k, stand_in in zip(projected, stand_ins, strict=False):
            forms = [self.equation.actions[k]]
            if self.equation.bilinear:
                forms.append(self.equation.cross_action(k))
            if k in fields:
                self.fields[k] = DiscreteField(
                    fields[k], stand_in, spaces[k], forms, self.assembler, statement.user_states
                )
                self.controls.append(self.fields[k])
            else:
                self.controls.append(
                    DiscreteAmplitudes(amplitudes[k], stand_in, forms, self.assembler)
                )

    @property
    def outdated(self) -> bool:
        """Whether a new `cost_weight` asks for moments of another degree."""
        return any(
            moment_degree(field.u, self._actions[k]) != field.space.degree
            for k, field in self.fields.items()
        )

    def restart_signature(self) -> tuple[Hashable, ...]:
        """Return the spaces, the controls' spaces or shapes, and the Dirichlet entries."""
        layout = self.layout
        controls = [
            self.fields[k].space.Q if k in self.fields else u.ufl_shape
            for k, u in enumerate(self.statement.controls)
        ]
        spaces, blocks = layout.spaces[: layout.user_blocks], len(layout.spaces)
        return *spaces, blocks, *controls, self.equation.bilinear, self.assembler.fixed.tobytes()

    def read(self) -> ControlMap:
        """Return the map of the controls at one stage, for the present data."""
        PETSc.garbage_cleanup(self.layout.comm)  # The couplings of earlier maps.
        return ControlMap(self.layout.comm, [control.read() for control in self.controls])

    def adjoint_for_minus_F(self, adjoint: Array) -> Array:
        """Return the adjoint of a stationary problem whose `F` has the other sign.

        The rows of a Dirichlet control and of a constraint's integral are no part of `F`.
        """
        layout = self.layout
        size = layout.user_size
        rows_of_F = self.assembler.on_rows(np.ones(layout.owned_size), INTERIOR)
        signs = np.ones(len(adjoint))
        signs[:size] -= 2 * rows_of_F[:size]
        return signs * adjoint

    def gaps(
        self, fields: Callable[[int], Iterable[Projectable]], visits: Iterable[object], stages: int
    ) -> Array:
        """Return what each constraint's integral misses, with a column for each of the `stages`.

        `fields(k)` gives control k at each stage, or once if it is stationary. Iterating over
        `visits` sets the forms to one stage after another.
        """
        result = np.zeros((len(self.statement.constraints), stages))
        each = [
            (number, gap.values(fields(k), self.statement.stationary[k]))
            for (number, k), gap in self.open_gaps().items()
        ]
        if not each:
            return result
        for stage, _ in enumerate(visits):
            for number, at_stages in each:
                result[number, stage] += next(at_stages)
        return result

    def open_gaps(self) -> dict[tuple[int, int], Gap]:
        """Return the gaps that may not be zero, by the numbers of the constraint and the field."""
        return {numbers: gap for numbers, gap in self._gaps.items() if not gap.vanishes}

    @cached_property
    def _gaps(self) -> dict[tuple[int, int], Gap]:
        """The gap of each field in each integral, by the numbers of constraint and field."""
        gaps = {}
        for number, block in self.statement.integral_blocks.items():
            test = ArgumentPart(block, INTERIOR).argument(self.layout.spaces[block])
            for k, field in self.fields.items():
                integral = isolated(self.equation.actions[k], {test: ufl.as_ufl(1.0)})
                if not integral.empty():
                    gaps[number, k] = Gap(field, integral, self.assembler)
        return gaps
