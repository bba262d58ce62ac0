"""The user's fields at the nodes of a Lagrange or DG space."""

from collections.abc import Sequence

import numpy as np

from ..arrays import EPS, UNBOUNDED, Array
from ..errors import InputError
from ..modeling.data import UserField
from ..parallel import anywhere, collectively, largest
from ..spatial.components import Component
from ..spatial.layout import Layout
from ..spatial.patch import Patch
from .bounds import FieldBounds

# Bounds that meet, such as sin(πx) and 0, may cross by rounding: by this share of their size.
_ROUNDING = 16 * EPS


def lower_to(
    local: Array,
    field: UserField,
    sign: int,
    components: Sequence[Component],
    patches: Sequence[Patch],
) -> None:
    """Lower a local vector to `sign` times the field, at the nodes of some components on patches.

    A node at a jump thus takes the least value. Does not communicate.
    """
    for patch in patches:
        for k, component in enumerate(components):
            nodes, points = component.nodes_on(patch)
            dofs = component.dofmap[patch.cells][:, nodes].T
            values = sign * field.sample(patch, points[:, None])[k]
            np.minimum.at(local, dofs, np.broadcast_to(values, dofs.shape))


def nodal_values(
    field: UserField,
    layout: Layout,
    components: Sequence[Component],
    patches: Sequence[Patch],
    sign: int = 1,
) -> Array:
    """Return the owned nodal values of a field. At a jump, `sign` times the value is the least."""
    local = np.full(len(layout.zeros()), np.inf)
    with collectively(layout.comm), np.errstate(invalid="ignore"):
        lower_to(local, field, sign, components, patches)
        if np.isnan(local).any():
            raise InputError(f"`{field.name}` is NaN somewhere: give numbers.")
    return -sign * layout.max_over_ranks(-local)


def nodal_bounds(
    bounds: FieldBounds, layout: Layout, components: Sequence[Component], patches: Sequence[Patch]
) -> tuple[Array, Array]:
    """Return both bounds at the owned nodes, checked. A missing one is `±UNBOUNDED`."""
    lower = np.maximum(nodal_values(bounds.lower, layout, components, patches, -1), -UNBOUNDED)
    upper = np.minimum(nodal_values(bounds.upper, layout, components, patches), UNBOUNDED)
    both = np.r_[lower, upper]
    size = largest(layout.comm, both[abs(both) < UNBOUNDED])
    if anywhere(layout.comm, (lower - upper > _ROUNDING * size).any()):
        raise InputError(
            "`lower` is above `upper` at a node of `space`: make lower ≤ upper everywhere. Where "
            "a bound jumps, a node takes the tighter value."
        )
    return lower, np.maximum(lower, upper)
