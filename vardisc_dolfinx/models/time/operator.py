"""The state operator of all intervals at once, which is solved by marching through time."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...arrays import Array
from ...linalg.matrices import diagonal_block, multiply, scaled, stacked, summed
from ...linalg.operator import Extent
from ...modeling.time_scheme import TimeScheme
from .stages import IntervalMatrices


class SpaceTimeOperator:
    """K over space and time; `Operator`. A vector holds the intervals one after another."""

    def __init__(self, steps: Sequence[IntervalMatrices], scheme: TimeScheme) -> None:
        self._steps, self._scheme = steps, scheme

    def _by_stage(self, x: Array) -> Array:
        count = self._scheme.count
        return x.reshape(len(self._steps), count, len(self._steps[0].operator.free) // count)

    def solve(self, load: Array, transpose: bool = False) -> Array:
        """March forwards, or backwards."""
        x, add = self._by_stage(load).copy(), self._add_backflow if transpose else self._add_inflow
        for n, step in list(enumerate(self._steps))[:: -1 if transpose else 1]:
            add(x, n, x[n])
            x[n] = step.operator.solve(x[n].ravel(), transpose).reshape(x[n].shape)
        return x.ravel()

    def subtract(self, x: Array, result: Array, transpose: bool = False) -> Array:
        """Subtract K x, or Kᵀx, from `result` in place."""
        x, add = self._by_stage(x), self._add_backflow if transpose else self._add_inflow
        for n, (step, rows) in enumerate(zip(self._steps, self._by_stage(result), strict=True)):
            add(x, n, rows)
            rows -= step.operator.apply(x[n].ravel(), transpose).reshape(rows.shape)
        return result

    def _add_inflow(self, y: Array, n: int, rows: Array) -> None:
        """Add what interval n gets from the one before."""
        for i, capacity in enumerate(self._steps[n].capacities if n else ()):
            rows[i] += multiply(capacity, (self._scheme.first[i] * self._scheme.last) @ y[n - 1])

    def _add_backflow(self, p: Array, n: int, rows: Array) -> None:
        """Add what the adjoint of interval n gets from the one after."""
        for i, capacity in enumerate(self._steps[n + 1].capacities if n + 1 < len(p) else ()):
            stored = multiply(capacity, p[n + 1, i], transpose=True)
            rows += (self._scheme.first[i] * self._scheme.last)[:, None] * stored

    @property
    def comm(self) -> MPI.Comm:
        """The ranks."""
        return self._steps[0].operator.comm

    @property
    def elliptic(self) -> bool:
        """Whether `interpolations` has any to give."""
        return self._steps[0].operator.elliptic

    @property
    def direct(self) -> bool:
        """Whether the operators of all intervals are factored."""
        return all(step.operator.direct for step in self._steps)

    @property
    def extent(self) -> Extent:
        """The size of the problem."""
        return self._steps[0].operator.extent._replace(intervals=len(self._steps))

    @property
    def free(self) -> Array:
        """0 at the entries that a boundary condition sets, and 1 at the others."""
        return np.tile(self._steps[0].operator.free, len(self._steps))

    @property
    def sides(self) -> tuple[Array, Array]:
        """The factors of the rows and of the columns in `scaled`."""
        left, right = zip(*(step.operator.sides for step in self._steps), strict=True)
        return np.concatenate(left), np.concatenate(right)

    def scaled(self) -> PETSc.Mat:
        """K as a new, scaled matrix. Its rows and columns at boundary conditions mean nothing."""
        steps, scheme, count = self._steps, self._scheme, self._scheme.count
        terms = [stacked([step.operator.matrix for step in steps], steps[0].operator.matrix)]
        for i, j in np.ndindex(count, count):
            blocks: list[PETSc.Mat | None] = [None] * (len(steps) * count)
            blocks[count + i :: count] = [step.capacities[i] for step in steps[1:]]
            terms.append(stacked(blocks, steps[0].capacities[0], j - i - count))
            terms[-1].scale(-scheme.first[i] * scheme.last[j])
        whole = summed(terms)
        assert whole is not None
        result = scaled(whole, *self.sides)
        whole.destroy()
        return result

    def interpolations(self) -> list[PETSc.Mat]:
        """Those of the first interval, at all times."""
        each = self._steps[0].operator.interpolations()
        repeated = [stacked([P] * len(self._steps), P) for P in each]
        for P in each:
            P.destroy()
        return repeated

    def plus(self, addend: PETSc.Mat) -> "SpaceTimeOperator":
        """K plus the diagonal blocks of `addend`, with a factorization for each interval."""
        steps: list[IntervalMatrices] = []
        result = SpaceTimeOperator(steps, self._scheme)
        try:
            for n, step in enumerate(self._steps):
                block = diagonal_block(addend, len(step.operator.free), n)
                steps.append(IntervalMatrices(step.operator.plus(block), step.capacities))
                block.destroy()
        except BaseException:
            result.destroy()
            raise
        return result

    def destroy(self) -> None:
        """Free the operators that `plus` has made."""
        for step in self._steps:
            step.operator.destroy()
