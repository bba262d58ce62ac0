"""B* on one patch: from the adjoint's coefficients to a polynomial on each entity."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..arrays import Array, Indices
from ..quadrature.element import Element, select
from ..spatial.components import Component
from ..spatial.patch import Patch


@dataclass(frozen=True)
class Term:
    """A weight times one scalar component of the adjoint.

    Attributes:
        dofs: Where each entity finds its coefficients, of shape `(dofs, n)`.
        to_nodes: Maps those to values at the control's nodes; `None` for the identity.
        weight: A field in the control's basis.
    """

    dofs: Indices
    to_nodes: Array | None
    weight: Array


def make_term(patch: Patch, element: Element, component: Component, weight: Array) -> Term:
    """The term `weight * component`, as a polynomial of `element`."""
    table = component.tabulate(patch, element.nodes)
    used = np.flatnonzero(table.any(axis=0))
    table = table[:, used]
    dofs = np.ascontiguousarray(component.dofmap.take(patch.cells, axis=0)[:, used].T)
    return Term(dofs, None if np.array_equal(table, np.eye(element.size)) else table, weight)


@dataclass(frozen=True)
class Coupling:
    """The sum of some terms. Vectors are local: they include ghosts."""

    terms: list[Term]

    def apply(self, vector: Array) -> Array:
        """The field B* vector."""
        fields = []
        for term in self.terms:
            values = vector.take(term.dofs)
            values = values if term.to_nodes is None else term.to_nodes @ values
            values *= term.weight
            fields.append(values)
        return sum(fields[1:], fields[0])

    def add_load(self, moments: Array, vector: Array) -> None:
        """Add B u to `vector`, given the moments ∫ u φ_i of shape `(nodes, n)`."""
        for term in self.terms:
            values = term.weight * moments
            values = values if term.to_nodes is None else term.to_nodes.T @ values
            np.add.at(vector, term.dofs.ravel(), values.ravel())

    def add_matrix(self, entities: Indices, masses: Array, scale: float, matrix: PETSc.Mat) -> None:
        """Add scale B χ B*, given ∫ χ φ_i φ_j on `entities`, of shape `(m, nodes, nodes)`."""
        if not len(entities):
            return
        for row in self.terms:
            left = select(row.weight, entities).T[:, :, None] * scale
            for column in self.terms:
                block = masses * (left * select(column.weight, entities).T[:, None, :])
                block = block if row.to_nodes is None else row.to_nodes.T @ block
                block = block if column.to_nodes is None else block @ column.to_nodes
                matrix.setValuesLocalRCV(
                    np.ascontiguousarray(row.dofs.take(entities, axis=1).T, dtype=PETSc.IntType),
                    np.ascontiguousarray(column.dofs.take(entities, axis=1).T, dtype=PETSc.IntType),
                    block.reshape(len(entities), -1),
                    PETSc.InsertMode.ADD_VALUES,
                )


@dataclass(frozen=True)
class MeanCoupling:
    """A coupling followed by the mean over each entity, whose nodal weights are `mean`."""

    coupling: "Coupling | MeanCoupling"
    mean: Array

    def apply(self, vector: Array) -> Array:
        """The means of B* vector."""
        return (self.mean * self.coupling.apply(vector)).sum(axis=0, keepdims=True)

    def add_load(self, moments: Array, vector: Array) -> None:
        """Add B u to `vector`, given ∫ u."""
        self.coupling.add_load(self.mean * moments, vector)

    def add_matrix(self, entities: Indices, masses: Array, scale: float, matrix: PETSc.Mat) -> None:
        """Add scale B χ B*, given the volumes of the inactive `entities`."""
        mean = self.mean[:, entities].T
        self.coupling.add_matrix(
            entities, masses * mean[:, :, None] * mean[:, None, :], scale, matrix
        )
