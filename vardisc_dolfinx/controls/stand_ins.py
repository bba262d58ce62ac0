"""The coefficients of the controls' stand-ins, one stage at a time.

Those of a field at all times would take the memory of 6 state trajectories on triangles, and of 24
on tetrahedra.
"""

from functools import reduce

import numpy as np

from ..arrays import Array
from ..parallel import own_largest
from .combined import ControlValues
from .given import GivenControl
from .in_time import VaryingField


class StandIns:
    """Computes a varying field's coefficients at each call, and keeps those of other controls."""

    def __init__(self, values: ControlValues) -> None:
        self._operators = values.control_map.operators
        self._adjoint = values.adjoint
        self._kept = {
            k: load.coefficients()
            for k, (u, load) in enumerate(zip(self._operators, values.loads, strict=True))
            if not isinstance(u, VaryingField)
        }
        # By control and stage, the largest of the coefficients that have been computed.
        self._largest: dict[tuple[int, int], float] = {}

    def __call__(self, stage: int) -> Array:
        """Return the coefficients of all controls at a stage, one control after another."""
        each = [self._of(k, stage) for k in range(len(self._operators))]
        return each[0] if len(each) == 1 else np.concatenate(each)

    def _of(self, k: int, stage: int) -> Array:
        u = self._operators[k]
        if isinstance(u, VaryingField):
            coefficients = u.stage_coefficients(self._adjoint, stage)
            self._largest[k, stage] = own_largest(coefficients)
            return coefficients
        if not u.varies_in_time:
            return self._kept[k]
        size = u.size // len(u.data_of_stages if isinstance(u, GivenControl) else u.stages)
        return self._kept[k][stage * size : (stage + 1) * size]

    def load_term_sizes(self) -> Array:
        """Return the size of the terms in each entry of the load, after a call for each stage."""
        sizes = []
        for k, u in enumerate(self._operators):
            if isinstance(u, VaryingField):  # A field's bound needs no more of its coefficients.
                coefficients = np.array([self._largest[k, i] for i in range(len(u.stages))])
            else:
                coefficients = self._kept[k]
            sizes.append(u.load_term_sizes(coefficients))
        return reduce(np.add, sizes)
