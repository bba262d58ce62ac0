"""From a control as the user declared it to its operator for the present data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Array
from ..forms.assembly import Assembler
from ..forms.blocks import substituted
from ..jit import Jit
from ..modeling.controls import Amplitudes, Control, positive
from ..modeling.data import UserField
from ..parallel import anywhere
from ..quadrature.law import Law
from .amplitudes import AmplitudeOperator, amplitude_bounds, finite_numbers
from .bounds import FieldBounds
from .coupling import Coupling, CouplingForm, LinearMap
from .field import FieldOperator, component_patches
from .moment_space import MomentSpace


class DiscreteAmplitudes:
    """Assembles each amplitude's load. `forms` are the action, and perhaps the cross action."""

    def __init__(
        self, u: Amplitudes, stand_in: fem.Constant, forms: Sequence[ufl.Form], assembler: Assembler
    ) -> None:
        self._u, self._comm = u, assembler.comm
        self._unit = fem.Constant(u.msh, np.zeros(u.ufl_shape))
        self._loads = [
            assembler.compile(substituted(f, {stand_in: self._unit}), "F") for f in forms
        ]

    def read(self) -> AmplitudeOperator:
        """The operator for the present data."""
        u, (m,) = self._u, self._u.ufl_shape
        alpha, reference = positive(u.alpha, "alpha"), finite_numbers(u.reference, "reference", m)
        bounds = amplitude_bounds(u.lower, u.upper, m)
        return AmplitudeOperator(self._comm, alpha, self._rows(), reference, bounds)

    def recoupled(self, operator: AmplitudeOperator) -> AmplitudeOperator:
        """Return the operator with its own data, and the loads of the present `F`."""
        return replace(operator, rows=self._rows())

    def _rows(self) -> Array:
        (m,), rows = self._u.ufl_shape, []
        for i in range(m):
            self._unit.value = np.arange(m) == i
            rows.append(np.concatenate([load.vector() for load in self._loads]))
        return np.array(rows)


class DiscreteField:
    """Samples the data of a field, and assembles its coupling whenever that has changed.

    Attributes:
        bounded: The object whose `lower` and `upper` are the bounds.
    """

    def __init__(
        self,
        u: Control,
        space: MomentSpace,
        forms: Sequence[CouplingForm],
        states: Sequence[fem.Function],
        jit: Jit,
    ) -> None:
        """`states` are the user's, on which no data of the control may depend."""
        self._u, self._space, self._forms, self._states = u, space, forms, states
        self._jit = jit
        self.bounded: Any = u
        self._compiled: dict[str, tuple[Any, UserField]] = {}
        self._last: FieldOperator | None = None

    def _data(self, name: str, value: Any, shape: tuple[int, ...], missing: float) -> UserField:
        known, field = self._compiled.get(name, (None, None))
        if field is None or known is not value or not isinstance(value, ufl.core.expr.Expr):
            field = UserField(value, name, self._u.msh, shape, missing, self._states, self._jit)
            self._compiled[name] = value, field
        return field

    def read(self) -> FieldOperator:
        """The operator for the present data."""
        u, space, shape = self._u, self._space, self._u.ufl_shape
        alpha, sparsity = positive(u.alpha, "alpha"), positive(u.sparsity, "sparsity", or_zero=True)
        bounds = FieldBounds(
            self._data("lower", self.bounded.lower, shape, -np.inf),
            self._data("upper", self.bounded.upper, shape, np.inf),
        )
        weight = None if u.cost_weight is None else self._data("cost_weight", u.cost_weight, (), 1)
        reference = self._data("reference", u.reference, shape, 0.0)
        parts = component_patches(space, bounds, reference, weight)
        # The margin keeps the control exactly zero where sparsity equals |p| up to rounding.
        law = Law(sparsity / alpha * (1 + 1e-13))
        return self.recoupled(FieldOperator(space, alpha, law, parts))

    def recoupled(self, field: FieldOperator) -> FieldOperator:
        """Return the field with its own data, and the coupling of the present `F`."""
        last, self._last = self._last, None
        changed = last is None or not all(
            np.array_equal(new.density.field, old.density.field)
            for new, old in zip(field.parts, last.parts, strict=True)
        )
        coupling: LinearMap
        if anywhere(self._u.msh.comm, changed) or any(f.compiled.stale() for f in self._forms):
            densities = [part.density for part in field.parts[:: self._space.size]]
            coupling = Coupling.beside([form.assemble(densities) for form in self._forms])
        else:
            assert last is not None and last.coupling is not None
            coupling = last.coupling
        self._last = replace(field, coupling=coupling)
        return self._last
