"""The controls as the user gets them."""

from typing import TypeAlias

import numpy as np

from ..arrays import Array
from ..controls.field import FieldValue
from ..controls.given import NodalValue
from ..quadrature.cuts import Accuracy
from ..spatial.layout import Layout
from .discretized import DiscretizedField
from .in_time import Projections
from .projection import Projection

#: A control at one time: a `Projection` for a `Control`, and an array for `Amplitudes`.
ControlResult: TypeAlias = Projection | Array
#: A control of any problem. In time, it is a tuple of `Projection`s or an array with a row for each
#: interval, unless it is stationary.
ControlSeries: TypeAlias = ControlResult | Projections


def control_result(value: FieldValue | NodalValue | Array, layout: Layout) -> ControlResult:
    """Return what the user gets for the `value` of an operator, whose states have this layout."""
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, NodalValue):
        return DiscretizedField(value)
    return Projection(value.operator.with_accuracy(Accuracy.FINE), layout, value.adjoint)
