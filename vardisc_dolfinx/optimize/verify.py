"""The last check: do the state and the adjoint behind the error bound solve the user's forms?"""

import numpy as np

from ..arrays import Array
from ..errors import Breakdown
from ..linalg.operator import TermSizes
from ..parallel import largest
from .iterate import Iterate

# A residual passes at this size, relative to the terms of its row: some thousand roundings.
LEVEL = 1e-12
# Each round gains at least three digits, or has reached rounding.
_ROUNDS = 6


def verified(iterate: Iterate) -> Iterate:
    """The iterate, with y(u) and p(u) refined until both equations hold when assembled afresh."""
    model, controls, before = iterate.model, iterate.controls.coefficients(), np.full(2, np.inf)
    load_sizes = iterate.controls.load_sizes(controls)
    for _ in range(_ROUNDS):
        state, adjoint = iterate.produced_state, iterate.produced_adjoint
        # A sum has the rounding error of its larger term.
        sizes = model.term_sizes(
            np.maximum(abs(state), abs(iterate.state)),
            np.maximum(abs(adjoint), abs(iterate.adjoint)),
        )
        sizes.state_equation[:] += load_sizes
        found = _relative(iterate, model.assembled_residuals(state, adjoint, controls), sizes)
        failing = found > LEVEL
        if not failing.any():
            return iterate
        if (found > before / 2)[failing].all():
            break
        iterate, before = iterate.refined(), found
    failing &= found > 4 * _rounding(iterate, controls, sizes)
    if failing.any():
        k = int(failing.argmax())
        raise Breakdown(
            f"The {('state equation `F`', 'adjoint equation')[k]} does not hold at the answer: "
            f"assembled afresh, a row's residual is {found[k]:.1e} of its terms",
            "change no data during a solve",
        )
    return iterate


def misfits(iterate: Iterate, state: Array, adjoint: Array) -> Array:
    """Return each equation's largest residual for the iterate's controls, relative to its row."""
    model, controls = iterate.model, iterate.controls.coefficients()
    sizes = model.term_sizes(abs(state), abs(adjoint))
    sizes.state_equation[:] += iterate.controls.load_sizes(controls)
    return _relative(iterate, model.assembled_residuals(state, adjoint, controls), sizes)


def _relative(iterate: Iterate, defects: tuple[Array, Array], sizes: TermSizes) -> Array:
    pairs = zip(defects, (sizes.state_equation, sizes.adjoint_equation), strict=True)
    with np.errstate(over="ignore"):
        return np.array([largest(iterate.model.comm, r / np.maximum(s, 1e-300)) for r, s in pairs])


def _rounding(iterate: Iterate, controls: Array, sizes: TermSizes) -> Array:
    """The noise of the forms themselves, whose terms may cancel inside an integrand.

    A fourth difference over a short distance leaves nothing else of a smooth function.
    """
    model, state, adjoint = iterate.model, iterate.produced_state, iterate.produced_adjoint
    step = 1e-4 * np.random.default_rng(0).uniform(0.5, 1, len(state))
    first, second = model.zeros(), model.zeros()
    for k, weight in zip(range(-2, 3), (1, -4, 6, -4, 1), strict=True):
        moved = state + k * step * sizes.state, adjoint + k * step * sizes.adjoint
        defects = model.assembled_residuals(*moved, controls)
        first += weight * defects[0]
        second += weight * defects[1]
    return _relative(iterate, (first, second), sizes)
