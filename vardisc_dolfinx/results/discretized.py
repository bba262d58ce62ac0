"""A discretized control field, as the user gets it."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh

from ..aliases import Expr
from ..controls.field import FieldOperator
from ..controls.given import NodalValue, set_sizes
from ..modeling.data import UserField
from ..parallel import anywhere, total
from ..quadrature.law import SetSizes
from .clip import Standalone


class DiscretizedField(Standalone):
    """A `Projection` that is a finite element function."""

    def __init__(self, value: NodalValue) -> None:
        self._value = value
        self._layout = value.control.nodal_layout
        self._space = self._layout.spaces[0]
        self._integral = value.control.integral
        self._adjoint = np.zeros(0)
        self._comm = self._space.mesh.comm

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self._space.mesh

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values."""
        return tuple(self._space.value_shape)

    @property
    def function(self) -> fem.Function:
        """The control, as a new Function of its `space`."""
        return self._value.control.function(self._value.arguments[0], "control")

    @property
    def l2_projection(self) -> fem.Function:
        """The same as `function`."""
        return self.function

    @property
    def entity_maps(self) -> list[EntityMap]:
        """Empty, since `function` lives on the control's own mesh."""
        return []

    @property
    def expr(self) -> Expr:
        """The same as `function`."""
        return self.function

    def set_sizes(self) -> SetSizes:
        """Return the volumes that belong to the nodes at either bound, and to those between."""
        own = set_sizes(self._value.arguments, self._value.data.volumes)
        return SetSizes(*total(self._comm, own).tolist())

    @cached_property
    def _field(self) -> FieldOperator:  # type: ignore[override]
        """The function on each cell or facet. Bounds mark its sets, where they cannot clip it."""
        control, field = self._value.control, self._value.data.field
        assert field is not None
        x, lower, upper = self._value.arguments
        obeys = not anywhere(self._comm, ((x < lower) | (x > upper)).any())
        bounded = obeys and control.layout is control.nodal_layout
        arguments = self._value.arguments if bounded else self._value.arguments[:1]
        given = [
            UserField(control.function(each, "u"), "u", self.mesh, self.shape) for each in arguments
        ]
        q, bounds = [], []
        for part in field.parts:
            nodes = part.element.nodes[:, None]
            own, *both = (f.sample(part.patch, nodes)[part.component] for f in given)
            q.append(own)
            bounds.append(both or part.bounds)
        return field.with_unclipped(q, bounds)
