"""The last check: do the state and the adjoint behind the error bound solve the user's forms?"""

from typing import TypeAlias

import numpy as np

from ..arrays import Array
from ..controls.stand_ins import StandIns
from ..errors import Breakdown
from ..linalg.operator import TermSizes
from ..memory import release_freed_memory
from ..parallel import largest
from .iterate import Iterate
from .model import Model

# A vector for the state equation, and one for the adjoint equation.
_Pair: TypeAlias = tuple[Array, Array]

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
    release_freed_memory(len(iterate.state))
    controls = StandIns(iterate.controls)
    before = np.full(len(_EQUATIONS), np.inf)
    for _ in range(_ROUNDS):
        sizes = _of_equations(_term_sizes(iterate))
        state, adjoint = iterate.produced_state, iterate.produced_adjoint
        residuals = _relative_residuals(iterate.model, state, adjoint, controls, sizes)
        del state, adjoint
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
    model, state, adjoint = iterate.model, iterate.state, iterate.adjoint
    sizes = _of_equations(model.term_sizes(abs(state), abs(adjoint)))
    return _relative_residuals(model, state, adjoint, StandIns(iterate.controls), sizes)[0]


def _term_sizes(iterate: Iterate) -> TermSizes:
    """Return the sizes for y(u) and p(u). A sum has the rounding error of its larger term."""
    return iterate.model.term_sizes(
        np.maximum(abs(iterate.produced_state), abs(iterate.state)),
        np.maximum(abs(iterate.produced_adjoint), abs(iterate.adjoint)),
    )


def _of_equations(sizes: TermSizes) -> _Pair:
    return sizes.state_equation, sizes.adjoint_equation


def _relative_residuals(
    model: Model, state: Array, adjoint: Array, controls: StandIns, sizes: _Pair
) -> Array:
    """Return the `_relative` residuals in a new assembly. The `sizes` gain those of the load."""
    residuals = model.assembled_residuals(state, adjoint, controls)
    sizes[0][:] += controls.load_term_sizes()
    return _relative(model, residuals, sizes)


def _relative(model: Model, residuals: _Pair, sizes: _Pair) -> Array:
    """Return for both equations the largest residual of a row, over the size of its terms."""
    with np.errstate(over="ignore"):
        for residual, size in zip(residuals, sizes, strict=True):
            residual /= np.maximum(size, 1e-300)
    return np.array([largest(model.comm, residual) for residual in residuals])


def _rounding(iterate: Iterate, controls: StandIns, of_equations: _Pair) -> Array:
    """Return the `_relative` noise of the forms themselves, whose terms may cancel in an integrand.

    It is a fourth difference over a short distance, which leaves nothing of a smooth function.
    """
    model, state, adjoint = iterate.model, iterate.produced_state, iterate.produced_adjoint
    sizes = _term_sizes(iterate)
    step = 1e-4 * np.random.default_rng(0).uniform(0.5, 1, len(state))
    of_state, of_adjoint = model.zeros(), model.zeros()
    for k, weight in zip(range(-2, 3), (1, -4, 6, -4, 1), strict=True):
        moved_state = state + k * step * sizes.state
        moved_adjoint = adjoint + k * step * sizes.adjoint
        residuals = model.assembled_residuals(moved_state, moved_adjoint, controls)
        of_state += weight * residuals[0]
        of_adjoint += weight * residuals[1]
    return _relative(model, (of_state, of_adjoint), of_equations)
