"""A Lagrange or DG space in its Bernstein basis.

That basis is positive and adds up to 1. So a function whose coefficients obey some bounds obeys
them everywhere, which nodal values do not promise above degree 1.
"""

from functools import cache

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from ..aliases import BasixElement, UflElement
from ..arrays import EPS, Array
from ..quadrature.element import lagrange
from .layout import Layout

# A smaller entry of a change of basis is zero.
_ZERO = 1e-11


def bernstein_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """Return the space in that basis. It is `V` itself if its nodal basis is the same."""
    nodal = V.element.basix_element
    if not nodal.degree:
        return V
    element = _bernstein_element(nodal.cell_type, nodal.degree, nodal.discontinuous)
    if np.count_nonzero(_at_nodes(element.basix_element, nodal)) == nodal.dim:
        return V
    if shape := tuple(V.value_shape):
        element = basix.ufl.blocked_element(element, shape)
    return fem.functionspace(V.mesh, element)


@cache
def _bernstein_element(cell: basix.CellType, degree: int, discontinuous: bool) -> UflElement:
    """Return the scalar element. Basix has its own on simplices alone.

    Each basis function belongs to one equispaced point. Its coefficient follows from the values at
    the points in the closure of that point's vertex, edge, face or cell.
    """
    variant = basix.LagrangeVariant.equispaced
    plain = basix.create_element(
        basix.ElementFamily.P, cell, degree, variant, discontinuous=discontinuous
    )
    basis = lagrange(cell, degree).bernstein
    order = np.abs(plain.points[:, None] - basis.nodes).sum(axis=2).argmin(axis=1)
    from_values = np.linalg.inv(basis.tabulate(plain.points)[:, order])
    points, functionals = [], []
    for own, closures in zip(plain.entity_dofs, plain.entity_closure_dofs, strict=True):
        used: list[list[int]] = [
            closure if dofs else [] for dofs, closure in zip(own, closures, strict=True)
        ]
        points.append([plain.points[each] for each in used])
        matrices = (from_values[dofs][:, each] for dofs, each in zip(own, used, strict=True))
        functionals.append([matrix[:, None, :, None].copy() for matrix in matrices])
    return basix.ufl.custom_element(
        cell_type=cell,
        reference_value_shape=[],
        wcoeffs=plain.wcoeffs,
        x=points,
        M=functionals,
        interpolation_nderivs=0,
        map_type=plain.map_type,
        sobolev_space=basix.SobolevSpace.L2 if discontinuous else basix.SobolevSpace.H1,
        discontinuous=discontinuous,
        embedded_subdegree=degree,
        embedded_superdegree=degree,
    )


def _at_nodes(element: BasixElement, nodal: BasixElement) -> Array:
    """Return an element's basis at the nodes of another, with a row for each node."""
    return _with_exact_zeros(element.tabulate(0, nodal.points)[0, ..., 0])


def _with_exact_zeros(matrix: Array) -> Array:
    return np.where(abs(matrix) < _ZERO, 0.0, matrix)


class BernsteinBasis:
    """Converts between the owned nodal values of a space and its owned coefficients.

    Both directions are collective.

    Attributes:
        nodal_layout: That of the nodal values.
        layout: That of the coefficients. It is the same object if both bases are.
        to_values: On one cell, the matrix from the coefficients to the nodal values.
        from_values: Its inverse.
    """

    def __init__(self, V: fem.FunctionSpace, W: fem.FunctionSpace) -> None:
        """`W` is the `bernstein_space` of `V`."""
        self.nodal_layout = Layout([V])
        self.layout = self.nodal_layout if W is V else Layout([W])
        self.to_values = _at_nodes(W.element.basix_element, V.element.basix_element)
        self.from_values = _with_exact_zeros(np.linalg.inv(self.to_values))

    def nodal_values(self, coefficients: Array) -> Array:
        """Return those of the function with these coefficients."""
        if self.layout is self.nodal_layout:
            return coefficients
        own = _by_cell(self.layout, coefficients)
        # Rounding must not take a value beyond a constant bound.
        ends = own.min(axis=1, keepdims=True), own.max(axis=1, keepdims=True)
        return _from_cells(self.nodal_layout, np.clip(self.to_values @ own, *ends))

    def coefficients(self, values: Array) -> Array:
        """Return those of the function with these nodal values."""
        if self.layout is self.nodal_layout:
            return values
        return _from_cells(self.layout, self.from_values @ _by_cell(self.nodal_layout, values))

    def rounding(self, values: Array) -> Array:
        """Return a bound of the error of the `coefficients`, after a way there and back."""
        if self.layout is self.nodal_layout:
            return np.zeros(len(values))
        there_and_back = abs(self.from_values) @ self.to_values @ abs(self.from_values)
        sizes = there_and_back @ _by_cell(self.nodal_layout, abs(values))
        return 64 * EPS * _from_cells(self.layout, sizes)


def _by_cell(layout: Layout, owned: Array) -> Array:
    """Return a vector's entries on all local cells, with shape `(cells, nodes, components)`."""
    dofmap = layout.spaces[0].dofmap
    return layout.to_local(owned).reshape(-1, dofmap.bs)[dofmap.list]


def _from_cells(layout: Layout, by_cell: Array) -> Array:
    """Return the owned vector that has these entries."""
    dofmap, local = layout.spaces[0].dofmap, layout.zeros()
    local.reshape(-1, dofmap.bs)[dofmap.list] = by_cell
    return local[: layout.owned_size]
