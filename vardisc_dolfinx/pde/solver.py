"""Solve with the state operator and its transpose."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import ConvergenceError, InputError, VardiscError
from ..interrupts import poll
from ..matrices import diagonal, multiply, scaled
from ..parallel import anywhere
from .assembly import Assembler
from .defaults import AGGREGATION, Traits, default_solvers
from .inverse import Inverse
from .motions import rigid_motions, set_near_null_space
from .options import Options
from .scaling import Scaling

_log = logging.getLogger("vardisc_dolfinx")


class Solver:
    """An operator K on the vectors that vanish at the boundary conditions, set up once.

    PETSc sees the scaled matrix `left` K `right`, with the identity for the fixed entries.

    Attributes:
        matrix: K without boundary conditions.
        scaling: Its symmetry, its sizes, and the factors `left` and `right`.
        free: 0 at the owned entries that a boundary condition sets, and 1 at the others.
        elliptic: Whether multigrid has a chance: one element, and a positive diagonal.
    """

    def __init__(self, matrix: PETSc.Mat, assembler: Assembler, options: Options) -> None:
        """The solver owns `matrix` from now on."""
        self.matrix, self._options, self._layout = matrix, options, assembler.layout
        self._comm, self._fixed, self.free = assembler.comm, assembler.fixed, assembler.free
        self.scaling, V = Scaling(matrix, self._layout, self.free), self._layout.V
        lacking = (self.scaling.left * diagonal(matrix) <= 0) & (self.free > 0)
        self.elliptic = not V.ufl_element().is_mixed and not anywhere(self._comm, lacking.any())
        traits = Traits(
            V.mesh.topology.dim,
            matrix.size[0],
            self._comm.size,
            self.scaling.symmetric,
            self.elliptic,
            not V.value_shape,
        )
        self._candidates = default_solvers(traits, options)
        self._inverse = self._next_inverse()

    @property
    def direct(self) -> bool:
        """Whether K is factored."""
        return self._inverse.direct

    def _next_inverse(self) -> Inverse:
        """The first of the remaining defaults that works, with the user's options on top."""
        while True:
            try:
                with self._options.defaults(self._candidates.pop(0)):
                    return self._tried_inverse()
            except VardiscError as error:
                if not self._candidates:
                    raise
                self._log_fallback(error)

    def _tried_inverse(self) -> Inverse:
        inverse = None
        try:
            inverse = Inverse(
                self.scaled, self._apply_scaled, self.scaling.symmetric, self._options
            )
            inverse.try_out(self._row_sums)
            return inverse
        except BaseException as error:
            if inverse is not None:
                inverse.destroy()
            if isinstance(error, PETSc.Error):
                raise InputError(f"PETSc rejects `petsc_options`: check them.\n{error}") from None
            raise

    def _log_fallback(self, error: Exception) -> None:
        if self._comm.rank == 0:
            _log.info("Trying the next default solver, after this: %s", error)

    def _sides(self, transpose: bool) -> tuple[Array, Array]:
        left, right = self.scaling.left, self.scaling.right
        return (right, left) if transpose else (left, right)

    def scaled(self, transpose: bool = False, for_multigrid: bool = False) -> PETSc.Mat:
        """A new copy of the scaled matrix."""
        matrix = scaled(self.matrix, *self._sides(False))
        rows = (self._fixed + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        matrix.zeroRowsColumns(rows, 1.0)
        if transpose:
            original, matrix = matrix, matrix.transpose(PETSc.Mat())
            original.destroy()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.scaling.symmetric)
        if for_multigrid:
            set_near_null_space(matrix, [x / self._sides(transpose)[1] for x in self._motions])
        return matrix

    @cached_property
    def _motions(self) -> list[Array]:
        return rigid_motions(self._layout)

    def _apply_scaled(self, x: Array, transpose: bool) -> Array:
        left, right = self._sides(transpose)
        product = left * multiply(self.matrix, self.free * right * x, transpose)
        product[self._fixed] = x[self._fixed]
        return product

    def _row_sums(self, transpose: bool) -> Array:
        left, right = self._sides(transpose)
        sums = np.abs(left) * self.scaling.sizes(self._layout.field_maxima(right), transpose)
        sums[self._fixed] = 1.0
        return sums

    def apply(self, x: Array, transpose: bool = False) -> Array:
        """K x, or Kᵀ x. The result's fixed entries mean nothing."""
        return multiply(self.matrix, x, transpose)

    def solve(self, load: Array, transpose: bool = False) -> Array:
        """K⁻¹ load, or K⁻ᵀ load. The load's fixed entries count as zero."""
        poll(self._comm)
        left, right = self._sides(transpose)
        b = left * load
        b[self._fixed] = 0.0
        while True:
            try:
                x = right * self._inverse(b, transpose)
                x[self._fixed] = 0.0
                return x
            except PETSc.Error as error:
                raise ConvergenceError(
                    f"A solve with the state operator failed: change `petsc_options`.\n{error}"
                ) from None
            except ConvergenceError as error:
                if self.direct or not self._candidates:
                    raise
                self._log_fallback(error)
                failed, self._inverse = self._inverse, self._next_inverse()
                failed.destroy()

    @contextmanager
    def aggregation(self) -> Iterator[PETSc.PC]:
        """Smoothed aggregation for the scaled matrix: the solver's own, if it has one."""
        pc = self._inverse.preconditioner
        try:
            if pc.getType() != "gamg":
                pc, matrix = PETSc.PC().create(self._comm), self.scaled(for_multigrid=True)
                options = self._options.below("coarse_")
                with options.defaults(AGGREGATION):
                    pc.setOptionsPrefix(options.prefix)
                    pc.setOperators(matrix)
                    matrix.destroy()
                    pc.setFromOptions()
                    pc.setUp()
            yield pc
        finally:
            pc.destroy()

    def destroy(self) -> None:
        """Free the factors and the matrix."""
        self._inverse.destroy()
        self.matrix.destroy()
