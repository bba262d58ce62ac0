"""The last check: do the state and the adjoint behind the error bound solve the user's forms?"""

import numpy as np

from ..arrays import Array
from ..errors import Breakdown
from ..linalg.operator import TermSizes
from ..parallel import largest
from .iterate import Iterate

#: A residual passes at this size, relative to the terms of its row: some thousand roundings.
RESIDUAL_TOLERANCE = 1e-12
# Each round of refinement gains at least three digits, or has reached rounding.
_ROUNDS = 6
_EQUATIONS = "state equation `F`", "adjoint equation"


def verified(iterate: Iterate) -> Iterate:
    """Return the iterate, with y(u) and p(u) refined until both equations hold in a new assembly.

    Raises:
        Breakdown: One of them fails by more than the rounding error of its forms.
    """
    model, controls = iterate.model, iterate.controls.coefficients()
    load_sizes = iterate.controls.load_term_sizes(controls)
    before = np.full(len(_EQUATIONS), np.inf)
    for _ in range(_ROUNDS):
        state, adjoint = iterate.produced_state, iterate.produced_adjoint
        # A sum has the rounding error of its larger term.
        sizes = model.term_sizes(
            np.maximum(abs(state), abs(iterate.state)),
            np.maximum(abs(adjoint), abs(iterate.adjoint)),
        )
        sizes.state_equation[:] += load_sizes
        residuals = _relative(iterate, model.assembled_residuals(state, adjoint, controls), sizes)
        failing = residuals > RESIDUAL_TOLERANCE
        if not failing.any():
            return iterate
        stalled = residuals > before / 2
        if stalled[failing].all():
            break
        iterate, before = iterate.refined(), residuals
    failing &= residuals > 4 * _rounding(iterate, controls, sizes)
    if failing.any():
        k = int(failing.argmax())
        raise Breakdown(
            f"The {_EQUATIONS[k]} does not hold at the answer: "
            f"assembled afresh, a row's residual is {residuals[k]:.1e} of its terms",
            "change no data during a solve",
        )
    return iterate


def relative_state_residual(iterate: Iterate) -> float:
    """Return how far the iterate's own y is from solving `F` for its controls, in the worst row."""
    model, controls = iterate.model, iterate.controls.coefficients()
    sizes = model.term_sizes(abs(iterate.state), abs(iterate.adjoint))
    sizes.state_equation[:] += iterate.controls.load_term_sizes(controls)
    residuals = model.assembled_residuals(iterate.state, iterate.adjoint, controls)
    return _relative(iterate, residuals, sizes)[0]


def _relative(iterate: Iterate, residuals: tuple[Array, Array], sizes: TermSizes) -> Array:
    """Return for both equations the largest residual of a row, over the size of its terms."""
    pairs = zip(residuals, (sizes.state_equation, sizes.adjoint_equation), strict=True)
    with np.errstate(over="ignore"):
        return np.array([largest(iterate.model.comm, r / np.maximum(s, 1e-300)) for r, s in pairs])


def _rounding(iterate: Iterate, controls: Array, sizes: TermSizes) -> Array:
    """Return the `_relative` noise of the forms themselves, whose terms may cancel in an integrand.

    It is a fourth difference over a short distance, which leaves nothing of a smooth function.
    """
    model, state, adjoint = iterate.model, iterate.produced_state, iterate.produced_adjoint
    step = 1e-4 * np.random.default_rng(0).uniform(0.5, 1, len(state))
    of_state, of_adjoint = model.zeros(), model.zeros()
    for k, weight in zip(range(-2, 3), (1, -4, 6, -4, 1), strict=True):
        moved_state = state + k * step * sizes.state
        moved_adjoint = adjoint + k * step * sizes.adjoint
        residuals = model.assembled_residuals(moved_state, moved_adjoint, controls)
        of_state += weight * residuals[0]
        of_adjoint += weight * residuals[1]
    return _relative(iterate, (of_state, of_adjoint), sizes)
