"""Prove that the Hessian M of a quadratic cost is positive semidefinite.

Nearly every cost is convex at each quadrature point, which is cheap to show. For any other, the
signs of the pivots of M decide.
"""

from collections import defaultdict
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import cutoff_unique_post_traversal
from ufl.utils.sorting import canonicalize_metadata

from ..arrays import Array
from ..errors import InputError
from ..jit import Jit
from ..linalg.inertia import ROUNDING
from ..modeling.data import UserField, is_uniform
from ..parallel import anywhere, collectively
from ..quadrature.element import gauss_rule
from ..spatial.measures import covered, mesh_of, sides_of
from ..spatial.patch import Patch, patches
from .rules import with_cheapest_rules

# The entries of the small matrices that are held at once.
_ENTRIES = 1 << 23


class PointwiseTest:
    """Tests the integrands of a bilinear form, for the present values of their data."""

    def __init__(self, form: ufl.Form, jit: Jit) -> None:
        groups: dict[Any, list[ufl.Integral]] = defaultdict(list)
        for i in with_cheapest_rules(form).integrals():
            region = i.ufl_domain(), i.integral_type(), i.subdomain_id(), id(i.subdomain_data())
            groups[region, canonicalize_metadata(i.metadata())].append(i)
        self._integrands: list[_Integrand] | None
        try:
            self._integrands = [_Integrand(integrals, jit) for integrals in groups.values()]
        except InputError:
            self._integrands = None

    def holds(self) -> bool:
        """Return whether all are convex at all points. `False` proves nothing."""
        return self._integrands is not None and all(each.is_convex() for each in self._integrands)


class _Integrand:
    """a(v, w) at a point, as a small matrix for the values and the derivatives of v and w there."""

    def __init__(self, integrals: list[ufl.Integral], jit: Jit) -> None:
        """The integrals share their region and their rule. Raises if they cannot be sampled."""
        first, kind = integrals[0], integrals[0].integral_type()
        self._msh, self._rule = mesh_of(first.ufl_domain()), first.metadata()
        scheme = self._rule.get("quadrature_rule", "default")
        if kind not in ("cell", "exterior_facet") or scheme not in ("default", "vertex"):
            raise InputError("The points of this integral are not known.")
        integrand = sum((i.integrand() for i in integrals[1:]), first.integrand())
        # For each derivative of each block, Constants take the places of v and of w.
        pairs: dict[tuple[int, int], list[fem.Constant]] = {}
        mapping = {}
        for node, argument, order in _derivatives_of_arguments(integrand):
            key, zeros = (argument.part(), order), np.zeros(node.ufl_shape)
            pairs.setdefault(key, [fem.Constant(self._msh, zeros.copy()) for _ in range(2)])
            mapping[node] = pairs[key][argument.number()]
        self._slots = [
            (pairs[key][0], pairs[key][1], index)
            for key in sorted(pairs)
            for index in np.ndindex(pairs[key][0].ufl_shape)
        ]
        expr = ufl.replace(integrand, mapping)
        self._field = UserField(expr, "J", self._msh, (), jit=jit)
        entities = covered(first, "J")[: 1 if is_uniform(expr) else None]
        self._entities = entities if kind == "cell" else sides_of(self._msh, entities, 0)

    def is_convex(self) -> bool:
        """Return whether the matrix is positive semidefinite at each point of the rule."""
        facet = None if self._entities.ndim == 1 else 0
        element = Patch(self._msh, self._entities, facet).element(1)
        points = element.nodes
        if self._rule.get("quadrature_rule") != "vertex":
            points = gauss_rule(element.cell, self._rule["quadrature_degree"])[0]
        size = max(1, _ENTRIES // (len(points) * len(self._slots) ** 2))
        with collectively(self._msh.comm):
            convex = all(
                _are_semidefinite(self._matrices(patch, points[:, None]))
                for patch in patches(self._msh, self._entities, size)
            )
        return not anywhere(self._msh.comm, not convex)

    def _matrices(self, patch: Patch, points: Array) -> Array:
        count, entries = len(self._slots), {}
        for i, j in combinations_with_replacement(range(count), 2):
            (v, _, row), (_, w, column) = self._slots[i], self._slots[j]
            v.value[row] = w.value[column] = 1.0
            entries[i, j] = entries[j, i] = self._field.sample(patch, points)[0].ravel()
            v.value[row] = w.value[column] = 0.0
        flat = np.stack([entries[index] for index in np.ndindex(count, count)], axis=1)
        return flat.reshape(-1, count, count)


def _derivatives_of_arguments(expr: ufl.core.expr.Expr) -> list[tuple[Any, ufl.Argument, int]]:
    """Return each node that is an argument or a gradient of one, that argument, and the order."""
    grad = ufl.classes.Grad
    stops = [code == grad._ufl_typecode_ for code in range(ufl.classes.Expr._ufl_num_typecodes_)]
    found = []
    for node in cutoff_unique_post_traversal(expr, stops):
        inner, order = node, 0
        while isinstance(inner, grad):
            inner, order = inner.ufl_operands[0], order + 1
        if isinstance(inner, ufl.Argument):
            found.append((node, inner, order))
    return found


def _are_semidefinite(matrices: Array) -> bool:
    diagonals = np.einsum("nii->ni", matrices)
    if not np.isfinite(matrices).all() or (diagonals < 0).any() or matrices[diagonals == 0].any():
        return False
    if matrices.shape[1] == 1:
        return True
    roots = np.sqrt(np.where(diagonals > 0, diagonals, 1.0))
    return bool(np.linalg.eigvalsh(matrices / roots[:, None] / roots[..., None]).min() > -ROUNDING)
