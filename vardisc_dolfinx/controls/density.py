"""The volume element of a patch, perhaps with a weight."""

import basix
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..modeling.data import UserField
from ..quadrature.density import Density
from ..quadrature.element import gauss_rule
from ..spatial.patch import Patch

# Curved surfaces have a square root in their volume element. It is interpolated up to this degree.
_MAX_DEGREE = 12
# By dimension, the highest degree to which a cost's weight is resolved.
_WEIGHT_DEGREE = (0, 6, 5, 3)


def volume_of(patch: Patch) -> Density:
    """The volume element of the lowest degree that fits. Does not communicate."""
    centre = patch.element(0)
    if not centre.tdim or patch.msh.ufl_domain().is_piecewise_linear_simplex_domain():
        return Density(centre, _sample(patch, centre.nodes))
    flat = centre.tdim == patch.msh.geometry.dim
    exact = centre.tdim * patch.msh.geometry.cmaps[0].degree - (
        centre.tdim if centre.simplex else 1
    )
    probes = gauss_rule(centre.cell, 2 * exact + 1 if flat else 7)[0]
    values = _sample(patch, probes)
    for degree in range((exact if flat else _MAX_DEGREE) + 1):
        element = patch.element(degree)
        field = _sample(patch, element.nodes)
        misfit = np.abs(element.evaluate(field, probes[:, None]) / values - 1).max()
        if misfit < 1e-12:
            break
    if not misfit < 1e-7:
        raise InputError("The mesh has cells that are inverted or too curved: refine or mend it.")
    return Density(element, np.ascontiguousarray(field))


def weighted(volume: Density, patch: Patch, weight: UserField) -> Density:
    """The volume element times `weight`, projected to the lowest degree that fits.

    The weight is sampled inside the entities only: it may jump or vanish on their borders.
    """
    most = volume.element.degree + _WEIGHT_DEGREE[volume.element.tdim]
    points, weights = gauss_rule(volume.element.cell, 2 * most + 2)
    values = weight.finite_sample(patch, points[:, None])[0]
    if not (values > 0).all():
        raise InputError("`cost_weight` is not positive inside every cell: make it so.")
    values = values * volume.element.evaluate(volume.field, points[:, None])
    for degree in range(volume.element.degree, most + 1):
        element = patch.element(degree)
        basis = element.tabulate(points)
        samples = np.broadcast_to(values, (len(points), len(patch)))
        field = np.linalg.solve(element.mass, basis.T * weights) @ samples
        if (np.abs(basis @ field - samples) <= 1e-13 * samples.max(axis=0)).all():
            return Density(element, np.ascontiguousarray(field))
    # Where the projection of a rough weight overshoots, it is drawn towards its mean.
    mean = weights @ samples
    least = np.minimum((basis @ field).min(axis=0), field.min(axis=0)).clip(max=0.0)
    return Density(element, mean + (field - mean) * mean / (mean - least))


def _sample(patch: Patch, points: Array) -> Array:
    element = patch.element(0)
    if not element.tdim:
        return np.ones((1, len(patch)))
    return _spanned(patch.tangents(points[:, None])) * basix.cell.volume(element.cell)


def _spanned(t: Array) -> Array:
    """The volume spanned by vectors of shape `(tdim, gdim, ...)`, without squaring a sliver."""
    if len(t) == 1:
        return np.linalg.norm(t[0], axis=0)
    if t.shape[1] == 2:
        return np.abs(t[0, 0] * t[1, 1] - t[0, 1] * t[1, 0])
    normal = np.array([t[0, i - 2] * t[1, i - 1] - t[0, i - 1] * t[1, i - 2] for i in range(3)])
    return np.linalg.norm(normal, axis=0) if len(t) == 2 else np.abs((normal * t[2]).sum(axis=0))
