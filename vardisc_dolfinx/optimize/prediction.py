"""Predict the solution for another alpha from the subspace alone, without a PDE solve.

A state y₀ and its adjoint are a point of the dual function for every alpha. At y₀ + V c, its
negative gradient by c is Wᵀ(B u + f - K y₀) - c, which takes only cuts.
"""

from dataclasses import replace

import numpy as np

from ..linalg.scope import Scope
from ..parallel import anywhere
from .iterate import Iterate
from .line_search import dual_search
from .subspace import Subspace

# The most Newton steps in the subspace. They end at one of this share of ‖u‖.
_SMALL_STEPS, _OF_NORM = 20, 1e-4


def predicted(start: Iterate, subspace: Subspace) -> Iterate:
    """Return the minimum of the dual function over an open subspace, from a paired iterate.

    Its state must be one that some controls have produced.
    """
    model, coordinates = start.model, np.zeros(len(subspace))
    iterate = replace(start, control_map=start.control_map.with_rough_rule())
    for _ in range(_SMALL_STEPS):
        with Scope() as scope:
            subspace.use(scope.own(iterate.controls.derivative()))
        residual = model.state_residual(start.state, iterate.controls.load)
        weights = subspace.newton_weights(subspace.of_load(residual) - coordinates)
        direction = subspace.direction(weights)
        size = iterate.control_map.norm_bound(direction.energy)
        t, iterate = dual_search(iterate, direction)
        coordinates += t * weights
        if anywhere(model.comm, t == 1 and 0 < size <= _OF_NORM * iterate.controls.norm):
            break
        if anywhere(model.comm, not weights.any()):
            break
    subspace.close()
    return replace(iterate, control_map=start.control_map)
