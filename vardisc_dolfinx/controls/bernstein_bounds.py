"""The bounds of a discretized control, as bounds on its Bernstein coefficients."""

from collections.abc import Sequence

import numpy as np

from ..arrays import UNBOUNDED, Array, Mask
from ..parallel import collectively
from ..quadrature.element import gauss_rule
from ..spatial.bernstein_basis import BernsteinBasis
from ..spatial.patch import Patch
from .bounds import FieldBounds

# A bound jumps inside a cell if its interpolant misses it by this share of its range there.
_JUMP = 0.1
# Differences of this share of a bound's size are rounding.
_ROUNDING = 1e-12


def bernstein_bounds(
    bounds: FieldBounds, basis: BernsteinBasis, cells: Sequence[Patch]
) -> tuple[Array, Array]:
    """Return both bounds of the owned coefficients. Where cells differ, the tighter one counts."""
    layout = basis.layout
    dofmap, nodal = layout.spaces[0].dofmap, basis.nodal_layout.spaces[0].element.basix_element
    inside = gauss_rule(nodal.cell_type, 2 * nodal.degree)[0]
    points = np.concatenate([nodal.points, inside])[:, None]
    to_inside = nodal.tabulate(0, inside)[0, ..., 0]
    minus_lower, upper = np.full((2, len(layout.zeros())), UNBOUNDED)
    with collectively(layout.comm), np.errstate(invalid="ignore"):
        for patch in cells:
            lowers, uppers = (side.sample(patch, points) for side in (bounds.lower, bounds.upper))
            for k, (a, b) in enumerate(zip(lowers, uppers, strict=True)):
                samples = np.array([np.broadcast_to(x, (len(points), len(patch))) for x in (-a, b)])
                own = _on_cells(np.minimum(samples, UNBOUNDED), basis, to_inside)
                for whole, part in zip((minus_lower, upper), own, strict=True):
                    np.minimum.at(whole, dofmap.bs * dofmap.list[patch.cells].T + k, part)
    lower, upper = layout.max_over_ranks(-minus_lower), -layout.max_over_ranks(-upper)
    middle = (lower + upper) / 2
    return np.where(lower > upper, middle, lower), np.where(lower > upper, middle, upper)


def _on_cells(samples: Array, basis: BernsteinBasis, to_inside: Array) -> Array:
    """Return the bounds of each cell's coefficients, with shape `(2, coefficients, cells)`.

    `samples` has -lower and upper at the nodes, and then at some points inside the cells. As a rule
    the result is the coefficients of their interpolants. But those overshoot at a jump, and may
    cross where the bounds nearly meet. There a coefficient takes the tightest bound among the nodes
    that its basis function reaches, so that the control still obeys them at every node.
    """
    values, inside = np.split(samples, [len(basis.to_values)], axis=1)
    spread = np.ptp(samples, axis=1)
    exact = np.where(spread[:, None] == 0, values, basis.from_values @ values)
    misfit = abs(to_inside @ (values - values[:, :1]) - (inside - values[:, :1])).max(axis=1)
    is_partly_absent = (samples.max(axis=1) == UNBOUNDED) & (spread > 0)
    is_rough = (misfit > _JUMP * spread + _ROUNDING * abs(values[:, 0])) | is_partly_absent
    is_rough |= (exact.sum(axis=0) < -_ROUNDING * abs(exact).max(axis=(0, 1))).any(axis=0)
    tightest = np.stack(
        [values[:, reached > 0].min(axis=1) for reached in basis.to_values.T], axis=1
    )
    # Equal bounds on a whole vertex, edge, face or cell fix its coefficients.
    is_fixed: Mask = ~((basis.from_values != 0) @ (values.sum(axis=0) != 0))
    return np.where(is_rough[:, None] & ~is_fixed, tightest, exact)
