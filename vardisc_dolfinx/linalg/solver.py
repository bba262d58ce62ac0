"""Solve with the state operator and its transpose."""

import logging
from functools import cached_property

import basix
import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import ConvergenceError, InputError, VardiscError
from ..interrupts import poll
from ..parallel import anywhere
from ..spatial.layout import Layout
from .defaults import (
    AGGREGATION,
    SOLVES_BEFORE_FASTER,
    USUAL_ITERATIONS,
    Traits,
    default_solvers,
    faster_solves,
    multigrid_budget,
)
from .ksp import CheckedKSP
from .matrices import diagonal, multiply
from .options import Options
from .rigid_motions import rigid_motions, set_near_null_space
from .state_operator import StateOperator

_log = logging.getLogger("vardisc_dolfinx")


class Solver(StateOperator):
    """An operator with one of PETSc's solvers, set up once.

    Attributes:
        elliptic: Whether multigrid has a chance: one nodal element, and a positive diagonal.
    """

    def __init__(
        self, matrix: PETSc.Mat, layout: Layout, free: Array, options: Options, one_of_many: bool
    ) -> None:
        super().__init__(matrix, layout, free)
        self._options, (V, *others) = options, layout.spaces
        others = others if V.value_shape else others[: layout.shown - 1]
        element = V.ufl_element()
        nodal = not others and not element.is_mixed and element.map_type == basix.MapType.identity
        lacking = (self.scaling.left * diagonal(matrix) <= 0) & (free > 0)
        self.elliptic = nodal and not anywhere(self.comm, lacking.any())
        traits = Traits(
            layout.tdim,
            matrix.size[0],
            self.comm.size,
            self.scaling.symmetric,
            self.elliptic,
            not V.value_shape,
            one_of_many,
        )
        self._candidates = default_solvers(traits, options)
        faster = faster_solves(traits, options)
        self._faster = None if faster in self._candidates else faster
        self._budget = multigrid_budget(traits)
        self._inverse = self._next_inverse()

    @property
    def direct(self) -> bool:
        """Whether K is factored."""
        return self._inverse.direct

    def plus(self, addend: PETSc.Mat) -> "Solver":
        """K + `addend`, by the first factorization in line."""
        other = self._sum(addend)
        other._candidates, other._faster = [self._chosen], None
        vars(other).pop("_aggregation", None)
        try:
            other._inverse = other._next_inverse()
        except BaseException:
            other.matrix.destroy()
            raise
        return other

    def _next_inverse(self) -> CheckedKSP:
        """The first of the remaining defaults that works, with the user's options on top."""
        while True:
            try:
                self._chosen = self._candidates.pop(0)
                return self._tried_inverse()
            except VardiscError as error:
                if not self._candidates:
                    raise
                self._log_fallback(error)

    def _tried_inverse(self) -> CheckedKSP:
        symmetric = self.scaling.symmetric
        inverse = CheckedKSP(
            self.comm, self._copy, self._apply_scaled, symmetric, self._options, self._chosen
        )
        try:
            inverse.try_out(self._row_sums)
            return inverse
        except BaseException as error:
            inverse.destroy()
            if isinstance(error, PETSc.Error):
                raise InputError(f"PETSc rejects `petsc_options`: check them.\n{error}") from None
            raise

    def _log_fallback(self, error: Exception | str) -> None:
        if self.comm.rank == 0:
            _log.info("Trying the next default solver, after this: %s", error)

    def _copy(self, transpose: bool, for_multigrid: bool) -> PETSc.Mat:
        matrix = self.scaled(transpose)
        if for_multigrid:
            set_near_null_space(matrix, [x / self._sides(transpose)[1] for x in self._motions])
        return matrix

    @cached_property
    def _motions(self) -> list[Array]:
        return rigid_motions(self.layout)

    def _apply_scaled(self, x: Array, transpose: bool) -> Array:
        left, right = self._sides(transpose)
        product = left * multiply(self.matrix, self.free * right * x, transpose)
        product[self._fixed] = x[self._fixed]
        return product

    def _row_sums(self, transpose: bool) -> Array:
        left, right = self._sides(transpose)
        sums = np.abs(left) * self.scaling.sizes(self.layout.field_maxima(right), transpose)
        sums[self._fixed] = 1.0
        return sums

    def solve(self, load: Array, transpose: bool = False) -> Array:
        """K⁻¹ load, or K⁻ᵀ load. The load's fixed entries count as zero."""
        poll(self.comm)
        left, right = self._sides(transpose)
        b = left * load
        b[self._fixed] = 0.0
        self._reconsider()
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
                self._change()

    def _reconsider(self) -> None:
        """Change a default once it has lost as much time as the change costs."""
        lost = self._inverse.iterations - USUAL_ITERATIONS * self._inverse.solves
        if self._candidates and lost > self._budget:
            self._log_fallback("Multigrid has cost as much as a factorization.")
            self._change()
        elif self._faster is not None and self._inverse.solves > SOLVES_BEFORE_FASTER:
            self._candidates, self._faster = [self._faster, self._chosen, *self._candidates], None
            self._change()

    def _change(self) -> None:
        old, self._inverse = self._inverse, self._next_inverse()
        old.destroy()

    def interpolations(self) -> list[PETSc.Mat]:
        """Those of smoothed aggregation: the solver's own, if it has some."""
        return [P.copy() for P in self._aggregation] if self.elliptic else []

    @cached_property
    def _aggregation(self) -> list[PETSc.Mat]:
        pc = self._inverse.preconditioner
        try:
            if pc.getType() != "gamg":
                pc, matrix = PETSc.PC().create(self.comm), self._copy(False, True)
                options = self._options.below("coarse_")
                with options.defaults(AGGREGATION):
                    pc.setOptionsPrefix(options.prefix)
                    pc.setOperators(matrix)
                    matrix.destroy()
                    pc.setFromOptions()
                    pc.setUp()
            return [pc.getMGInterpolation(k) for k in range(pc.getMGLevels() - 1, 0, -1)]
        finally:
            pc.destroy()

    def destroy(self) -> None:
        """Free the factors and the matrix."""
        for held in (self._inverse, *vars(self).pop("_aggregation", ())):
            held.destroy()
        super().destroy()
