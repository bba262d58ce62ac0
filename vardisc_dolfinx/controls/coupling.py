"""The matrix P = M⁻¹Bᵀ, which takes an adjoint to the nodal values of B*p.

DOLFINx assembles B on the moment space, and M is that space's mass matrix, with one block for
each entity. The rows of P run through the patches, the components, the nodes and the entities.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms.apply_restrictions import apply_restrictions

from ..arrays import Array, Indices
from ..forms.assembly import Assembler
from ..forms.blocks import ArgumentPart, substituted
from ..linalg.matrices import absolute, from_rows, joined, multiply, zero_matrix
from ..quadrature.density import Density
from .moment_space import MomentSpace

# A nodal value of B*φ counts as zero at this size, relative to the others on the same entity. The
# inverse of M leaves such rounding errors where B*φ is itself a basis function.
_ROUNDING = 5e-14


class LinearMap(Protocol):
    """What a field needs of its coupling."""

    @property
    def sizes(self) -> Array:
        """For each entry of a load, the size of its terms, if the control has size 1."""

    def __call__(self, adjoint: Array) -> Array:
        """P p."""

    def transposed(self, moments: Array) -> Array:
        """Pᵀb."""


@dataclass(frozen=True)
class Coupling:
    """P as a matrix; a `LinearMap`."""

    matrix: PETSc.Mat
    sizes: Array

    def __call__(self, adjoint: Array) -> Array:
        return multiply(self.matrix, adjoint)

    def transposed(self, moments: Array) -> Array:
        """Pᵀb."""
        return multiply(self.matrix, moments, transpose=True)

    @staticmethod
    def beside(parts: Sequence["Coupling"]) -> "Coupling":
        """The coupling to several adjoints, one after another."""
        if len(parts) == 1:
            return parts[0]
        matrix = joined([[part.matrix for part in parts]], parts[0].matrix.comm)
        return Coupling(matrix, np.concatenate([part.sizes for part in parts]))


class CouplingForm:
    """The form <B u, v>, where `u` is a Function of the moment space."""

    def __init__(
        self, action: ufl.Form, u: fem.Function, space: MomentSpace, assembler: Assembler
    ) -> None:
        trials = {
            v: ArgumentPart.of(v).argument(v.ufl_function_space(), 1) for v in action.arguments()
        }
        test, integrals = ufl.TestFunction(space.Q), []
        for integral in action.integrals():
            if integral.integral_type() == "interior_facet":  # UFL wants a side for an argument.
                integral = apply_restrictions(integral)
                sided = ufl.replace(
                    integral.integrand(), dict.fromkeys((u, u("+"), u("-")), u("+"))
                )
                integral = integral.reconstruct(sided)
            integrals.append(integral)
        self._space, self._layout = space, assembler.layout
        self.compiled = assembler.compile(substituted(ufl.Form(integrals), trials | {u: test}), "F")

    def assemble(self, densities: Sequence[Density]) -> Coupling:
        """The coupling for the present data. Each patch has a density, which gives M."""
        layout, space = self._layout, self._space
        height = space.Q.dofmap.index_map.size_local * space.size
        B = self.compiled.matrix(height) or zero_matrix(height, layout.owned_size, layout.comm)
        starts, indices, data = B.getValuesCSR()
        B.destroy()
        counts, columns, entries = [np.zeros(0, int)], [np.zeros(0, PETSc.IntType)], [np.zeros(0)]
        volumes = [np.zeros(0)]
        for nodes, density in zip(space.nodes, densities, strict=True):
            for k in range(space.size):
                dofs, moments = _dense(starts, indices, data, nodes * space.size + k)
                values = density.solve(space.element, moments)
                size = np.abs(values)
                kept = size > _ROUNDING * size.max(axis=0)
                counts.append((kept @ np.ones(kept.shape[2], dtype=np.int32)).ravel())
                columns.append(np.broadcast_to(dofs, kept.shape)[kept])
                entries.append(values[kept])
                volumes.append(np.tile(density.volumes, len(nodes)))
        csr = np.concatenate(counts), np.concatenate(columns), np.concatenate(entries)
        matrix = from_rows(*csr, layout.owned_size, layout.comm)
        magnitudes = absolute(matrix)
        sizes = multiply(magnitudes, np.concatenate(volumes), transpose=True)
        magnitudes.destroy()
        return Coupling(matrix, sizes)


def _dense(
    starts: Indices, columns: Indices, values: Array, rows: Indices
) -> tuple[Indices, Array]:
    """Each entity's columns, of shape `(n, w)`, and its block, of shape `(nodes, n, w)`.

    The `rows` of one entity all have the same columns. Short rows are filled with zeros.
    """
    counts = starts[rows[0] + 1] - starts[rows[0]]
    steps = np.arange(counts.max())
    at = starts[rows][..., None] + steps
    block = values.take(at, mode="clip")
    block[:, steps >= counts[:, None]] = 0.0
    return columns.take(at[0], mode="clip"), block
