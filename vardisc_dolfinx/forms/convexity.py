"""Prove that the Hessian M of a quadratic cost is positive semidefinite.

Nearly every cost is convex at each quadrature point, which is cheap to show. That proves nothing if
the rule has a negative weight, as three of Basix's on tetrahedra do, so then each cell is tested as
a whole. For any other cost, the signs of the pivots of M decide.
"""

import math
from collections import defaultdict
from collections.abc import Hashable
from itertools import combinations_with_replacement
from typing import NamedTuple

import basix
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
from ..quadrature.element import lagrange
from ..spatial.measures import integration_entities, mesh_of
from ..spatial.patch import Patch, patches
from .degree import degree_in_space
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
    degree: float  # That in space, on an affine cell.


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
        self._entities = integration_entities(first, "J")
        if is_uniform(expr):  # The matrix is the same everywhere.
            self._entities = self._entities[:1]

    def is_convex(self) -> bool:
        """Return whether the matrix is positive semidefinite at each point, or on each entity."""
        facet = None if self._entities.ndim == 1 else 0
        element = Patch(self._msh, self._entities, facet).element(1)
        points, weights = element.nodes, np.ones(1)
        if element.tdim and self._rule.get("quadrature_rule") != "vertex":
            points, weights = basix.make_quadrature(element.cell, self._rule["quadrature_degree"])
        degrees = [component.degree for component in self._components]
        bases = None
        if weights.min() < 0:
            if (
                math.inf in degrees
                or not self._msh.ufl_domain().is_piecewise_linear_simplex_domain()
            ):
                return False
            bases = [lagrange(element.cell, max(int(k), 0)).tabulate(points) for k in degrees]

        def holds_on(patch: Patch) -> bool:
            matrices = self._matrices(patch, points[:, None])
            if bases is not None:
                matrices = _on_entities(matrices, weights, bases)
            return _are_semidefinite(matrices.reshape(-1, *matrices.shape[-2:]))

        entries_per_entity = len(points) * len(degrees) ** 2
        entries_per_entity += sum(basis.shape[1] for basis in bases or ()) ** 2
        patch_size = max(1, _MAX_ENTRIES // entries_per_entity)
        with collectively(self._msh.comm):
            convex = all(map(holds_on, patches(self._msh, self._entities, patch_size)))
        return not anywhere(self._msh.comm, not convex)

    def _matrices(self, patch: Patch, points: Array) -> Array:
        """Return the matrices with a row and a column for each component, by point and entity.

        Entry (i, j) is the integrand for a v whose only component is i, and a w with only j.
        """
        count = len(self._components)
        entries: dict[tuple[int, ...], Array] = {}
        for i, j in combinations_with_replacement(range(count), 2):
            row, column = self._components[i], self._components[j]
            row.test.value[row.entry] = column.trial.value[column.entry] = 1.0
            entries[i, j] = entries[j, i] = self._field.sample(patch, points)[0]
            row.test.value[row.entry] = column.trial.value[column.entry] = 0.0
        flat = np.stack([entries[index] for index in np.ndindex(count, count)], axis=2)
        return flat.reshape(*flat.shape[:2], count, count)


def _on_entities(at_points: Array, weights: Array, bases: list[Array]) -> Array:
    """Return the rule's sum on each entity, as a matrix for the `bases` of all components."""
    at_points = np.broadcast_to(at_points, (len(weights), *at_points.shape[1:]))

    def block(i: int, j: int) -> Array:
        products = weights[:, None, None] * bases[i][:, :, None] * bases[j][:, None]
        return np.tensordot(at_points[..., i, j], products, (0, 0))

    return np.block([[block(i, j) for j in range(len(bases))] for i in range(len(bases))])


def _with_constant_arguments(integrand: Expr, msh: mesh.Mesh) -> tuple[Expr, list[_Component]]:
    """Return the integrand with a zero Constant for each value and derivative of its arguments.

    The second result lists the components of these Constants.
    """
    # By the block and the order of the derivative: the Constants for the test and trial function.
    pairs: dict[tuple[int, int], list[fem.Constant]] = {}
    mapping, degrees = {}, {}
    for node, argument, order in _derivatives_of_arguments(integrand):
        pair = [fem.Constant(msh, np.zeros(node.ufl_shape)) for _ in range(2)]
        pair = pairs.setdefault((argument.part(), order), pair)
        mapping[node] = pair[argument.number()]
        degrees[argument.part(), order] = degree_in_space(node)
    components = []
    for key in sorted(pairs):
        test, trial = pairs[key]
        entries = np.ndindex(test.ufl_shape)
        components += [_Component(test, trial, entry, degrees[key]) for entry in entries]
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
