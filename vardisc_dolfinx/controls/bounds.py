"""Turn the user's bounds into fields, and check them."""

from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, UNBOUNDED, Array
from ..errors import InputError
from ..modeling.data import UserField
from ..quadrature.element import Element
from ..spatial.patch import Patch

# Bounds that meet, such as sin(πx) and 0, may cross by rounding: by this share of their size.
_ROUNDING = 16 * EPS


@dataclass(frozen=True)
class FieldBounds:
    """The lower and upper bounds of a field of some shape."""

    lower: UserField
    upper: UserField

    def interpolate(self, patch: Patch, element: Element) -> list[list[Array]]:
        """Return `[lower, upper]` of each component at the nodes of `element`.

        Each entity interpolates on its own. That keeps jumps, and leaves a Function of the
        element's degree as it is. Raises if the bounds cross. Does not communicate.
        """
        nodes = element.nodes[:, None]
        lowers = [finite_bound(a, "lower") for a in self.lower.sample(patch, nodes)]
        uppers = [finite_bound(b, "upper") for b in self.upper.sample(patch, nodes)]
        pairs = []
        for k, (lower, upper) in enumerate(zip(lowers, uppers, strict=True)):
            size = max(np.abs(b[np.abs(b) < UNBOUNDED]).max(initial=0.0) for b in (lower, upper))
            excess = lower - upper
            if excess.max() > _ROUNDING * size:
                node, entity = np.unravel_index(excess.argmax(), excess.shape)
                x = patch.coordinates(nodes)[:, node, entity]
                which = f" in component {k}" if len(lowers) > 1 else ""
                raise InputError(
                    f"`lower` is above `upper` by {excess.max():.3g}{which} at x = "
                    f"({', '.join(f'{c:.6g}' for c in x)}): make lower ≤ upper everywhere."
                )
            if excess.max() > 0:
                upper = np.maximum(lower, upper)
            pairs.append([lower, upper])
        return pairs


def finite_bound(field: Array, name: str) -> Array:
    """Return the bound "lower" or "upper", with `±UNBOUNDED` on the entities where it is absent.

    `field` has shape `(nodes, entities)`. On each entity it must be finite, or absent as a whole.
    """
    absent = -np.inf if name == "lower" else np.inf
    is_finite = np.isfinite(field).all(axis=0)
    is_absent = (field == absent).all(axis=0)
    if not (is_finite | is_absent).all():
        raise InputError(
            f"`{name}` is NaN or infinite somewhere: give finite values, or for no bound None or "
            f"{absent} (on whole cells)."
        )
    return np.clip(field, -UNBOUNDED, UNBOUNDED)
