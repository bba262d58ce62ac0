"""Call the kernels on a single cell, so that Numba loads or compiles them."""

from functools import cache

import numpy as np

from .clipped import Clipped
from .density import Density
from .element import Element, lagrange
from .law import Law


@cache
def warm_up(element: Element, weight_degree: int = 0) -> None:
    """Run each kernel that a solve needs for this element, and for a weight of this degree."""
    weight = lagrange(element.cell, weight_degree)
    density = Density(weight, np.ones((weight.size, 1)))
    q = element.nodes.sum(axis=1, keepdims=True)
    u = Clipped(element, density, density, Law(), [q, np.full((1, 1), 0.3), np.full((1, 1), 0.7)])
    u.integrals()
    u.defect_squared(2 * q)
    u.inactive_mass().square(q)
