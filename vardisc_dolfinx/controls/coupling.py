"""The coupling P = G⁻¹Bᵀ, which takes an adjoint p to the nodal values of B*p.

DOLFINx assembles B on the moment space. G is that space's mass matrix, with one block for each
entity. The rows of P run through the patches, the components, the nodes and the entities.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms.apply_restrictions import apply_restrictions

from ..arrays import Array, Indices
from ..forms.assembly import Assembler
from ..forms.blocks import ArgumentPart, substituted
from ..linalg.block_matrices import block_matrix
from ..linalg.columns import Columns
from ..linalg.matrices import absolute, from_rows, multiply, transposed, zero_matrix
from ..linalg.scope import Scope
from ..parallel import largest, total
from ..quadrature.density import Density
from .moment_space import MomentSpace

# A nodal value of B*φ counts as zero at this size, relative to the others on the same entity. The
# inverse of G leaves such rounding errors where B*φ is itself a basis function.
_ROUNDING = 5e-14
# Bᵀ takes several times the memory of P. So with more entries than this on a rank, it is assembled
# in several passes, each of which keeps some rows. A pass runs through all cells, so they are few.
_ENTRIES_PER_PASS, _MOST_PASSES = 1 << 22, 4


class Coupling(Protocol):
    """The linear map P: a matrix, or for a stationary control in time an integral of matrices."""

    @property
    def transpose(self) -> PETSc.Mat | None:
        """Pᵀ, if it is stored as one matrix."""

    @property
    def term_sizes(self) -> Array:
        """For each entry of a load, the size of its terms, if the control has size 1."""

    @property
    def norm(self) -> float:
        """A bound of max |P p| / max |p|, which may be infinite."""

    def __call__(self, adjoint: Array) -> Array:
        """Return P p."""

    def transposed(self, moments: Array) -> Array:
        """Return Pᵀb, the load of a control with the moments b."""

    def on_rows(self, adjoints: Columns, rows: Indices) -> Array:
        """Return some owned rows of P p for each adjoint p, with shape `(adjoints, rows)`."""


@dataclass(frozen=True)
class MatrixCoupling:
    """A `Coupling` that is stored as the sparse matrix Pᵀ, whose longer rows multiply faster."""

    transpose: PETSc.Mat
    term_sizes: Array
    norm: float = math.inf

    def __call__(self, adjoint: Array) -> Array:
        """Return P p."""
        return multiply(self.transpose, adjoint, transpose=True)

    def transposed(self, moments: Array) -> Array:
        """Return Pᵀb."""
        return multiply(self.transpose, moments)

    def on_rows(self, adjoints: Columns, rows: Indices) -> Array:
        """Return some owned rows of P p for each adjoint p."""
        return adjoints.dots_with(self.transpose, rows)

    @staticmethod
    def side_by_side(parts: Sequence["MatrixCoupling"]) -> "MatrixCoupling":
        """Return [P₁ P₂ …], the coupling to several adjoints that follow each other in a vector."""
        if len(parts) == 1:
            return parts[0]
        matrix = block_matrix([[part.transpose] for part in parts], parts[0].transpose.comm)
        term_sizes = np.concatenate([part.term_sizes for part in parts])
        return MatrixCoupling(matrix, term_sizes, sum(part.norm for part in parts))


class CouplingForm:
    """The bilinear form of Bᵀ, from which P is assembled.

    Attributes:
        compiled: That form. Its test function is in the moment space.
    """

    def __init__(
        self, action: ufl.Form, u: fem.Function, space: MomentSpace, assembler: Assembler
    ) -> None:
        """`action` is the linear form <B u, v>, where `u` is a Function of the moment space."""
        self._space = space
        self._layout = assembler.layout
        arguments = {
            v: ArgumentPart.of(v).argument(v.ufl_function_space(), 1) for v in action.arguments()
        }
        arguments[u] = ufl.TestFunction(space.Q)
        form = ufl.Form([_on_one_side(integral, u) for integral in action.integrals()])
        self.compiled = assembler.compile(substituted(form, arguments), "F")

    def assemble(self, densities: Sequence[Density]) -> MatrixCoupling:
        """Return the coupling for the present data. Each patch has a density, which gives G."""
        space, comm = self._space, self._layout.comm
        patches = list(zip(space.nodes, densities, strict=True))
        entries = total(comm, len(space.entities) * space.size * space.element.size**2, MPI.MAX)
        count = min(math.ceil(entries / _ENTRIES_PER_PASS), _MOST_PASSES)
        if count <= 1:
            return self._on_patches(patches)
        with Scope() as scope:
            passes = []
            for numbers in np.array_split(np.arange(len(patches)), count):
                passes.append(self._on_patches([patches[k] for k in numbers]))
                scope.own(passes[-1].transpose)
            transpose = block_matrix([[each.transpose for each in passes]], comm)
        term_sizes = np.sum([each.term_sizes for each in passes], axis=0)
        return MatrixCoupling(transpose, term_sizes, max(each.norm for each in passes))

    def _on_patches(self, patches: Sequence[tuple[Indices, Density]]) -> MatrixCoupling:
        """Return the rows of P for some patches, each given by its nodes and its density."""
        layout, space = self._layout, self._space
        by_entity = np.concatenate([np.zeros(0, np.int32), *(n.T.ravel() for n, _ in patches)])
        transposed_B = self.compiled.matrix(by_entity)
        if transposed_B is None:
            transposed_B = zero_matrix(len(by_entity) * space.size, layout.owned_size, layout.comm)
        with Scope(transposed_B):
            starts, indices, data = transposed_B.getValuesCSR()

        counts, columns = [np.zeros(0, np.int32)], [np.zeros(0, PETSc.IntType)]
        entries, volumes, norms, first = [np.zeros(0)], [np.zeros(0)], [], 0
        for nodes, density in patches:
            places = np.arange(first, first + nodes.size).reshape(nodes.T.shape).T
            first += nodes.size
            for component in range(space.size):
                rows = places * space.size + component
                dofs, moments = _entity_blocks(starts, indices, data, rows)
                values = density.solve(space.element, moments)
                size = np.abs(values)
                kept = size > _ROUNDING * size.max(axis=0)
                counts.append((kept @ np.ones(kept.shape[2], dtype=np.int32)).ravel())
                columns.append(np.broadcast_to(dofs, kept.shape)[kept])
                entries.append(values[kept])
                volumes.append(np.tile(density.volumes, len(nodes)))
                norms.append((size @ np.ones(size.shape[2])).max())
        del starts, indices, data
        csr = np.concatenate(counts), np.concatenate(columns), np.concatenate(entries)
        with Scope() as scope:
            transpose = transposed(scope.own(from_rows(*csr, layout.owned_size, layout.comm)))
            term_sizes = multiply(scope.own(absolute(transpose)), np.concatenate(volumes))
        return MatrixCoupling(transpose, term_sizes, largest(layout.comm, np.array(norms)))


def _on_one_side(integral: ufl.Integral, u: fem.Function) -> ufl.Integral:
    """Return the integral with u("+") for u under dS, where UFL wants a side for an argument."""
    if integral.integral_type() != "interior_facet":
        return integral
    integral = apply_restrictions(integral)
    sides = dict.fromkeys((u, u("+"), u("-")), u("+"))
    return integral.reconstruct(ufl.replace(integral.integrand(), sides))


def _entity_blocks(
    starts: Indices, columns: Indices, values: Array, rows: Indices
) -> tuple[Indices, Array]:
    """Return the dense block that each of n entities has in a CSR matrix, with its columns.

    `rows` has the shape `(nodes, n)`, and the rows of one entity all have the same columns. The
    columns have the shape `(n, width)`, and the blocks `(nodes, n, width)`. Short rows are filled
    with zeros.
    """
    counts = starts[rows[0] + 1] - starts[rows[0]]
    steps = np.arange(counts.max())
    positions = starts[rows][..., None] + steps
    blocks = values.take(positions, mode="clip")
    blocks[:, steps >= counts[:, None]] = 0.0
    return columns.take(positions[0], mode="clip"), blocks
