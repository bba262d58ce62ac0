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
# Its relative error is sampled with the Gauss rule of this degree.
_CHECK_DEGREE = 7
# The relative error at which a volume element's degree stops rising, and the most that is allowed.
_VOLUME_TOLERANCE = 1e-12
_VOLUME_LIMIT = 1e-7
# By dimension, the highest degree to which a cost's weight is resolved.
_WEIGHT_DEGREE = (0, 6, 5, 3)
# The relative error at which the degree of a weighted volume element stops rising.
_WEIGHT_TOLERANCE = 1e-13


def volume_element(patch: Patch) -> Density:
    """Return the volume element, interpolated to the lowest degree that fits.

    Does not communicate.
    """
    constant = patch.element(0)
    tdim = constant.tdim
    if tdim == 0 or patch.msh.ufl_domain().is_piecewise_linear_simplex_domain():
        return Density(constant, _volume_element_at(patch, constant.nodes))
    if tdim == patch.msh.geometry.dim:  # The Jacobian's determinant is a polynomial.
        map_degree = patch.msh.geometry.cmaps[0].degree
        highest = tdim * (map_degree - 1) if constant.simplex else tdim * map_degree - 1
        check_degree = 2 * highest + 1
    else:
        highest = _MAX_DEGREE
        check_degree = _CHECK_DEGREE
    points = gauss_rule(constant.cell, check_degree)[0]
    values = _volume_element_at(patch, points)
    for degree in range(highest + 1):
        element = patch.element(degree)
        field = _volume_element_at(patch, element.nodes)
        misfit = np.abs(element.evaluate(field, points[:, None]) / values - 1).max()
        if misfit < _VOLUME_TOLERANCE:
            break
    if not misfit < _VOLUME_LIMIT:  # A NaN fails too.
        raise InputError("The mesh has cells that are inverted or too curved: refine or mend it.")
    return Density(element, np.ascontiguousarray(field))


def weighted(volume: Density, patch: Patch, weight: UserField) -> Density:
    """Return the volume element times `weight`, projected in L² to the lowest degree that fits.

    The weight is sampled inside the entities only: it may jump or vanish on their borders.
    """
    highest = volume.element.degree + _WEIGHT_DEGREE[volume.element.tdim]
    points, gauss_weights = gauss_rule(volume.element.cell, 2 * highest + 2)
    values = weight.finite_sample(patch, points[:, None])[0]
    if not (values > 0).all():
        raise InputError("`cost_weight` is not positive inside every cell: make it so.")
    values = values * volume.element.evaluate(volume.nodal, points[:, None])
    samples = np.broadcast_to(values, (len(points), len(patch)))
    for degree in range(volume.element.degree, highest + 1):
        element = patch.element(degree)
        basis = element.tabulate(points)
        field = np.linalg.solve(element.mass, basis.T * gauss_weights) @ samples
        if (np.abs(basis @ field - samples) <= _WEIGHT_TOLERANCE * samples.max(axis=0)).all():
            return Density(element, np.ascontiguousarray(field))
    # Where the projection of a rough weight overshoots below zero, it is drawn towards its mean.
    mean = gauss_weights @ samples
    least = np.minimum((basis @ field).min(axis=0), field.min(axis=0)).clip(max=0.0)
    return Density(element, mean + (field - mean) * mean / (mean - least))


def _volume_element_at(patch: Patch, points: Array) -> Array:
    """Return the volume element at P reference points on n entities, of shape `(P, n)`.

    It is scaled by the volume of the reference cell, so on an affine entity it is its volume.
    """
    element = patch.element(0)
    if element.tdim == 0:
        return np.ones((1, len(patch)))
    return _spanned_volume(patch.tangents(points[:, None])) * basix.cell.volume(element.cell)


def _spanned_volume(tangents: Array) -> Array:
    """Return the volume that is spanned by vectors of shape `(tdim, gdim, ...)`.

    The root of Gram's determinant would square the volume of a sliver, and lose its digits.
    """
    tdim, gdim = tangents.shape[:2]
    if tdim == 1:
        return np.linalg.norm(tangents[0], axis=0)
    a, b = tangents[:2]
    if gdim == 2:
        return np.abs(a[0] * b[1] - a[1] * b[0])
    normal = np.array(
        [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
    )
    if tdim == 2:
        return np.linalg.norm(normal, axis=0)
    return np.abs((normal * tangents[2]).sum(axis=0))
