"""Prove that the Hessian M of a quadratic cost is positive semidefinite.

Nearly every cost is convex at each quadrature point, which is cheap to show. For any other, the
signs of the pivots of M decide.
"""

from collections import defaultdict
from collections.abc import Hashable
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.corealg.traversal import cutoff_unique_post_traversal
from ufl.utils.sorting import canonicalize_metadata

from ..aliases import Expr
from ..arrays import Array
from ..errors import InputError
from ..jit import Jit
from ..linalg.inertia import ROUNDING
from ..modeling.data import UserField, is_uniform
from ..parallel import anywhere, collectively
from ..quadrature.element import gauss_rule
from ..spatial.measures import entities_of, mesh_of, sides_of
from ..spatial.patch import Patch, patches
from .rules import with_cheapest_rules

# How many entries of the small matrices are held at once.
_MAX_ENTRIES = 1 << 23


class PointwiseTest:
    """Tests whether a symmetric bilinear form is positive semidefinite at each quadrature point."""

    def __init__(self, form: ufl.Form, jit: Jit) -> None:
        groups: dict[Hashable, list[ufl.Integral]] = defaultdict(list)
        for i in with_cheapest_rules(form).integrals():
            region = i.ufl_domain(), i.integral_type(), i.subdomain_id(), id(i.subdomain_data())
            groups[region, canonicalize_metadata(i.metadata())].append(i)
        self._integrands: list[_Integrand] | None
        try:
            self._integrands = [_Integrand(integrals, jit) for integrals in groups.values()]
        except InputError:  # One of them cannot be sampled, so this test cannot settle the form.
            self._integrands = None

    def holds(self) -> bool:
        """Return whether the test passes for the present data. `False` proves nothing."""
        return self._integrands is not None and all(each.is_convex() for each in self._integrands)


class _Component(NamedTuple):
    """One entry of a value or a derivative of the arguments: a row and a column of the matrices."""

    test: fem.Constant
    trial: fem.Constant
    entry: tuple[int, ...]


class _Integrand:
    """a(v, w) at a point, as a small matrix for the values and the derivatives of v and w there."""

    def __init__(self, integrals: list[ufl.Integral], jit: Jit) -> None:
        """The integrals share their region and their rule. Raises if they cannot be sampled."""
        first = integrals[0]
        kind = first.integral_type()
        self._msh = mesh_of(first.ufl_domain())
        self._rule = first.metadata()
        scheme = self._rule.get("quadrature_rule", "default")
        if kind not in ("cell", "exterior_facet") or scheme not in ("default", "vertex"):
            raise InputError("The points of this integral are not known.")
        integrand = sum((i.integrand() for i in integrals[1:]), first.integrand())
        expr, self._components = _with_constant_arguments(integrand, self._msh)
        self._field = UserField(expr, "J", self._msh, (), jit=jit)
        entities = entities_of(first, "J")
        if is_uniform(expr):  # The matrix is the same everywhere.
            entities = entities[:1]
        self._entities = entities if kind == "cell" else sides_of(self._msh, entities, 0)

    def is_convex(self) -> bool:
        """Return whether the matrix is positive semidefinite at each point of the rule."""
        facet = None if self._entities.ndim == 1 else 0
        element = Patch(self._msh, self._entities, facet).element(1)
        if self._rule.get("quadrature_rule") == "vertex":
            points = element.nodes
        else:
            points = gauss_rule(element.cell, self._rule["quadrature_degree"])[0]
        entries_per_entity = len(points) * len(self._components) ** 2
        patch_size = max(1, _MAX_ENTRIES // entries_per_entity)
        with collectively(self._msh.comm):
            convex = all(
                _are_semidefinite(self._matrices(patch, points[:, None]))
                for patch in patches(self._msh, self._entities, patch_size)
            )
        return not anywhere(self._msh.comm, not convex)

    def _matrices(self, patch: Patch, points: Array) -> Array:
        """Return the matrix at each of these points, with a row and a column for each component.

        Entry (i, j) is the integrand for a v whose only component is i, and a w with only j.
        """
        count = len(self._components)
        entries: dict[tuple[int, ...], Array] = {}
        for i, j in combinations_with_replacement(range(count), 2):
            row, column = self._components[i], self._components[j]
            row.test.value[row.entry] = column.trial.value[column.entry] = 1.0
            entries[i, j] = entries[j, i] = self._field.sample(patch, points)[0].ravel()
            row.test.value[row.entry] = column.trial.value[column.entry] = 0.0
        flat = np.stack([entries[index] for index in np.ndindex(count, count)], axis=1)
        return flat.reshape(-1, count, count)


def _with_constant_arguments(integrand: Expr, msh: mesh.Mesh) -> tuple[Expr, list[_Component]]:
    """Return the integrand with a zero Constant for each value and derivative of its arguments.

    The second result lists the components of these Constants.
    """
    # By the block and the order of the derivative: the Constants for the test and trial function.
    pairs: dict[tuple[int, int], list[fem.Constant]] = {}
    mapping = {}
    for node, argument, order in _derivatives_of_arguments(integrand):
        pair = [fem.Constant(msh, np.zeros(node.ufl_shape)) for _ in range(2)]
        pair = pairs.setdefault((argument.part(), order), pair)
        mapping[node] = pair[argument.number()]
    components = []
    for key in sorted(pairs):
        test, trial = pairs[key]
        components += [_Component(test, trial, entry) for entry in np.ndindex(test.ufl_shape)]
    return ufl.replace(integrand, mapping), components


def _derivatives_of_arguments(expr: Expr) -> list[tuple[Expr, ufl.Argument, int]]:
    """Return each node that is an argument or a gradient of one, that argument, and the order."""
    grad = ufl.classes.Grad
    # The traversal does not enter a gradient, so that each one is found as a whole.
    stops = [code == grad._ufl_typecode_ for code in range(Expr._ufl_num_typecodes_)]
    found = []
    for node in cutoff_unique_post_traversal(expr, stops):
        operand = node
        order = 0
        while isinstance(operand, grad):
            operand = operand.ufl_operands[0]
            order += 1
        if isinstance(operand, ufl.Argument):
            found.append((node, operand, order))
    return found


def _are_semidefinite(matrices: Array) -> bool:
    """Return whether all of a stack of symmetric matrices are positive semidefinite.

    With the diagonal scaled to 1, an eigenvalue above `-ROUNDING` counts as zero.
    """
    diagonals = np.einsum("nii->ni", matrices)
    if not np.isfinite(matrices).all() or (diagonals < 0).any():
        return False
    if matrices[diagonals == 0].any():  # A zero on the diagonal needs a zero row.
        return False
    if matrices.shape[1] == 1:
        return True
    roots = np.sqrt(np.where(diagonals > 0, diagonals, 1.0))
    unit_diagonal = matrices / roots[:, None] / roots[..., None]
    return bool(np.linalg.eigvalsh(unit_diagonal).min() > -ROUNDING)
