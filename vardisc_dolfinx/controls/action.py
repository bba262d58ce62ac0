"""Read from the state equation where a control field acts, and with which weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl

from ..arrays import Array, Indices
from ..declared.controls import ControlSymbol
from ..errors import InputError
from ..parallel import collectively, total
from ..quadrature.element import Element, gauss_rule
from ..spatial.measures import owned_entities
from ..spatial.patch import Patch, patches
from ..spatial.sampler import Sampler

MAX_WEIGHT_DEGREE = 3


@dataclass(frozen=True)
class Action:
    """<Bu, v> = ∫ Σ weight[k, t] u[k] v[t], over flat components k and t.

    Attributes:
        kind: UFL's integral type.
        patches: Where the control acts.
        weights: For each patch, the weights that do not vanish on it, as fields of `degree`.
        degree: The weights' polynomial degree.
    """

    kind: str
    patches: list[Patch]
    weights: list[dict[tuple[int, int], Array]]
    degree: int


def read_action(u: ControlSymbol, form: ufl.Form) -> Action:
    """Analyse the form <Bu, v>, which is linear in `u` and in its test function."""
    integrals, msh = form.integrals(), u.msh
    operators = {integral.integral_type() for integral in integrals}
    if operators not in ({"cell"}, {"exterior_facet"}):
        raise InputError(
            "In `F`, a Control must stand under dx alone or under ds alone: declare one Control "
            "for the cells and another for the boundary."
        )
    (kind,), (v,) = operators, form.arguments()
    for integral in integrals:
        for node in ufl.corealg.traversal.unique_pre_traversal(integral.integrand()):
            if isinstance(node, ufl.classes.Grad) and node.ufl_operands[0] in (u, v):
                raise InputError(
                    "In `F`, a Control must multiply the test function itself, with no derivative "
                    "on either: write c*u*v or inner(u, v)."
                )
    regions = [
        owned_entities(msh, kind, integral.subdomain_id(), integral.subdomain_data(), "F")
        for integral in integrals
    ]
    union = regions[0] if len(regions) == 1 else np.unique(np.concatenate(regions), axis=0)
    where = patches(msh, union)
    samplers = [Sampler(_weights(i.integrand(), u, v), "F", msh) for i in integrals]
    with collectively(msh.comm):
        samples = [_sample(int(np.prod(v.ufl_shape)), samplers, regions, patch) for patch in where]
        degrees = [
            _degree(patch, values)
            for patch, weights in zip(where, samples, strict=True)
            for values in weights.values()
        ]
    degree = int(total(msh.comm, max(degrees, default=-1), MPI.MAX))
    weights = [
        {key: _fit(patch.element(max(degree, 0)), values) for key, values in sampled.items()}
        for patch, sampled in zip(where, samples, strict=True)
    ]
    return Action(kind, where, weights, max(degree, 0))


def _probes(element: Element) -> Array:
    """Points inside an entity. Some are near the vertices, to notice a jump that cuts a corner."""
    centre = element.vertices.mean(axis=0)
    inner = gauss_rule(element.cell, 2 * MAX_WEIGHT_DEGREE + 2)[0]
    return np.concatenate([inner, centre + (1 - 1e-6) * (element.vertices - centre)])


def _weights(
    integrand: ufl.core.expr.Expr, u: ControlSymbol, v: ufl.Argument
) -> ufl.core.expr.Expr:
    """The integrand with each pair of unit vectors put in for `u` and `v`."""
    units = [np.eye(int(np.prod(f.ufl_shape)), dtype=int).reshape(-1, *f.ufl_shape) for f in (u, v)]
    ufl_units = [[ufl.as_tensor(e.tolist()) if e.ndim else ufl.as_ufl(1) for e in f] for f in units]
    return ufl.as_vector([ufl.replace(integrand, {u: a, v: b}) for a, b in product(*ufl_units)])


def _sample(
    width: int, samplers: Sequence[Sampler], regions: Sequence[Indices], patch: Patch
) -> dict[tuple[int, int], Array]:
    """The weights at the probes. The test function has `width` components."""
    points = _probes(patch.element(0))[:, None]
    weights: dict[tuple[int, int], Array] = {}
    for sampler, region in zip(samplers, regions, strict=True):
        cells = region if patch.facet is None else region[region[:, 1] == patch.facet, 0]
        inside = np.isin(patch.cells, cells) if len(regions) > 1 else np.ones(1, dtype=bool)
        for number, sampled in enumerate(sampler(patch, points)):
            (k, t), values = divmod(number, width), np.where(inside, sampled, 0.0)
            if not np.isfinite(values).all():
                raise InputError("The control's weight in `F` is NaN or infinite: make it finite.")
            if values.any():
                weights[k, t] = weights.get((k, t), 0.0) + values
    return weights


def _fit(element: Element, values: Array) -> Array:
    """The field of `element` that is nearest to `values` at the probes."""
    if len(values) == 1 or not element.degree:
        return values[:1].copy()
    return np.linalg.pinv(element.tabulate(_probes(element))) @ values


def _degree(patch: Patch, values: Array) -> int:
    """The lowest degree that represents a weight to rounding."""
    for degree in range(MAX_WEIGHT_DEGREE + 1):
        element = patch.element(degree)
        fitted = element.evaluate(_fit(element, values), _probes(element)[:, None])
        if np.abs(fitted - values).max() <= 1e-12 * np.abs(values).max():
            return degree
    raise InputError(
        f"The control's weight in `F` is no polynomial of degree {MAX_WEIGHT_DEGREE} or less on "
        "each cell, so it cannot be integrated exactly: interpolate it into a Function."
    )
